"""Kimera's and RTAB-Map's graph messages as edges. Only field names are relied on, as in `messages`.

Both front ends send their whole graph again and again, so an adapter remembers what it has passed on.

The fields' meanings were checked against pose_graph_tools (PoseGraphEdge.msg), Kimera-VIO-ROS
(RosLoopClosureVisualizer.cpp), rtabmap_ros (Link.msg, MsgConversion.cpp) and RTAB-Map (Link.h, Memory.cpp,
OptimizerGTSAM.cpp).
"""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from risam_ros.mapping.model.geometry import (
    FREE_INFORMATION,
    IDENTITY,
    Matrix,
    Pose,
    flaw_of,
    from_gtsam,
    to_pose3,
    transform_covariance,
)
from risam_ros.mapping.model.inputs import Edge, Input, NewRun, Unreadable

from .messages import pose_from, stamp_ns, transform_pose_from


class GraphAdapter:
    """Call it with each message; it returns what is new in it, in the order in which a robot would have measured it."""

    topic: str
    """The topic's usual name, without a namespace."""
    message_type: str

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """Treat everything as new again, for a map that starts afresh."""
        self._seen: set[Hashable] = set()
        self._reached_from: dict[int, int] = {}
        self._stamp_ns = 0

    def __call__(self, message: Any) -> list[Input]:
        now_ns = stamp_ns(message.header.stamp)
        news = self._news(message, now_ns)
        self._stamp_ns = now_ns or self._stamp_ns
        return news

    def _news(self, message: Any, now_ns: int) -> list[Input]:
        raise NotImplementedError

    def _is_new(self, *identity: Hashable) -> bool:
        new = identity not in self._seen
        self._seen.add(identity)
        return new

    def _is_new_edge(self, key_from: int, key_to: int, pose: Pose) -> bool:
        return self._is_new(*_identity(key_from, key_to, pose))


class KimeraAdapter(GraphAdapter):
    """Takes `pose_graph` or `pose_graph_incremental`, and follows the first robot whose odometry it sees.

    The incremental topic must be heard from its start. Landmark and mesh edges are left out. Kimera-VIO leaves the
    covariance zero; any other is read as translation first.
    """

    topic = "pose_graph"
    message_type = "pose_graph_tools_msgs/msg/PoseGraph"

    _ODOM, _LOOPCLOSE, _REJECTED_LOOPCLOSE = 0, 1, 3
    _robot: int | None = None

    def _news(self, message: Any, now_ns: int) -> list[Input]:
        if self._robot is None:
            own = (e.robot_from for e in message.edges if e.type == self._ODOM and e.robot_from == e.robot_to)
            self._robot = next(own, None)
        nodes = {int(node.key): node for node in message.nodes if node.robot_id == self._robot}
        edges: list[Edge] = []
        left_out: list[Input] = []
        for edge in message.edges:
            # A loop that Kimera's own back end rejected is still a measurement, and is judged like any other.
            if edge.type not in (self._ODOM, self._LOOPCLOSE, self._REJECTED_LOOPCLOSE):
                continue
            if edge.robot_from != edge.robot_to or self._robot not in (None, edge.robot_from):
                if self._is_new("other robots"):
                    left_out.append(
                        Unreadable(self.topic, "edges of other robots are left out: one node maps one robot")
                    )
            elif self._is_new_edge(int(edge.key_from), int(edge.key_to), pose_from(edge.pose)):
                edges.append(self._edge(edge, nodes, now_ns))
        return [*left_out, *_in_arrival_order(edges)]

    def _edge(self, message: Any, nodes: dict[int, Any], now_ns: int) -> Edge:
        covariance = np.array(message.covariance, float).reshape(6, 6)
        edge = Edge(
            int(message.key_from), int(message.key_to), pose_from(message.pose), covariance, message.type != self._ODOM
        )
        edge = edge if edge.is_loop else _forwards(edge)
        # The whole graph stamps only its nodes; the incremental one stamps its edges too.
        start, end = nodes.get(edge.key_from), nodes.get(edge.key_to)
        return replace(
            edge,
            stamp_ns=(end and stamp_ns(end.header.stamp)) or stamp_ns(message.header.stamp) or now_ns,
            from_stamp_ns=(start and stamp_ns(start.header.stamp)) or None,
            origin=_origin(start and pose_from(start.pose)),
        )


class RtabmapAdapter(GraphAdapter):
    """Takes `mapGraph`. Its nodes have no stamps, so each is dated by the message that first links it.

    Priors, landmarks and gravity links are left out. A link that RTAB-Map removes later stays in the map, unless it is
    rejected or overridden.
    """

    topic = "mapGraph"
    message_type = "rtabmap_msgs/msg/MapGraph"

    _NEIGHBOR, _NEIGHBOR_MERGED = 0, 6
    # Global, local in space, local in time, and the user's. A virtual closure (5) is the planner's, and no measurement.
    _CLOSURES = (1, 2, 3, 4)
    _USUAL_PERIOD_NS = 10**9

    def _news(self, message: Any, now_ns: int) -> list[Input]:
        edges = []
        links = [link for link in message.links if min(link.from_id, link.to_id) >= 0 and link.from_id != link.to_id]
        restart = [NewRun()] if self._has_restarted(links) else []
        if restart:
            self._seen, self._reached_from = set(), {}
        for link in sorted(links, key=lambda link: link.type != self._NEIGHBOR):
            low, high = sorted((int(link.from_id), int(link.to_id)))
            is_neighbor = link.type in (self._NEIGHBOR, self._NEIGHBOR_MERGED)
            pose = transform_pose_from(link.transform)
            if (is_neighbor or link.type in self._CLOSURES) and self._is_new_edge(link.from_id, link.to_id, pose):
                # A merged link may hold a loop closure, so it is trusted only where no odometry reaches its node.
                is_first = is_neighbor and self._reached_from.setdefault(high, low) == low
                is_odometry = is_first or link.type == self._NEIGHBOR
                edge = Edge(int(link.from_id), int(link.to_id), pose, _covariance(link.information), not is_odometry)
                edges.append(_forwards(edge) if is_odometry else edge)
        stamps = self._stamps(edges, now_ns)
        poses = dict(zip(map(int, message.poses_id), message.poses, strict=False))
        dated = (
            replace(
                edge,
                stamp_ns=stamps.get(edge.key_to, now_ns),
                from_stamp_ns=stamps.get(edge.key_from),
                origin=_origin(pose_from(poses[edge.key_from]) if edge.key_from in poses else None),
            )
            for edge in _in_arrival_order(edges)
        )
        return [*restart, *dated]

    def _has_restarted(self, links: list[Any]) -> bool:
        """Its graph only grows or slides along, so one that has old ids and none of the old links is another run's."""
        if any(_identity(k.from_id, k.to_id, transform_pose_from(k.transform)) in self._seen for k in links):
            return False
        starts = [min(link.from_id, link.to_id) for link in links if link.type == self._NEIGHBOR]
        return len(self._reached_from) > 1 and bool(starts) and min(starts) < max(self._reached_from)

    def _stamps(self, edges: list[Edge], now_ns: int) -> dict[int, int]:
        """The newest node is at `now_ns`. Others that come with it are spread over the time since the last message."""
        keys = {key for edge in edges if not edge.is_loop for key in (edge.key_from, edge.key_to)}
        new = [key for key in sorted(keys, reverse=True) if self._is_new("dated", key)]
        period_ns = min(self._USUAL_PERIOD_NS, (now_ns - self._stamp_ns) // max(len(new), 1))
        return {key: now_ns - age * max(period_ns, 0) for age, key in enumerate(new)}


ADAPTERS: dict[str, type[GraphAdapter]] = {"kimera": KimeraAdapter, "rtabmap": RtabmapAdapter}


def _identity(key_from: int, key_to: int, pose: Pose) -> tuple[Hashable, ...]:
    # As bytes, because NaN would never equal itself.
    return key_from, key_to, np.array(pose, float).tobytes()


def _in_arrival_order(edges: Iterable[Edge]) -> list[Edge]:
    return sorted(edges, key=lambda edge: (max(edge.key_from, edge.key_to), edge.is_loop))


def _forwards(edge: Edge) -> Edge:
    """Odometry from the older key to the newer. An invalid pose is passed on unchanged, to be refused later."""
    if edge.key_from <= edge.key_to or flaw_of(edge.pose):
        return edge
    pose = to_pose3(edge.pose)
    covariance = None if edge.covariance is None else transform_covariance(edge.covariance, pose)
    return Edge(edge.key_to, edge.key_from, from_gtsam(pose.inverse()), covariance)


def _origin(pose: Pose | None) -> Pose:
    return IDENTITY if pose is None or flaw_of(pose) else pose


def _covariance(information: Any) -> Matrix | None:
    """None for the identity matrix, which RTAB-Map writes when the covariance is unknown."""
    matrix = np.array(information, float).reshape(6, 6)
    if not (np.isfinite(matrix).all() and matrix.any()) or np.array_equal(matrix, np.eye(6)):
        return None
    matrix += np.diag((matrix.diagonal() == 0) * FREE_INFORMATION)
    try:
        return np.asarray(np.linalg.inv(matrix), float)
    except np.linalg.LinAlgError:
        return None
