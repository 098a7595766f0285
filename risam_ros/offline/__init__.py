"""From a file to a solved map and its picture. Needs no ROS."""
