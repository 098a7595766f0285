"""The error of a map against a ground truth, as `evo_ape --align` has it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from risam_ros.formats.errors import FileError
from risam_ros.formats.output.map_directory import FULL_TRAJECTORY, TRAJECTORY
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.formats.output.trajectories import times_from_keys
from risam_ros.formats.truth import Truth
from risam_ros.mapping.model.geometry import Matrix

MATCH_S = 0.01
"""evo's default."""
_UNITS = (1, 1e9, 1e6, 1e3)
"""A truth's times may be seconds, nanoseconds, microseconds or milliseconds. Only one of these meets the map's."""
Pairs = tuple[NDArray[np.intp], NDArray[np.intp]]


@dataclass(frozen=True, slots=True, eq=False)
class Accuracy:
    file: str
    poses: int
    before_m: float
    after_m: float
    truth: Matrix
    """The true positions that were matched, moved into the map's frame."""

    def __str__(self) -> str:
        return (
            f"error of {self.file}: {self.before_m:.4f} m from odometry alone, {self.after_m:.4f} m corrected "
            f"(RMS after alignment; {len(self.truth):,} matches for its {self.poses:,} poses)"
        )


def accuracies(solved: SolvedMap, truth: Truth) -> list[Accuracy]:
    """One for each trajectory file that `truth` has poses for. Raises `FileError` if there is none."""
    times = times_from_keys(solved.poses.ids).astype(float) if solved.stamps_ns is None else _seconds(solved.stamps_ns)
    files = {TRAJECTORY: (times, solved.odometry.rows[:, :3], solved.poses.rows[:, :3])}
    if full := solved.full_trajectory:
        stamps_ns = np.concatenate([placed.stamps_ns for placed in full.batches()])
        before, after = (np.vstack([p.map_from_body[:, :3].copy() for p in full.batches(c)]) for c in (False, True))
        files[FULL_TRAJECTORY] = _seconds(stamps_ns), before, after
    found = []
    for name, (times, before, after) in files.items():
        ours, theirs = _pairs(times, truth, solved.poses.ids if solved.stamps_ns is None else None)
        if len(ours) >= 3:
            true = truth.positions[theirs]
            errors = ate(before[ours], true), ate(after[ours], true)
            found.append(Accuracy(name, len(times), *errors, aligned(true, after[ours])))
    if found:
        return found
    if truth.times is None:
        sizes = " or ".join(f"{len(times):,} of {name}" for name, (times, _, _) in files.items())
        cause = f"KITTI has no times, so it needs a line for each pose; it has {len(truth.positions):,} for the {sizes}"
    else:
        cause = (
            f"fewer than 3 of its times are within {MATCH_S} s of a pose's. They run from {truth.times.min():.3f} to "
            f"{truth.times.max():.3f}, and the map's from {times.min():.3f} to {times.max():.3f}"
        )
    raise FileError.at(truth.path, cause)


def aligned(points: Matrix, reference: Matrix) -> Matrix:
    """`points` after the rigid motion that brings them nearest to `reference`."""
    ours, centre = points - points.mean(axis=0), reference.mean(axis=0)
    left, _, right = np.linalg.svd(ours.T @ (reference - centre))
    if np.linalg.det(left @ right) < 0:  # A mirror image is no rigid motion.
        right[-1] = -right[-1]
    return np.asarray(ours @ left @ right + centre, float)


def ate(estimate: Matrix, reference: Matrix) -> float:
    """The root-mean-square distance between two lists of positions, after the rigid motion that makes it least."""
    if not np.isfinite(estimate).all():
        return float("inf")
    return float(np.linalg.norm(aligned(estimate, reference) - reference) / np.sqrt(len(estimate)))


def _pairs(times: Matrix, truth: Truth, keys: NDArray[np.uint64] | None) -> Pairs:
    """Matching rows of a trajectory and of the truth. `keys` are given if they stand in for times."""
    size = len(truth.positions)
    if truth.times is None:
        if size == len(times):
            return np.arange(size), np.arange(size)
        # As after --poses, a graph may have only some of the lines' numbers for ids.
        rows = keys.astype(np.intp) if keys is not None and keys.max() < size else np.empty(0, np.intp)
        return np.arange(len(rows)), rows
    if keys is not None and truth.keys:
        row_of = {key: row for row, key in enumerate(truth.keys)}
        if pairs := [(row, row_of[key]) for row, key in enumerate(keys.tolist()) if key in row_of]:
            return np.array(pairs)[:, 0], np.array(pairs)[:, 1]
    for per_second in _UNITS if keys is None else _UNITS[:1]:
        seconds = truth.times / per_second
        ours, theirs = _nearest(seconds, times)[::-1] if size < len(times) else _nearest(times, seconds)
        if len(np.unique(ours)) >= 3:
            return ours, theirs
    return ours[:0], theirs[:0]


def _nearest(few: Matrix, many: Matrix) -> Pairs:
    order = np.argsort(many, kind="stable")
    following = np.searchsorted(many, few, "right", order)
    a, b = order[np.maximum(following - 1, 0)], order[np.minimum(following, len(many) - 1)]
    nearest = np.where(abs(many[a] - few) <= abs(many[b] - few), a, b)
    close = np.flatnonzero(abs(many[nearest] - few) <= MATCH_S)
    return close, nearest[close]


def _seconds(stamps_ns: NDArray[np.int64]) -> Matrix:
    whole, rest = np.divmod(stamps_ns, 10**9)
    return np.asarray(whole + rest / 1e9, float)
