# Kimera-VIO. Its keyframes and loops make the map; odom, if connected, is only corrected.
# Remap pose_graph_incremental, or name it in full, if Kimera runs in another namespace.
/**:
  ros__parameters:
    adapters:
      kimera_topic: pose_graph_incremental
    keyframe:
      from_odom: false
    # Kimera's ROS 1 wrapper always broadcasts map -> odom itself. ~/odometry and ~/path carry the result.
    publish_tf: false
