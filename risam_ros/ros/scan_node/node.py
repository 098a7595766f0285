"""The scan front end's node: scans and odometry in; a grid, TF, and odometry and loops for the back end out."""

import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry as OdometryMessage
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from tf2_msgs.msg import TFMessage

from risam_ros import RisamError
from risam_ros.formats.scans.store import read_saved_scans
from risam_ros.frontend.intake import Intake
from risam_ros.frontend.settings import SCAN_SPECS, back_end_parameters, split_parameters
from risam_ros.mapping import Odometry, Settings
from risam_ros.mapping.intake import messages
from risam_ros.mapping.model.geometry import flaw_of
from risam_ros.mapping.model.notices import Notices
from risam_ros.mapping.model.settings import SPECS
from risam_ros.ros.node.inputs import DEPTH, Inputs
from risam_ros.ros.node.log import NoticeLog
from risam_ros.ros.node.odometry_source import OdometrySource
from risam_ros.ros.node.parameters import declare_parameters
from risam_ros.ros.node.silence import Silence
from risam_ros.ros.polling import GatedGroup, drain
from risam_ros.ros.qos import latched

from .back_end import BackEnd, odometry_message
from .diagnostics import ScanDiagnostics
from .inbox import Inbox
from .map_view import MapView
from .pipeline import Pipeline
from .scan_source import ScanSource
from .services import ScanServices
from .tasks import LocalisingTask, MappingTask
from .tf_output import TfOutput

_TICK_S, _TICKS_EACH_TURN = 0.05, 5
"""Waking rclpy's executor costs more than matching a scan. So messages are read on ticks of the node's own, and the
executor has a turn, for the services, only after several."""


class ScanNode:
    """`name` is the back end's, and `ros_args` go on to it. What has to be closed is left on `cleanup`."""

    def __init__(self, node: Node, name: str, ros_args: Sequence[str], cleanup: ExitStack) -> None:
        self._node, say, notices = node, NoticeLog(node.get_logger()).say, Notices()
        scans, given = split_parameters(declare_parameters(node, (*SCAN_SPECS, *SPECS), say))
        settings = Settings.from_parameters(given)
        back_end_parameters(given, True)  # Refuses now what it would refuse at the first scan.
        self._inbox = inbox = Inbox(may_skip=not settings.odometry_reliable)
        self._tf, view = TfOutput(node, settings, say), MapView(node, name, scans, settings)
        self._mapping: tuple[MappingTask, BackEnd, ScanServices] | None = None
        task: MappingTask | LocalisingTask
        if scans.localise:
            self._poses = node.create_publisher(OdometryMessage, f"{name}/odometry", 100)
            task = LocalisingTask(read_saved_scans(scans.saved_map), given, view, notices, self._on_localised)
        else:
            back_end = BackEnd(node, name, ros_args, inbox.put, self._on_corrected)
            cleanup.callback(back_end.close)
            task = MappingTask(scans, given, back_end, view, notices)
        self._pipeline = Pipeline(inbox, Intake(scans, settings, notices), task, notices, say)
        cleanup.callback(self._pipeline.close)
        if isinstance(task, MappingTask):
            services = ScanServices(node, name, (scans, settings), self._pipeline, task, back_end)
            cleanup.callback(services.close)
            self._mapping = task, back_end, services

        self._inputs, self._odometry_ns = Inputs(node, say), -1
        self._odometry = OdometrySource(self._inputs, settings, self._on_odometry, say)
        self._scans = ScanSource(node, settings.odometry_reliable, inbox.put_scan)
        self._subscribe(settings.odometry_reliable)
        self._silence = Silence(node, self._inputs, settings, say, is_odometry_optional=True)
        self._diagnostics = ScanDiagnostics(node, self._scans, inbox, task, say)
        self._shut, self._events, self._turns = GatedGroup(), GatedGroup(), 0
        for source in node.waitables:
            self._events.adopt(source)
        node.create_timer(_TICK_S * _TICKS_EACH_TURN, self._turn, clock=Clock(clock_type=ClockType.STEADY_TIME))
        node.get_logger().info(f"ready: scans on {self._scans.topic}, odometry on {node.resolve_topic_name('odom')}")

    def _subscribe(self, is_reliable: bool) -> None:
        def on_guess(message: Any) -> None:
            self._inbox.put(messages.initial_pose_from(message))

        moving = (
            QoSProfile(depth=DEPTH) if is_reliable else QoSProfile(depth=500, reliability=ReliabilityPolicy.BEST_EFFORT)
        )
        self._node.create_subscription(PoseWithCovarianceStamped, "initialpose", on_guess, 10)
        self._node.create_subscription(TFMessage, "/tf", self._on_transforms, moving)
        self._node.create_subscription(TFMessage, "/tf_static", lambda m: self._on_transforms(m, True), latched(100))

    def _on_odometry(self, message: Any) -> None:
        self._inputs.heard_poses()
        odometry = messages.odometry_from(message)
        self._odometry_ns = odometry.stamp_ns
        self._inbox.put(odometry)

    def _on_transforms(self, message: Any, is_static: bool = False) -> None:
        for link, transform in zip(message.transforms, messages.transforms_from(message, is_static), strict=True):
            if not (self._tf.is_echo(link) or flaw_of(transform.pose)):
                self._tf.frames.add(transform)
                self._inbox.put(transform)
                self._odometry.on_transform(transform)

    def _on_corrected(self, message: Any) -> None:
        self._tf.on_corrected(messages.odometry_from(message))

    def _on_localised(self, pose: Odometry) -> None:
        """Runs in the front end's thread."""
        self._poses.publish(odometry_message(pose))
        self._tf.on_corrected(pose)

    def _turn(self) -> None:
        start = time.monotonic()
        self._scans.look_for_publisher()
        self._odometry.tick()
        for subscription in self._node.subscriptions:
            self._shut.adopt(subscription)
        for tick in range(_TICKS_EACH_TURN):
            time.sleep(max(start + tick * _TICK_S - time.monotonic(), 0))
            self._tick()
        self._turns += 1
        if self._turns % 2 == 0:
            self._check()

    def _tick(self) -> None:
        if self._pipeline.failure:
            raise self._pipeline.failure
        for subscription in list(self._node.subscriptions):
            drain(subscription, subscription.callback, _TICK_S / 2)
        self._scans.release(math.inf if self._inputs.silent else self._odometry_ns)
        self._tf.tick(self._pipeline.reckoned)
        if self._mapping:
            self._tend_back_end(*self._mapping)

    def _tend_back_end(self, task: MappingTask, back_end: BackEnd, services: ScanServices) -> None:
        if task.parameters and not back_end.is_started:
            back_end.start({**task.parameters, "use_sim_time": self._node.get_parameter("use_sim_time").value})
        if back_end.exit_status == 0:
            raise SystemExit(0)  # Ctrl-C reaches both.
        if back_end.exit_status:
            raise RisamError(f"the back end ended with status {back_end.exit_status}; it has said why above")
        if not services.is_resetting:
            back_end.flush()
        services.tick()

    def _check(self) -> None:
        self._events.open_for(_TICK_S / 2)
        self._silence.check(self._odometry.links_heard)
        unsent = self._mapping[1].backlog if self._mapping else 0
        self._diagnostics.publish(self._inputs.received["odom"], unsent, self._silence.complaint)
