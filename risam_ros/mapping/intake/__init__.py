"""ROS messages and front ends' own graphs, as inputs."""
