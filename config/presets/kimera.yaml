# Kimera-VIO. Its keyframes and loops make the map; odom, if connected, is only corrected.
# Remap pose_graph_incremental, or name it in full, if Kimera runs in another namespace.
/**:
  ros__parameters:
    adapters:
      kimera_topic: pose_graph_incremental
    keyframe:
      from_odom: false
