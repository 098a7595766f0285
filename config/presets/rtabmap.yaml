# RTAB-Map. Its nodes and links make the map; odom, if connected, is only corrected.
# If RTAB-Map runs in a namespace, as under rtabmap.launch.py, remap mapGraph:=/rtabmap/mapGraph.
# Only one of the two may broadcast map -> odom: see docs/front-ends.md.
/**:
  ros__parameters:
    adapters:
      rtabmap_topic: mapGraph
    keyframe:
      from_odom: false
