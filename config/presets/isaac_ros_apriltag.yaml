# isaac_ros_apriltag, which names each tag FAMILY:ID.
/**:
  ros__parameters:
    tags:
      frames: "tag*:*"
