"""Scans in; odometry, loops and a grid out. No ROS and no files. Start at front_end.py."""
