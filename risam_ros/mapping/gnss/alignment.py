"""A guess at how a stretch of odometry lies on the ground, from fixes of which some may be false."""

import math
from dataclasses import dataclass

import gtsam
import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix

LEAST_FIXES = 8
"""How many fixes must agree. They must also be most of those tried, so that bad ones cannot agree by chance."""
_LEAST_TO_TILT = 24
"""How many must agree on an up that is no axis. Bad fixes that drift smoothly can look like that for a while."""
Z_UP = np.array([0.0, 0.0, 1.0])
_CAMERA_UP = np.array([0.0, -1.0, 0.0])
_MOST_TRIED = 64
_DRIFT = 0.02
"""Odometry error over distance that the fit expects."""
AGREE_CHI2 = 16.0
_LEAST_SPREAD_SIGMAS = 3.0
"""How far the fixes must spread, in sigmas. A receiver's error changes slowly, so more fixes cannot replace that."""
_AS_GOOD, _RULED_OUT = 2.0, 4.0
"""By how much one idea of up has a greater mean chi-square than the best. The mean, for the same reason."""
_SAME_UP = math.cos(math.radians(4))
_WIDE_SIGMAS = 10.0


@dataclass(frozen=True, slots=True, eq=False)
class Alignment:
    ground_from_track: gtsam.Pose3
    agreeing: NDArray[np.intp]
    """Indices of the fixes that it rests on, the best fitting first."""

    @property
    def up(self) -> Matrix:
        """In the track's frame."""
        return np.asarray(self.ground_from_track.rotation().matrix()[2])


@dataclass(frozen=True, slots=True, eq=False)
class Matches:
    """Rows of x, y, z: where the antenna was by odometry, and by GNSS in east, north and up, with the sigmas of that.

    Where the heights are unknown, their sigma is infinite.
    """

    track: Matrix
    ground: Matrix
    sigmas: Matrix
    lasting: Matrix
    """The share of each row's variance that does not average out over the rows."""

    def __len__(self) -> int:
        return len(self.track)

    def __getitem__(self, chosen: NDArray[np.intp] | slice) -> "Matches":
        return Matches(self.track[chosen], self.ground[chosen], self.sigmas[chosen], self.lasting[chosen])

    def fit(self, up: Matrix | None, weights: Matrix | None = None) -> gtsam.Pose3:
        """The least-squares `ground_from_track`, with that direction of the track up, or with None any."""
        weights = (1.0 if weights is None else weights) / self.sigmas[:, 0] ** 2
        track, ground = (weights @ points / weights.sum() for points in (self.track, self.ground))
        moments = (weights * (self.ground - ground).T) @ (self.track - track)
        if up is None:
            rotation = best_rotation(moments)
        else:
            level = best_rotation(np.outer(Z_UP, up))
            (xx, xy), (yx, yy) = (moments @ level.T)[:2, :2]
            rotation = gtsam.Rot3.Yaw(math.atan2(yx - xy, xx + yy)).matrix() @ level
        return gtsam.Pose3(gtsam.Rot3(rotation), ground - rotation @ track)

    def robust_fit(self, up: Matrix | None) -> gtsam.Pose3:
        offsets = np.linalg.norm(self.ground - np.median(self.ground, axis=0), axis=1)
        fit = self.fit(up, 1 / (offsets**2 + np.median(offsets) ** 2 + 1e-6))
        for _ in range(3):
            chi2 = self.chi2(fit)
            fit = self.fit(up, 1 / (chi2 + 2 * np.median(chi2) + 1e-6) ** 2)
        return fit

    def errors(self, ground_from_track: gtsam.Pose3) -> Matrix:
        matrix = ground_from_track.matrix()
        return np.asarray(self.track @ matrix[:3, :3].T + matrix[:3, 3] - self.ground)

    def chi2(self, ground_from_track: gtsam.Pose3, share: Matrix | float = 1.0) -> Matrix:
        variances = share * self.sigmas**2 + (_DRIFT * _spread(self.track)) ** 2
        return np.asarray((self.errors(ground_from_track) ** 2 / variances).sum(axis=1))

    def misfit(self, up: Matrix) -> float:
        return float(self.chi2(self.fit(up), self.lasting[:, None]).mean())

    def agreeing(self, up: Matrix | None) -> NDArray[np.intp]:
        """Indices of the rows that a robust fit explains, the best first."""
        chi2 = self.chi2(self.robust_fit(up))
        return chi2.argsort(kind="stable")[: np.count_nonzero(chi2 < AGREE_CHI2)]


def align(matches: Matches, up: Matrix, planar: bool) -> Alignment | None:
    """None while the heading is in doubt. `up` is kept unless the fixes speak against it.

    All the rows are tried first, then ever fewer of the newest: the old ones may be offset, or have drifted.
    """
    size = len(matches)
    while size >= LEAST_FIXES:
        if (agreeing := _consensus(matches, size, up)) is not None:
            good = matches[agreeing]
            spread = min(_spread(good.track), _spread(good.ground[:, :2]))
            if spread >= _LEAST_SPREAD_SIGMAS * np.median(good.sigmas[:, :2].max(axis=1)):
                likeliest = _likeliest(good, _ups(good, [up, _CAMERA_UP], planar))
                if likeliest is up or is_axis(likeliest) or len(good) >= _LEAST_TO_TILT:
                    return Alignment(good.fit(likeliest), agreeing)
        size //= 2
    return None


def realign(matches: Matches, up: Matrix, planar: bool) -> Alignment | None:
    """A new alignment, if the fixes now rule out `up`, or an axis fits them better.

    On a straight path they could not tell: it looks the same rolled over.
    """
    for size in sorted({len(matches), min(len(matches), _MOST_TRIED // 2)}):
        if (agreeing := _consensus(matches, size, up)) is None:
            continue
        good = matches[agreeing]
        free = good.fit(None).rotation().matrix()[2]
        if _is_worse(good.misfit(up), min(good.misfit(free), good.misfit(nearest_axis(free))), _RULED_OUT):
            better = _likeliest(good, _ups(good, [Z_UP, _CAMERA_UP], planar))
            is_new = better @ up < _SAME_UP and (is_axis(better) or len(good) >= _LEAST_TO_TILT)
            if is_new and len(matches.agreeing(better)) >= len(matches.agreeing(up)):
                return Alignment(good.fit(better), agreeing)
        elif size == len(matches) and not is_axis(up) and good.misfit(nearest_axis(up)) <= good.misfit(up):
            return Alignment(good.fit(nearest_axis(up)), agreeing)
    return None


def shows_up(matches: Matches) -> bool:
    """Whether the path is so far from a straight line that a wrong idea of up would have been found out."""
    length, width, _ = np.linalg.svd(matches.track - matches.track.mean(axis=0), compute_uv=False) / len(matches) ** 0.5
    sigma = np.median(np.where(np.isfinite(matches.sigmas), matches.sigmas, 0).max(axis=1))
    return bool(width > _WIDE_SIGMAS * math.hypot(sigma, _DRIFT * length))


def nearest_axis(direction: Matrix) -> Matrix:
    index = np.abs(direction).argmax()
    return np.asarray(np.sign(direction[index]) * np.eye(3)[index])


def is_axis(direction: Matrix) -> bool:
    return bool(np.abs(direction).max() > 1 - 1e-9)


def best_rotation(moments: Matrix) -> Matrix:
    """The rotation that best takes each a to its b, given the sum of their outer products b a' (Wahba's problem)."""
    left, _, right = np.linalg.svd(moments)
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return np.asarray(left @ right)


def _consensus(matches: Matches, size: int, up: Matrix) -> NDArray[np.intp] | None:
    """Among the newest `size` rows. The free fit is misled where there are no heights, so `up` is tried too."""
    tried = np.linspace(len(matches) - size, len(matches) - 1, min(size, _MOST_TRIED)).round().astype(np.intp)
    agreeing = max(matches[tried].agreeing(up), matches[tried].agreeing(None), key=len)
    return tried[agreeing] if len(agreeing) >= max(LEAST_FIXES, 0.55 * len(tried)) else None


def _ups(matches: Matches, usual_ups: list[Matrix], planar: bool) -> list[Matrix]:
    """What may be up in the track's frame, the most usual first."""
    if planar:
        return [usual_ups[0], -usual_ups[0]]
    free = matches.fit(None).rotation().matrix()
    ahead = np.linalg.svd(matches.track - matches.track.mean(axis=0), full_matrices=False)[2][0]
    ups: list[Matrix] = []
    for usual in usual_ups:
        # A sensor that is pitched on its mount: as near to the usual as the slope of the path allows.
        pitched = best_rotation(np.outer(free @ ahead, ahead) + 1e-3 * np.outer(Z_UP, usual))[2]
        ups += [usual, pitched] if pitched @ usual > math.sqrt(0.5) else [usual]
    return [*ups, nearest_axis(free[2]), free[2]]


def _likeliest(matches: Matches, ups: list[Matrix]) -> Matrix:
    misfits = [matches.misfit(up) for up in ups]
    return next(up for up, misfit in zip(ups, misfits, strict=True) if not _is_worse(misfit, min(misfits), _AS_GOOD))


def _is_worse(misfit: float, least: float, margin: float) -> bool:
    """Where even the best fit is poor, the errors are larger than stated, and the margin grows with them."""
    return misfit > least + margin * max(least, 1)


def _spread(points: Matrix) -> float:
    return math.sqrt(points.var(axis=0).sum())
