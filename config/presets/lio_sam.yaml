# LIO-SAM. Connect odom to lio_sam/mapping/odometry_incremental: its main odometry jumps at its own loops.
/**:
  ros__parameters:
    # Its launch file broadcasts a fixed map -> odom, and its TF follows its main odometry, not the incremental one.
    # A correction broadcast above that would be applied twice. ~/odometry and ~/path carry the result.
    publish_tf: false
