"""Folded loops in an array. As objects, those of a day's driving would take most of the solver's memory."""

from collections.abc import Iterator

import gtsam
import numpy as np

from risam_ros.solver.arrays import GrowingArray
from risam_ros.solver.engine import Measurement
from risam_ros.solver.screened.smoothing import lie
from risam_ros.solver.screened.smoothing.odometry import Chains
from risam_ros.solver.screened.smoothing.skeleton import BETWEEN

from .candidate import Candidate

_TAKEN = -1


class Archive:
    """Keeps enough of each loop to judge it again. Its noise is no longer learnt, so it is kept as it is weighed."""

    def __init__(self, odometry: Chains) -> None:
        self._odometry = odometry
        self._tables: dict[int, GrowingArray] = {}  # By the dimension of the poses.
        self.size = 0

    def add(self, candidate: Candidate) -> None:
        factor, dim = candidate.measurement.factor, candidate.kind[1]
        measured, information = factor.measured().matrix(), factor.noiseModel().information()
        triangle = information[np.triu_indices(len(information))]
        if dim not in self._tables:
            fields = [("id", "i8"), ("keys", "u8", 2), ("weight", "f8")]
            shaped = [("measured", "f8", measured[:-1].shape), ("information", "f8", triangle.shape)]
            self._tables[dim] = GrowingArray([*fields, *shaped])
        row = candidate.id, factor.keys(), candidate.weight, measured[:-1], triangle
        self._tables[dim].append(row)
        self.size += 1

    def take(self, number: int) -> Candidate:
        """Raises `KeyError` for an id that is not here."""
        for table in self._tables.values():
            for index in np.flatnonzero(table.rows["id"] == number):
                return self._take(table.rows[index])
        raise KeyError(number)

    def take_all(self) -> list[Candidate]:
        tables, self._tables = self._tables.values(), {}
        return [self._take(row) for table in tables for row in table.rows if row["id"] != _TAKEN]

    def ties(self) -> Iterator[Measurement]:
        """The id and the keys of each, with no factor."""
        for table in self._tables.values():
            rows = table.rows[table.rows["id"] != _TAKEN]
            for number, keys in zip(rows["id"].tolist(), rows["keys"].tolist(), strict=True):
                yield Measurement(number, None, keys, False)

    def _take(self, row: np.void) -> Candidate:
        candidate = Candidate.of(_measurement(row), self._odometry)
        candidate.weight, row["id"] = float(row["weight"]), _TAKEN
        self.size -= 1
        return candidate


def _measurement(row: np.void) -> Measurement:
    measured, keys = lie.to_pose(lie.homogeneous(row["measured"])), row["keys"].tolist()
    upper = np.zeros((measured.dim(), measured.dim()))
    upper[np.triu_indices(len(upper))] = row["information"]
    noise = gtsam.noiseModel.Gaussian.Information(upper + np.triu(upper, 1).T, False)
    return Measurement(int(row["id"]), BETWEEN[type(measured)](*keys, measured, noise), keys, False)
