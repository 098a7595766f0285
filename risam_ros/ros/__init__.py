"""The ROS 2 node and its tools. This file imports nothing, so the solver's process can start without rclpy."""
