# A loop between two times. It may be false: the node judges it and answers on ~/loop_status.

std_msgs/Header header                  # frame_id: the frame that was measured; empty means odom's child frame
builtin_interfaces/Time from_stamp
builtin_interfaces/Time to_stamp

# The frame at to_stamp, seen from the frame at from_stamp. The covariance is in ROS order (x, y, z, then
# rotations), in the frame at to_stamp. All zeros means unknown: the configured default applies.
geometry_msgs/PoseWithCovariance pose
