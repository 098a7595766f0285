"""The node: messages in, records to the journal and the solver, corrected odometry straight back out."""

from collections import deque
from contextlib import ExitStack
from typing import Any

import gtsam
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import NavSatFix
from tf2_msgs.msg import TFMessage

from risam_ros.mapping import Edge, Fault, Input, Notice
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.intake import messages
from risam_ros.mapping.journal.database import Journal
from risam_ros.mapping.model.records import Track
from risam_ros.msg import Edge as EdgeMessage
from risam_ros.msg import LoopClosure
from risam_ros.ros.conversions import correct_odometry
from risam_ros.ros.polling import GatedGroup, drain
from risam_ros.ros.qos import latched
from risam_ros.ros.worker.protocol import Progress
from risam_ros.ros.worker.supervisor import Supervisor

from . import adapters, broadcaster, diagnostics
from .inputs import DEPTH, Inputs
from .journal_writer import JournalWriter
from .log import NoticeLog
from .odometry_source import OdometrySource
from .parameters import declare_settings
from .pose_publisher import PosePublisher
from .publishers import MapPublishers
from .services import Services
from .silence import Silence

_CLOCK_SKEW_NS = 60_000_000_000
_CHORE_S = 0.002
"""The longest that work which is not urgent may delay an odometry message."""


class RisamNode:
    """Gives a plain rclpy node its behaviour. What has to be closed is left on `cleanup`."""

    def __init__(self, node: Node, cleanup: ExitStack) -> None:
        self._node = node
        self._log = NoticeLog(node.get_logger())
        say = self._log.say
        self._settings = settings = declare_settings(node, say)
        self._journal = journal = Journal(settings.journal) if settings.journal else None
        if journal:
            cleanup.callback(journal.close)
        journalled = journal.latest_map if journal else None
        self._corrections: deque[Progress] = deque(maxlen=1)
        self._clock_checked = False

        self._odometry = node.create_publisher(Odometry, "~/odometry", 10_000)
        self._publishers = MapPublishers(node, settings)
        if journal and (outline := journal.cached_outline()):
            self._publishers.publish_outline(outline)
        self._supervisor = Supervisor(settings, journalled, self._on_progress, say)
        cleanup.callback(self._supervisor.close)
        # This reads the whole journal, so the cached path and the worker go first.
        self._builder = GraphBuilder(settings, journalled or ())
        self._broadcaster = broadcaster.Broadcaster(node, settings, self._builder.frames, self._correction, say)
        self._pose = PosePublisher(node, settings, self._builder)
        self._journal_writer = JournalWriter(journal, self._supervisor.send, say)
        cleanup.callback(self._journal_writer.close)
        self._services = Services(node, settings, self._builder, self._journal_writer, self._supervisor, self._dispatch)
        self._inputs = Inputs(node, say)
        self._diagnostics = diagnostics.Diagnostics(
            node, self._inputs, self._journal_writer, self._supervisor, self._log
        )
        self._dispatch()
        self._subscribe()
        self._silence = Silence(node, self._inputs, settings, say)
        # QoS events are rare, and there are some twenty sources of them.
        self._events = GatedGroup()
        for source in node.waitables:
            self._events.adopt(source)

        # These must run when simulated time is paused or has not begun.
        steady = Clock(clock_type=ClockType.STEADY_TIME)
        node.create_timer(broadcaster.PERIOD_S, self._tick, clock=steady)
        node.create_timer(diagnostics.PERIOD_S, self._check, clock=steady)
        if journal and journalled:
            size = len(self._builder.keyframes.stamps)
            node.get_logger().info(f"resuming map {self._builder.map_number} of {journal.path}, with {size} keyframes")
        odom, loops = node.resolve_topic_name("odom"), node.resolve_topic_name("loop_closure")
        node.get_logger().info(f"ready: odometry on {odom}, loops on {loops}")

    def feed(self, item: Input) -> None:
        if isinstance(item, Edge):
            self._inputs.heard_poses()
        self._builder.backlog = self._builder.due + self._journal_writer.backlog + self._supervisor.arrears
        self._builder.add(item, _CHORE_S)
        self._dispatch()

    def _subscribe(self) -> None:
        subscribe = self._inputs.subscribe
        self._source = OdometrySource(self._inputs, self._settings, self._on_odometry, self._log.say)
        subscribe(LoopClosure, "loop_closure", lambda m: self.feed(messages.loop_from(m)), reliable=True)
        subscribe(EdgeMessage, "edge", lambda m: self.feed(messages.edge_from(m)), reliable=True)
        subscribe(NavSatFix, "fix", lambda m: self.feed(messages.fix_from(m)), reliable=False)
        subscribe(PoseWithCovarianceStamped, "initialpose", self._on_initial_pose, reliable=True)
        adapters.subscribe(self._inputs, self._settings, self.feed, lambda: self._builder.map_number)
        moving = QoSProfile(depth=500, reliability=ReliabilityPolicy.BEST_EFFORT)
        if (self._settings.odometry_tf_frame or self._settings.tags_frames) and self._settings.odometry_reliable:
            moving = QoSProfile(depth=DEPTH)
        # A robot's /tf is busy and seldom urgent here, so it is read on the tick, behind a gate that stays shut.
        self._tf = self._node.create_subscription(
            TFMessage, "/tf", self._on_transforms, moving, callback_group=GatedGroup()
        )
        self._node.create_subscription(
            TFMessage, "/tf_static", lambda m: self._on_transforms(m, is_static=True), latched(100)
        )

    def _on_odometry(self, message: Any) -> None:
        self._inputs.heard_poses()
        self._take_correction()
        if self._builder.awaits_transforms and not self._source.link:
            drain(self._tf, self._on_transforms, broadcaster.PERIOD_S if self._settings.odometry_reliable else _CHORE_S)
        odometry = messages.odometry_from(message)
        self._builder.add(odometry, 0.0)
        if (map_from_odom := self._builder.correction_for(odometry)) is not None:
            map_from_body = correct_odometry(message, map_from_odom, self._settings.map_frame)
            self._odometry.publish(message)
            self._broadcaster.on_odometry(odometry.stamp_ns, map_from_body)
            self._pose.on_odometry(odometry, map_from_body)
            self._check_clock(odometry.stamp_ns)
        self._builder.attach_due(_CHORE_S)
        self._dispatch()

    def _on_transforms(self, message: Any, is_static: bool = False) -> None:
        for link, transform in zip(message.transforms, messages.transforms_from(message, is_static), strict=True):
            if not self._broadcaster.is_echo(link):
                self.feed(transform)
                self._source.on_transform(transform)

    def _on_initial_pose(self, message: Any) -> None:
        self.feed(messages.initial_pose_from(message))

    def _on_progress(self, progress: Progress) -> None:
        """Runs in the supervisor's thread, which may publish but must leave the builder alone."""
        if progress.newest:
            self._corrections.append(progress)
        if progress.covariance:  # It is asked for only once the node is whole.
            self._pose.on_progress(progress)
        if progress.outline and self._journal:
            self._journal.cache_outline(progress.map_number, progress.outline)
        self._publishers.publish(progress)
        for notice in progress.notices:
            self._log.say(notice)

    def _correction(self) -> tuple[Track | None, gtsam.Pose3]:
        return self._builder.keyframes.odometry_buffer.frames, self._builder.keyframes.map_from_odom

    def _take_correction(self) -> None:
        if self._corrections:
            progress = self._corrections.pop()
            # A correction from before the latest initial pose would move the robot back.
            for keyframe, pose in progress.newest if progress.guesses == self._builder.guesses.placed else ():
                self._builder.correct(progress.map_number, keyframe, pose, progress.veer)

    def _dispatch(self) -> None:
        built = self._builder.take()
        if built.records:
            self._journal_writer.add(built.records)
        self._publishers.publish_statuses(built.statuses)
        for notice in built.notices:
            self._log.say(notice)

    def _backlog(self) -> int:
        # In the order that records travel, so that one on the move is not missed and this never reads 0 early.
        return self._builder.due + self._journal_writer.backlog + self._supervisor.backlog

    def _tick(self) -> None:
        self._take_correction()
        self._broadcaster.tick()
        drain(self._tf, self._on_transforms, broadcaster.PERIOD_S / 2 if self._source.link else _CHORE_S)
        self._source.tick()
        self._builder.attach_due(_CHORE_S)
        self._dispatch()
        self._services.tick()

    def _check(self) -> None:
        self._events.open_for(broadcaster.PERIOD_S)
        self._silence.check(self._source.links_heard)
        self._supervisor.want_covariance(is_heard := self._pose.is_heard)
        if not is_heard:
            self._pose.forget()
        self._diagnostics.publish(self._backlog(), self._silence.complaint, self._builder.two_publishers)

    def _check_clock(self, odometry_ns: int) -> None:
        if self._clock_checked or not self._settings.publish_tf:
            return
        self._clock_checked = True
        now_ns = self._node.get_clock().now().nanoseconds
        if not now_ns:
            text = "use_sim_time is set but /clock has not been heard; dating TF by the odometry until it is"
        elif abs(now_ns - odometry_ns) > _CLOCK_SKEW_NS:
            skew = f"{abs(now_ns - odometry_ns) / 1e9:.0f} s"
            text = f"odom's stamps are {skew} from this node's clock, which dates TF; for a bag, set use_sim_time"
        else:
            return
        self._log.say(Notice(Fault.CLOCK, text, expected=True))
