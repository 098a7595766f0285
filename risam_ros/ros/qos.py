"""Qualities of service that several topics share."""

from rclpy.qos import DurabilityPolicy, QoSProfile


def latched(depth: int) -> QoSProfile:
    """A late subscriber gets the last `depth` messages too."""
    return QoSProfile(depth=depth, durability=DurabilityPolicy.TRANSIENT_LOCAL)
