# Every parameter of risam_node, at its default. Copy this file and keep the lines that you change:
#   risam_node --ros-args --params-file my.yaml
# Parameters are read at start and cannot be changed afterwards. docs/node.md says more.
/**:
  ros__parameters:
    # paper runs riSAM as published, which learns nothing and is slower.
    algorithm: "default"
    # Solver time before it looks up to report and to take new messages. [ms]
    budget_ms: 50.0
    # Solve in SE(2).
    planar: false
    # Look for those steady errors that no parameter states, and mend them.
    steady_errors: true
    # The frame of everything published.
    map_frame: "map"
    # Broadcast map -> odom.
    publish_tf: true
    # How far ahead map -> odom is dated, so that lookups at the present succeed. [s]
    tf_lead: 0.2
    # The least time between two publications of the path and markers. [s]
    publish_period: 0.2
    # A file that holds the graph; an existing one is resumed.
    journal: ""
    # The save service writes only beneath this; empty forbids it.
    save_directory: "~/.ros/risam_maps"

    keyframe:
      # Travel that makes a keyframe; 0 makes every message one. [m]
      distance: 0.5
      # Turn that makes a keyframe; 0 makes every message one. [rad]
      angle: 0.25
      # False if keyframes come on edge and odom is only to be corrected.
      from_odom: true

    odometry:
      # Best effort hears both kinds of publisher; reliable loses nothing in fast replay.
      reliable: false
      # Take the odometry from TF, with this as its fixed frame.
      tf_frame: ""
      # The frame that moves, for bare poses and TF, which do not say.
      body_frame: ""
      # ignore derives step noise from the motion; step takes each message's covariance as the noise of its step.
      covariance: "ignore"
      # The sigmas are first guesses, and are learnt from the loops. One that you uncomment is kept as set.
      # Position drift after 1 m; it grows with the square root of the distance. [m]
      # translation_sigma: 0.05
      # Rotation drift after 1 m; it grows with the square root of the distance. [rad]
      # rotation_sigma: 0.015
      # Rotation drift after turning 1 rad; it grows with the square root of the angle. [rad]
      # turn_sigma: 0.02
      # As rotation_sigma, for roll and pitch alone; 0 is the same. [rad]
      tilt_sigma: 0.0
      # aligned if the odometry does not drift in roll and pitch, free if it does; auto decides from the loops.
      gravity: "auto"
      # A step longer than this, and out of keeping with the recent ones, is a jump; 0 trusts every step. [m]
      jump_distance: 1.5
      # The longest silence across which a pose is interpolated. [s]
      max_gap: 5.0
      # Steady errors are found from the data. One that you uncomment is kept as set, also at 0.
      # How far the odometry turns to the left on a straight metre. [rad]
      # veer_per_metre: 0.0
      # How far it turns to the left in a second, with no turn. [rad]
      # veer_per_second: 0.0
      # The turn that it reads, over the real one.
      # turn_factor: 1.0

    loop:
      # How to read a loop's covariance: stated in ROS order, rotation_first, or ignore it.
      covariance: "stated"
      # Position noise of a loop that states none. [m]
      # translation_sigma: 0.1
      # Rotation noise of a loop that states none. [rad]
      # rotation_sigma: 0.05
      # As rotation_sigma, for roll and pitch alone; 0 is the same. [rad]
      tilt_sigma: 0.0
      # By how much the loops' stamps are late. [s]
      # delay: 0.0
      # Where loops are measured, in the frame that they name, like "0.1 0 0.3". [m]
      mount_xyz: ""
      # That sensor's roll, pitch and yaw there. [rad]
      mount_rpy: ""

    gnss:
      # By how much the fixes' stamps are late. [s]
      # delay: 0.0
      # Where the antenna is on the body, from where TF puts it, like "-1 0 0.3". [m]
      lever_arm: ""

    tags:
      # The TF frames of tags, as patterns like tag*:*, with commas between.
      frames: ""
      # Position noise of a tag at 1 m. It grows with the range, and in depth with its square. [m]
      translation_sigma: 0.01
      # Rotation noise of a tag at 1 m. It grows with the range. [rad]
      rotation_sigma: 0.02

    adapters:
      # Take edges from this Kimera PoseGraph topic; empty is off.
      kimera_topic: ""
      # Take edges from this RTAB-Map MapGraph topic; empty is off.
      rtabmap_topic: ""

    limits:
      # Loops and fixes that may wait for their poses; more are refused.
      waiting: 50000
      # Records that may wait for the solver before loops are refused.
      backlog: 200000

    # The rest are risam_scan_node's alone, and docs/scans.md says more. Unless they are set above, that node makes
    # planar true for a laser and keyframe.distance 1 m for a lidar.
    # Nearer returns are of the robot itself. [m]
    # scan.min_range: 0.2
    # Farther returns are left out. [m]
    # scan.max_range: 80.0
    # A lidar's scans are thinned to this; 0 chooses it from the first scan. [m]
    # scan.voxel: 0.0
    # The side of a cell; 0 is 0.05 for a laser, half a voxel for a lidar. [m]
    # grid.resolution: 0.0
    # The bottom of a lidar's slice, above the ground. [m]
    # grid.min_height: 0.3
    # The top of that slice. [m]
    # grid.max_height: 1.8
    # The file type of a lidar's cloud: ply or pcd.
    # cloud.format: "ply"
    # Find the robot in the map that is saved in this directory, and make no new one.
    # localise: ""
