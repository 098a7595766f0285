"""What the georeference asks of the solver."""

from dataclasses import dataclass
from typing import Any

import gtsam

from risam_ros.mapping.model.results import Status
from risam_ros.solver import Hint


@dataclass(frozen=True, slots=True, eq=False)
class Trust:
    """Add a known inlier, and the variables that come with it."""

    factor: Any
    values: gtsam.Values | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Judge:
    """Have a fix judged. It has no other factor in the solver."""

    id: int
    factor: Any
    hint: Hint


@dataclass(frozen=True, slots=True)
class Withhold:
    """Take out any factors of these fixes, and give them this status."""

    ids: list[int]
    status: Status
    reason: str


Step = Trust | Judge | Withhold
