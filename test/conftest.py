"""Keeps every test's DDS traffic on this machine, and away from any robot that runs on it."""

import os

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_DOMAIN_ID"] = str(40 + os.getpid() % 20)
os.environ.pop("ROS_STATIC_PEERS", None)
