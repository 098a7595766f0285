# RTAB-Map. Its nodes and links make the map; odom, if connected, is only corrected.
# Turn off RTAB-Map's own map -> odom (its publish_tf parameter), or this node's.
/**:
  ros__parameters:
    adapters:
      rtabmap_topic: /rtabmap/mapGraph
    keyframe:
      from_odom: false
