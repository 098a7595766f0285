"""What the georeference asks of the solver."""

from dataclasses import dataclass
from typing import Any

import gtsam

from risam_ros.mapping.model.results import Status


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


@dataclass(frozen=True, slots=True)
class Withhold:
    """Take out the factor of a fix, if it has one, and give the fix this status."""

    id: int
    status: Status
    reason: str


@dataclass(frozen=True, slots=True)
class Insist:
    """Bend the map to these rejected fixes, and then have each judged again."""

    ids: list[int]


Step = Trust | Judge | Withhold | Insist
