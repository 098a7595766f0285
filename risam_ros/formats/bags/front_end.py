"""The messages that a front end would have sent, made from a pose graph or from an adapter's edges.

A graph's poses are stamped 10 ms apart. Each odometry message carries the covariance of the step that ends at it, and a
missing step is sent as lost tracking. `risam_ros/Edge` has no place for the first keyframe's pose or time, so the map
of a played Kimera or RTAB-Map bag starts at the origin.
"""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import numpy as np

from risam_ros.formats.graphs.pose_graph import GraphEdge, PoseGraph
from risam_ros.mapping import Edge, Odometry, Pose
from risam_ros.mapping.building.lost_flag import LOST_VARIANCE
from risam_ros.mapping.intake.adapters import ADAPTERS
from risam_ros.mapping.model.geometry import PLANAR_AXES, from_gtsam, swap_blocks

from .message_types import known_types
from .new_messages import new_header, new_message, new_pose, new_time, odometry_message
from .reader import BagMessage

PERIOD_NS = 10_000_000
"""A graph file has no times, so its poses are given these."""


def graph_messages(graph: PoseGraph, start_ns: int) -> Iterator[BagMessage]:
    """An odometry message for each pose, with the noise of the step that ends at it, then the loops that end there."""
    poses = graph.dead_reckoning()
    stamps = {key: start_ns + number * PERIOD_NS for number, key in enumerate(poses)}
    arriving = {key: list(edges) for key, edges in groupby(graph.edges, lambda edge: edge.newest)}
    for key, pose in poses.items():
        stamp_ns, edges = stamps[key], arriving.get(key, [])
        step = edges[0] if edges and edges[0].odometry else None
        if step is None and stamp_ns > start_ns:
            # Lost tracking is how odometry says that it has no step to offer.
            yield _odometry(stamp_ns - PERIOD_NS // 2, from_gtsam(pose), np.eye(6) * LOST_VARIANCE)
        yield _odometry(stamp_ns, from_gtsam(pose), _covariance(step) if step else None)
        for loop in edges:
            if not loop.odometry:
                ends = new_time(stamps[loop.key_from]), new_time(stamps[loop.key_to])
                measured = new_pose(from_gtsam(loop.pose), _covariance(loop))
                message = new_message("risam_ros/msg/LoopClosure", new_header(stamp_ns), *ends, measured)
                yield BagMessage("loop_closure", "loop_closure", stamp_ns, message)


def as_edges(recorded: Iterable[BagMessage]) -> Iterator[BagMessage]:
    """Kimera's and RTAB-Map's graphs as `risam_ros/Edge`, which needs neither package. The rest passes unchanged."""
    adapters = {role: adapter() for role, adapter in ADAPTERS.items()}
    for entry in recorded:
        if entry.role not in adapters:
            yield entry
            continue
        for edge in adapters[entry.role](entry.message):
            if isinstance(edge, Edge):
                fields = int(edge.is_loop), edge.key_from, edge.key_to, new_pose(edge.pose, edge.covariance)
                message = new_message("risam_ros/msg/Edge", new_header(edge.stamp_ns), *fields)
                yield BagMessage("edge", "edge", entry.recorded_ns, message)


def to_cdr(message: Any, message_type: str) -> bytes:
    """ROS 2's wire format, also for a message that was read from a ROS 1 bag."""
    return bytes(known_types().serialize_cdr(message, message_type))


def _covariance(edge: GraphEdge) -> np.ndarray:
    covariance = np.linalg.inv(edge.information)
    if len(covariance) == 6:
        return swap_blocks(covariance)
    # A 2D graph is as sure of its height and tilt as of its position and heading.
    spatial = np.diag(np.repeat([covariance[:2, :2].trace() / 2, covariance[2, 2]], 3))
    spatial[PLANAR_AXES] = covariance
    return spatial


def _odometry(stamp_ns: int, pose: Pose, covariance: np.ndarray | None) -> BagMessage:
    return BagMessage("odom", "odom", stamp_ns, odometry_message(Odometry(stamp_ns, pose, covariance)))
