# apriltag_ros, which names each tag FAMILY:ID. If you set its tag.frames, list those names here instead.
/**:
  ros__parameters:
    tags:
      frames: "tag*:*"
