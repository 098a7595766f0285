"""Tells the user when the scans do not match, or never agree with the odometry."""

from collections import deque

from risam_ros.mapping import Fault
from risam_ros.mapping.model.notices import Notices, seconds

from .matching.registration import FEWEST_POINTS
from .odometry import ScanOdometry, Step
from .scan import Sweep

_WINDOW = 20
_WILDEST_GUESS_M = 0.4
"""Odometry that is off by more than this after each metre describes another frame, or another robot."""


class MatchWatch:
    def __init__(self, odometry: ScanOdometry, notices: Notices) -> None:
        self._odometry, self._notices = odometry, notices
        self._failures: deque[bool] = deque(maxlen=_WINDOW)
        self._jumps = self._keyframes = 0

    def add(self, sweep: Sweep, step: Step) -> None:
        stamp_ns = sweep.stamp_ns
        if step.cloud is None:
            return
        self._failures.append(not step.is_matched)
        self._keyframes += step.keyframe is not None
        if sum(self._failures) > _WINDOW / 2:
            self._failures.clear()
            cause = "check the scanner's mount in TF, its units, and that its stamps are right"
            if len(step.cloud) < 2 * FEWEST_POINTS:
                cause = "they have hardly any returns between scan.min_range and scan.max_range"
            text = f"scan: the scans before {seconds(stamp_ns)} do not match, so the path there is a guess; {cause}"
            self._notices.say(Fault.SCAN, text, "unmatched")
        if step.keyframe and not step.is_matched and sweep.odom_from_body is None:
            text = (
                f"scan: tracking was lost at {seconds(stamp_ns)} with no odometry to fall back on, so the map may be "
                "bent there; record odometry, or more scans a second"
            )
            self._notices.say(Fault.SCAN, text, "tracking")
        if self._odometry.jumps > self._jumps:
            self._jumps = self._odometry.jumps
            text = f"odom jumped at {seconds(stamp_ns)}; that step comes from the scans alone"
            self._notices.say(Fault.SCAN, text, "jump", expected=step.is_matched)
        if self._keyframes > _WINDOW and self._odometry.guess_error > _WILDEST_GUESS_M:
            text = (
                "scan: the odometry and the scans disagree about most steps, so the map may be wrong; check the "
                "scanner's mount in TF (is it turned, or upside down?), or use the scans alone with --odom none"
            )
            self._notices.say_once(Fault.SCAN, text, "disagree")
