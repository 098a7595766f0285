"""What crosses the pipe between the node and its worker, besides lists of records on the way in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from risam_ros.mapping import Datum, LoopStatus, Notice, Pose, Status
from risam_ros.mapping.journal.stored_map import StoredMap
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.results import Outline

from .history import Past

Place = tuple[int, int]
"""A record: the number of its map, and how many of the solver's records come before it there."""


@dataclass(frozen=True)
class Start:
    """The first message to a worker. It then says nothing of the map until it has solved `past`."""

    budget_ms: float
    publish_period_s: float
    quarantine: frozenset[int]
    past: Past
    set_aside: frozenset[Place] = frozenset()
    is_careful: bool = False
    """The last worker failed, so this one sends `Solving` around each turn of work on the past."""
    journal: Path | None = None
    """Beside which the worker keeps its checkpoint."""


@dataclass(frozen=True)
class Journalled:
    """Follows a list's records when the journal holds all that the worker has been sent of the map, and no more."""

    stored: StoredMap


@dataclass(frozen=True)
class Solving:
    """Names the record that is in hand, or none, so that even a crash can be laid to it."""

    place: Place | None
    record: str = ""


@dataclass(frozen=True)
class WantCovariance:
    """Whether anyone listens to the pose with its covariance, which costs time in a large map."""

    is_wanted: bool


@dataclass(frozen=True)
class Save:
    ticket: int
    directory: Path
    turned_away: list[LoopStatus]


@dataclass(frozen=True)
class Saved:
    ticket: int
    success: bool
    message: str


@dataclass(frozen=True)
class Failed:
    """Sent by a worker that is about to exit on an error. `judging` is the id of the loop or fix it was solving."""

    error: str
    judging: int | None


@dataclass(frozen=True)
class Progress:
    map_number: int = 0
    records_done: int = 0
    unpublished: bool = True
    is_caught_up: bool = False
    keyframes: int = 0
    counts: dict[Status, int] = field(default_factory=dict)
    noise_scale: float = 1.0
    overruns: int = 0
    update_ms: tuple[float, float] = (0.0, 0.0)
    """The mean and the longest of the recent turns of solver work."""
    newest: list[tuple[int, Pose]] = field(default_factory=list)
    """The newest keyframe of each chain, and where it is in the map."""
    veer: tuple[float, ...] = ()
    """The odometry's rates of veer, which the motion since must be mended by."""
    covariance: tuple[int, Matrix | None] | None = None
    """The newest keyframe, and its covariance in its own frame if anything determines it. None says nothing new."""
    guesses: int = 0
    """How many initial poses `newest` takes into account."""
    statuses: list[LoopStatus] = field(default_factory=list)
    outline: Outline | None = None
    datum: Datum | None = None
    notices: list[Notice] = field(default_factory=list)
    doubts: tuple[Notice, ...] = ()
    notes: tuple[Notice, ...] = ()
    learnt: Mapping[str, float | str] = field(default_factory=dict)
