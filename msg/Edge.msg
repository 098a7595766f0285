# A relative pose between two keyframes, for front ends that number their own.

uint8 ODOMETRY=0                        # trusted
uint8 LOOP=1                            # may be false: judged, and answered on ~/loop_status

std_msgs/Header header                  # stamp: the time of key_to
uint8 type
uint64 key_from
uint64 key_to

# key_to seen from key_from. The covariance is in ROS order (x, y, z, then rotations), in the frame of key_to.
# All zeros means unknown: the configured default applies.
geometry_msgs/PoseWithCovariance pose
