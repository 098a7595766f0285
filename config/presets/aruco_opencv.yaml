# aruco_opencv, which names each marker marker_ID. Leave its publish_tf on and its output_frame empty.
/**:
  ros__parameters:
    tags:
      frames: "marker_*"
