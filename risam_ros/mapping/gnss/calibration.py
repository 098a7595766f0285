"""The receiver's delay and its antenna's lever arm, from how short stretches of fixes lie along the odometry.

Each stretch is laid on the odometry by a turn and a shift of its own, so this needs no map, and sees every fix whatever
its verdict. Only bends and changes of speed leave a misfit. Horizontal vectors are complex numbers.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.pose_rows import transform
from risam_ros.mapping.model.track import Track
from risam_ros.solver.arrays import Indices, flattening
from risam_ros.solver.steady import PRICE, SIZES, SPANS, Evidence, Steady, SteadyError, mask_of

OF_FIXES = Steady.FIX_DELAY, Steady.LEVER_ARM
DELAY, ARM = SPANS[Steady.FIX_DELAY].start, SPANS[Steady.LEVER_ARM]
_OF_ODOMETRY = Steady.VEER_PER_METRE, Steady.TURN_EXCESS
"""They bend a stretch too, so they compete. It is the solver that mends them."""
SHORTEST, _LONGEST = 12, 48
"""Fixes in a stretch. It is as long as the odometry is about as good as the receiver."""
_OUTAGE = 5
"""Times the usual way from one fix to the next."""
_DRIFT = 0.01
"""Odometry error over distance."""
_DELAYS_S = np.arange(-120, 121) / 2
"""Beyond the 37 s between TAI and UTC."""
_STEPS, _NUDGE_S = 8, 0.05

Points = NDArray[np.complex128]


@dataclass(frozen=True)
class Sample:
    """Some fixes, by time."""

    track: Track
    times_s: Matrix
    mounts: Matrix
    """The antenna on the body, as TF has it."""
    places: Points
    sigmas: Matrix
    segments: Indices
    up: Matrix
    """In the track's frame."""

    def flat(self, vectors: Matrix) -> Points:
        return np.asarray(vectors @ flattening(self.up))

    def antenna(self, values: Matrix) -> Points:
        """Where the odometry puts it at each fix."""
        return self.flat(transform(self.track.at(self.times_s - values[DELAY]), self.mounts + values[ARM]))

    def is_seen(self, delay_s: float) -> NDArray[np.bool_]:
        return np.asarray((self.times_s >= delay_s) & (self.times_s - delay_s <= self.track.end_s))

    @cached_property
    def spells(self) -> list[Indices]:
        """The indices of the fixes between one outage or restart and the next. Across one, the odometry may drift."""
        driven = np.diff(self.track.keyframes_at(self.times_s))
        breaks = (driven > _OUTAGE * max(np.median(driven), 1)) | (np.diff(self.segments) != 0)
        return np.split(np.arange(len(self.times_s)), 1 + np.flatnonzero(breaks))

    def stretches(self, size: int) -> Indices:
        """Rows of indices, the newest first. Within a spell, each overlaps the next by half."""
        firsts = [
            first for spell in self.spells[::-1] for first in range(spell[-1] + 1 - size, spell[0] - 1, -(size // 2))
        ]
        return np.array(firsts, int)[:, None] + np.arange(size)


def calibrated(sample: Sample, values: Matrix, kinds: Collection[Steady]) -> list[SteadyError] | None:
    """Those of these kinds that the fixes pay for, searching from `values`. None if the fixes say nothing."""
    step_m = np.median(np.abs(np.diff(sample.antenna(values)))) + 1e-9
    size = min(round(np.median(sample.sigmas) / _DRIFT / step_m), _LONGEST, len(sample.times_s) // 4)
    rows = sample.stretches(max(size, SHORTEST))
    if len(rows) < 3:
        return None
    everything, is_delay = (*_OF_ODOMETRY, *kinds), mask_of({Steady.FIX_DELAY}.intersection(kinds))
    stretches = _Stretches(sample, rows, values * ~is_delay, everything, everything)
    if is_delay.any() and (delay_s := _likeliest_delay(sample, values)):
        far = _Stretches(sample, rows, np.where(is_delay, delay_s, values), everything, everything)
        stretches = far if far.fits_better_than(stretches) else stretches
    found = stretches.evidence().best().kinds
    if not found.intersection(kinds):
        return []
    stretches = _Stretches(sample, rows, stretches.values, everything, found)
    # What one bend alone shows could be a slip, or a reflection. An error that is known already has passed this test.
    repeated = stretches.evidence(without=stretches.most_telling(found.intersection(kinds))).best().kinds
    found -= {kind for kind in kinds if kind not in repeated and not values[SPANS[kind]].any()}
    return [error for error in stretches.evidence().errors(found) if error.kind in kinds]


def _likeliest_delay(sample: Sample, values: Matrix) -> float:
    """A delay of seconds leaves no stretch in its place, so every one is tried on long stretches."""
    rows = sample.stretches(min(2 * _LONGEST, max(map(len, sample.spells))))[:4, ::2]
    some = replace(sample, times_s=sample.times_s[rows].ravel(), mounts=sample.mounts[rows.ravel()])
    places = sample.places[rows]
    usual = np.median(sample.sigmas) ** 2 + (2 * _DRIFT) ** 2 * places.var(axis=1, keepdims=True)

    def misfit(delay_s: float) -> float:
        is_seen = some.is_seen(delay_s).reshape(rows.shape)
        antenna = some.antenna(np.where(np.arange(len(values)) == DELAY, delay_s, values)).reshape(rows.shape)
        weights = is_seen.astype(float) + 1e-9
        for _ in range(3):
            squares = np.abs(_laid(antenna, places, weights)[1]) ** 2
            weights = (is_seen + 1e-9) / (squares + squares.mean(axis=1, keepdims=True) + usual)
        return float(np.log1p(squares / usual)[is_seen].mean()) if is_seen.mean() > 0.5 else np.inf

    if (present := misfit(values[DELAY])) < 1:
        return float(values[DELAY])
    # Laps repeat themselves, so a tie goes to the shortest delay.
    misfits = np.array([misfit(delay_s) for delay_s in _DELAYS_S]) + np.log1p(np.abs(_DELAYS_S)) / 50
    return float(_DELAYS_S[misfits.argmin()] if misfits.min() < present / 2 else values[DELAY])


def _laid(antenna: Points, places: Points, weights: Matrix) -> tuple[Points, Points]:
    """For each row, the turn that best lays the antenna's path on the fixes, and what is left of each fix's place."""
    antenna, places = (_centred(each, weights) for each in (antenna, places))
    turns = (weights * places * antenna.conj()).sum(axis=1, keepdims=True) + 1e-300
    scales = np.abs(turns) / ((weights * np.abs(antenna) ** 2).sum(axis=1, keepdims=True) + 1e-300)
    turns = turns / np.abs(turns) * scales.clip(0.9, 1.1)  # Wheels may be so much too large or small.
    return turns, places - turns * antenna


def _centred(points: Points, weights: Matrix) -> Points:
    return np.asarray(points - (weights * points).sum(axis=-1, keepdims=True) / weights.sum(axis=-1, keepdims=True))


class _Stretches:
    """With the `free` kinds fitted by reweighted least squares, and the other `open` ones at zero."""

    def __init__(
        self, sample: Sample, rows: Indices, values: Matrix, open_: tuple[Steady, ...], free: Collection[Steady]
    ) -> None:
        self._sample, self._rows, self._open = sample, rows, open_
        self.values = values * (mask_of(free) | ~mask_of(open_))
        self._centres = np.round(self.values) * mask_of([Steady.FIX_DELAY])
        self._weights: Matrix = np.ones(rows.shape)
        for _ in range(_STEPS):
            self._linearize()
            fit = self.evidence().fit(free)
            self.values = np.where(mask_of(free) & (fit.sigmas > SIZES / 2), self._centres, fit.values)
        self._linearize()

    def evidence(self, without: int | None = None) -> Evidence:
        """`without` leaves out a stretch and those that overlap it."""
        kept = np.abs(np.arange(len(self._rows)) - (-9 if without is None else without)) > 1
        gradient, information = self._gradients[kept].sum(axis=0), self._informations[kept].sum(axis=0)
        return Evidence(self.values, gradient, information, self._open, centres=self._centres)

    def fits_better_than(self, other: "_Stretches") -> bool:
        """On the fixes that both have odometry for, and even without the stretch that speaks for it most."""
        gains = np.nansum(other._misfits - self._misfits, axis=1) / 2
        return bool(gains[np.abs(np.arange(len(gains)) - gains.argmax()) > 1].sum() > 2 * PRICE)

    def most_telling(self, kinds: Collection[Steady]) -> int:
        values = self.values * mask_of(kinds)
        return int((self._informations @ values @ values).argmax())

    def _linearize(self) -> None:
        sample, rows, values = self._sample, self._rows, self.values
        antenna = sample.antenna(values)
        columns: Points = np.zeros((len(SIZES), len(sample.times_s)), complex)
        for place in np.flatnonzero(mask_of(OF_FIXES)):
            nudge = _NUDGE_S * (np.arange(len(SIZES)) == place)
            columns[place] = (sample.antenna(values + nudge) - sample.antenna(values - nudge)) / (2 * _NUDGE_S)
        antenna, columns = antenna[rows], columns[:, rows]
        # A veer turns each step of a stretch by what has built up since its start.
        steps = np.diff(antenna, prepend=antenna[:, :1])
        ahead = transform(sample.track.at(sample.times_s - values[DELAY]) * [0, 0, 0, 1, 1, 1, 1], np.eye(3)[:, None])
        headings = np.unwrap(np.angle(max(sample.flat(ahead), key=lambda axis: np.abs(axis).min())))[rows]
        for kind, amounts in zip(_OF_ODOMETRY, (np.abs(steps).cumsum(axis=1), headings - headings[:, :1]), strict=True):
            columns[SPANS[kind]] = -1j * (steps * (amounts - np.diff(amounts, prepend=0) / 2)).cumsum(axis=1)
        antenna = antenna + np.tensordot(values * mask_of(_OF_ODOMETRY), columns, 1)

        usual = sample.sigmas[rows] ** 2 + _DRIFT**2 * antenna.var(axis=1, keepdims=True)
        for _ in range(2):
            turns, misses = _laid(antenna, sample.places[rows], self._weights)
            squares = np.abs(misses) ** 2
            own = np.maximum(usual, np.median(squares, axis=1, keepdims=True))
            self._weights = (sample.is_seen(values[DELAY])[rows] + 1e-9) / (own + squares / 8)
        self._misfits: Matrix = np.where(sample.is_seen(values[DELAY])[rows], np.log1p(squares / usual), np.nan)
        columns = self._unlaid(-turns * columns, antenna)
        # Errors that change slowly do not average out. A step halfway along each stretch shows how large they are.
        probe = self._unlaid((rows - rows[:, :1] >= rows.shape[1] / 2).astype(complex), antenna)
        pulls = np.abs((self._weights * probe.conj() * misses).sum(axis=1)) ** 2
        excess = np.median(pulls / (self._weights * np.abs(probe) ** 2).sum(axis=1)) / (2 * np.log(2))
        weighted = columns.conj() * self._weights / (2 * max(excess, 1))  # Each fix is in two stretches.
        self._gradients = np.einsum("kwn,wn->wk", weighted, misses).real
        self._informations = np.einsum("kwn,lwn->wkl", weighted, columns).real

    def _unlaid(self, columns: Points, antenna: Points) -> Points:
        """What is left of them beside a stretch's own turn and shift."""
        weights, antenna = self._weights, _centred(antenna, self._weights)
        along = (weights * antenna.conj() * columns).sum(axis=-1, keepdims=True)
        spread = (weights * np.abs(antenna) ** 2).sum(axis=1, keepdims=True) + 1e-300
        return np.asarray(_centred(columns, weights) - antenna * along / spread)
