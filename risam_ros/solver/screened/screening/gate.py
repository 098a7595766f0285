"""The test of one measurement against the map, under the model that the last review left. It learns nothing."""

import itertools
import math
from collections.abc import Generator, Iterable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from risam_ros.solver.arrays import Indices, Matrix
from risam_ros.solver.chi2 import chi2_quantile
from risam_ros.solver.results import Reason
from risam_ros.solver.screened.model.axes import IS_ANGLE, telling_axes
from risam_ros.solver.screened.model.errors import NARROW, ROUGHNESS, Densities, Errors, Innovations
from risam_ros.solver.screened.model.record import FAR_SHARE, MARGIN, agreement_limit, leap_margin
from risam_ros.solver.screened.smoothing.lie import TRANSLATION

from .candidate import OUTLIER_SPREAD, Candidate
from .ledger import Ledger
from .loop import FREE_VARIANCE, NEIGHBOURING_STEPS, NEIGHBOURS

FITS = 0.999
"""The share of true measurements whose chi-square is taken to fit."""
_SURELY_NOT_ROUGH = 0.8
"""Where the tails are heavy, a loop with a chi-square beyond this share needs the exact test for its weight."""
_BEYOND_CHANCE = math.log(100)
"""With such log odds against the map as it stands, or against one path through it, the exact test is not needed."""
_FRACTIONS = np.array([2, 0.3, 0.03, 0])[:, None, None]
"""Of a path's covariance, which the map's may be. It is taken along the dead-reckoned poses, so it bounds roughly."""
_NEAR_SINGULAR = 1e-12


class Outcome(Enum):
    FITS = auto()
    """It is now in the tree, or postponed."""
    WAITS = auto()
    """It fits, but the map is so uncertain that a false one would too."""
    UNSETTLED = auto()
    MISFITS = auto()


class Test(NamedTuple):
    outcome: Outcome
    log_odds: float = 0.0
    is_narrow: bool = False
    """Whether it misfits, but by no more than a rough true one can."""
    moves_m: float = 0.0
    """How far a loop moves its newer end, or would."""


class Gate:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._smoother = ledger, ledger.smoother
        self._peaks: dict[tuple[object, ...], tuple[Errors, float]] = {}

    def test(self, candidate: Candidate) -> Generator[None, None, Test]:
        """Cheap tests come first, and the tree is asked only if they do not settle it."""
        ledger, smoother, measurement = self._ledger, self._smoother, candidate.measurement
        ledger.drop_stand_in(candidate)
        if ledger.pieces.are_apart(measurement):
            ledger.watch(smoother.positions([measurement]))
            ledger.postpone(candidate)
            yield from ledger.settle()
            return Test(Outcome.FITS)
        prior, noise = self._prior_odds(candidate), self._noise(candidate)
        cycle = self._shortest_cycle(candidate)
        if cycle and (test := self._accept_plainly(candidate, prior, cycle[0], noise, cycle[1])):
            return test
        yield from ledger.settle()
        residual = candidate.residual(smoother.positions([measurement]))
        if test := self._accept_plainly(candidate, prior, residual, noise, 0 * noise):
            return test
        if cycle and (test := self._reject_plainly(candidate, prior, residual, noise, cycle[1])):
            return test._replace(moves_m=_metres(candidate, residual))
        test = self._test_exactly(candidate, prior, residual, noise)
        yield from ledger.settle()
        return test

    def has_bent_map(self, candidate: Candidate) -> bool:
        """Of a loop that has just gone out: whether it misfits now, or a slip nearby may have made room for it."""
        ends = (candidate.loop.old, candidate.loop.new) if candidate.loop else ()
        for slip, (chain, step) in itertools.product(self._ledger.model.slips, ends):
            if slip.chain is chain and slip.start - NEIGHBOURING_STEPS <= step <= slip.end + NEIGHBOURING_STEPS:
                return True
        residual = candidate.residual(self._smoother.positions([candidate.measurement]))
        return _fit(residual, self._noise(candidate))[0] > NARROW * chi2_quantile(FITS, len(residual))

    def find_run(self, candidate: Candidate) -> list[Candidate]:
        """Join a rejected loop to the run of the nearest rejected neighbour that it agrees with.

        Where the map is folded, or a new piece is being placed, each loop may be to another of many passes. Those
        agree through the map, or not at all.
        """
        if candidate.run is None:
            rejected = [other for other in self._ledger.recently_parked if other is not candidate]
            partner = next((other for other in _neighbours(candidate, rejected) if self.agree(candidate, other)), None)
            latest = reversed(rejected[-NEIGHBOURS:])
            partner = partner or next((other for other in latest if self._agree_through_map(candidate, other)), None)
            if partner and partner.run is None:
                partner.run = [partner]
            candidate.run = partner.run if partner and partner.run else []
            candidate.run.append(candidate)
        return candidate.run

    def rivals(self, candidate: Candidate) -> list[Candidate]:
        """For a rejected one that is no loop: the latest that were rejected on the same landmark, and itself."""
        return [other for other in self._ledger.recently_parked if {*candidate.landmarks} & {*other.landmarks}]

    def waiting_beside(self, candidate: Candidate) -> list[Candidate]:
        """The rejected neighbours of an accepted loop that lacked only support."""
        ledger = self._ledger
        waiting = (c for c in ledger.recently_parked if ledger.verdicts[c.id].reason is Reason.UNCONFIRMED)
        return _neighbours(candidate, waiting)

    def agree(self, candidate: Candidate, other: Candidate | None) -> bool:
        """Whether a loop may hold together with another, or for None with the odometry alone."""
        ledger, loop = self._ledger, candidate.loop
        if not loop or loop.steps_to(other.loop if other else None) == math.inf:
            return other is None
        own_weight = ledger.variance(other) / ledger.drift_variance if other else 0.0
        residual, path = loop.cycle(other.loop if other else None, own_weight)
        return self._closes(candidate, residual, path)

    def _agree_through_map(self, candidate: Candidate, other: Candidate) -> bool:
        ledger, loop, rival = self._ledger, candidate.loop, other.loop
        if not (loop and rival and loop.follows(rival)) or loop.steps_to(rival) <= NEIGHBOURING_STEPS:
            return False
        is_folded = all(self._smoother.places.holds(each.old.key) for each in (loop, rival))
        if not (is_folded or ledger.untested_link(candidate)):
            return False
        old, rival_old = (self._smoother.trajectory.at(each.old.key, roughly=True) for each in (loop, rival))
        own_weight = ledger.variance(other) / ledger.drift_variance
        return self._closes(candidate, *loop.cycle_through_map(rival, old, rival_old, own_weight))

    def _closes(self, candidate: Candidate, residual: Matrix, path: Matrix) -> bool:
        covariance = self._ledger.drift_variance * path + self._noise(candidate)
        return _fit(residual, covariance)[0] < agreement_limit(len(residual))

    def _accept_plainly(
        self, candidate: Candidate, prior: float, residual: Matrix, noise: Matrix, drift: Matrix
    ) -> Test | None:
        """By a lower bound on its odds, in which a false one's density is at its peak."""
        if len(axes := _axes(candidate, residual)) < len(residual):
            chi2, log_det = _fit(residual[axes], (noise + drift)[axes][:, axes])
        else:
            chi2, log_det = _fit(residual, noise + drift)
        has_tails = self._ledger.model.errors(candidate.kind).has_heavy_tails
        if chi2 > chi2_quantile(_SURELY_NOT_ROUGH if has_tails and candidate.loop else FITS, len(axes)):
            return None
        odds = prior - (chi2 + log_det) / 2 - self._false_peak(candidate, noise, axes)
        if odds < _BEYOND_CHANCE:
            return None
        candidate.chi2 = chi2 * self._ledger.variance(candidate)
        self._ledger.postpone(candidate)
        return Test(Outcome.FITS, odds, moves_m=_metres(candidate, residual))

    def _reject_plainly(
        self, candidate: Candidate, prior: float, residual: Matrix, noise: Matrix, path: Matrix
    ) -> Test | None:
        candidate.chi2 = _fit(residual, noise)[0] * self._ledger.variance(candidate)
        roughest = ROUGHNESS[-1] if self._ledger.model.errors(candidate.kind).has_heavy_tails else NARROW
        if _fit(residual, roughest * noise + NARROW * _FRACTIONS[0] * path)[0] > agreement_limit(len(residual)):
            return Test(Outcome.MISFITS, -math.inf)
        bounds = self._densities(candidate, residual, noise, _FRACTIONS * path)
        odds, limit = float(bounds.lenient_evidence.max()) + prior, chi2_quantile(FITS, len(residual))
        return (
            Test(Outcome.MISFITS, odds, _is_narrow(candidate, bounds))
            if odds < -MARGIN and bounds.chi2[0] > limit
            else None
        )

    def _test_exactly(self, candidate: Candidate, prior: float, residual: Matrix, noise: Matrix) -> Test:
        ledger, smoother, measurement = self._ledger, self._smoother, candidate.measurement
        before = smoother.positions([measurement])
        # With the factor in, its variables are at the root of the tree, where their covariance is cheap.
        smoother.change(add=[measurement])
        drift, loop = self._drift_without(candidate), candidate.loop
        densities = self._densities(candidate, residual, noise, drift[None])
        candidate.chi2 = float(densities.chi2[0]) * ledger.variance(candidate)
        odds, margin = float(densities.lenient_evidence[0]) + prior, MARGIN
        might_fit = densities.chi2[0] <= chi2_quantile(FITS, len(residual))
        if might_fit and loop:
            is_far = _metres(candidate, residual) > FAR_SHARE * loop.spread_m2**0.5
            widest = drift.diagonal()[TRANSLATION[len(residual)]].max()
            margin = (
                float(leap_margin(widest, np.array(loop.spread_m2)))
                if is_far and not self._has_support(candidate)
                else 0.0
            )
        is_possible = _is_narrow(candidate, densities) or ledger.model.errors(candidate.kind).has_heavy_tails
        if (odds > margin and is_possible) or (might_fit and not loop):
            # Against a map that is no surer than itself, it may be the earlier ones that are rough.
            is_outvoted = (drift.diagonal() < noise.diagonal() / 2).all()
            candidate.weight = ledger.map_weight(candidate, float(densities.weights[0])) if is_outvoted else 1.0
            if candidate.weight < 1:
                smoother.change(add=[candidate.weighted()], remove=[measurement])
            ledger.watch(before)
            return Test(Outcome.FITS, odds, not might_fit, _metres(candidate, residual))
        smoother.change(remove=[measurement])
        outcome = (
            Outcome.WAITS if might_fit else Outcome.UNSETTLED if odds > -MARGIN and is_possible else Outcome.MISFITS
        )
        return Test(outcome, odds, _is_narrow(candidate, densities), _metres(candidate, residual))

    def _drift_without(self, candidate: Candidate) -> Matrix:
        """The covariance that the map would give the residual of a measurement that has just gone in."""
        tree, loop = self._smoother.tree, candidate.loop
        jacobian, _ = tree.linearized(candidate.id)
        if (covariance := tree.covariance(candidate.id)) is None:
            return np.zeros((len(jacobian), len(jacobian)))
        explained, axes = np.linalg.eigh(jacobian @ covariance @ jacobian.T)
        explained = explained.clip(0, 1 - _NEAR_SINGULAR)
        root = axes * np.sqrt(explained / (1 - explained) * self._ledger.drift_variance)
        if loop:
            # Into the tangent of the newer end, by that end's own block of the Jacobian.
            own = jacobian[:, : len(root)] if loop.is_reversed else jacobian[:, len(root) :]
            root = np.linalg.solve(own.T @ own + np.eye(len(root)) / FREE_VARIANCE, own.T @ root)
        return np.asarray(root @ root.T)

    def _shortest_cycle(self, candidate: Candidate) -> tuple[Matrix, Matrix] | None:
        """A loop's residual and drift along the shortest path that is at hand between its ends."""
        if not (loop := candidate.loop):
            return None
        ledger = self._ledger
        via = min(ledger.recently_accepted, key=lambda other: loop.steps_to(other.loop), default=None)
        if via and loop.steps_to(via.loop) < loop.steps_to(None):
            residual, path = loop.cycle(via.loop, ledger.variance(via) / via.weight / ledger.drift_variance)
        elif loop.steps_to(None) < math.inf:
            residual, path = loop.cycle(None)
        else:
            return None
        return residual, path * ledger.drift_variance

    def _noise(self, candidate: Candidate) -> Matrix:
        return self._ledger.variance(candidate) * (
            candidate.loop.covariance if candidate.loop else np.eye(candidate.kind[1])
        )

    def _densities(
        self, candidate: Candidate, residual: Matrix, noise: Matrix, drifts: Matrix, axes: Indices | None = None
    ) -> Densities:
        """For each of these covariances of the map."""
        loop, axes = candidate.loop, _axes(candidate, residual) if axes is None else axes
        spread, is_angle = (loop.spread_m2, IS_ANGLE[len(residual)]) if loop else (OUTLIER_SPREAD, residual * 0 > 0)
        if len(axes) < len(residual):
            residual, is_angle, noise, drifts = (
                residual[axes],
                is_angle[axes],
                noise[axes][:, axes],
                drifts[:, axes][:, :, axes],
            )
        innovations = Innovations(
            residual[None].repeat(len(drifts), 0), drifts, noise[None], np.array([spread]), is_angle
        )
        return self._ledger.model.errors(candidate.kind).densities(innovations)

    def _false_peak(self, candidate: Candidate, noise: Matrix, axes: Indices) -> float:
        """The log of a false one's greatest density, over the factor that a true one's has before its Gaussian's.

        It is kept for each size of the noise and of the map, to within a factor of two.
        """
        errors, spread = self._ledger.model.errors(candidate.kind), candidate.loop.spread_m2 if candidate.loop else 1.0
        key = candidate.kind, len(axes), *(math.frexp(each)[1] for each in (spread, *noise.diagonal().tolist()))
        if self._peaks.get(key, (None,))[0] is not errors:
            peak = self._densities(candidate, np.zeros(len(noise)), noise, 0 * noise[None], axes).false[0]
            self._peaks[key] = (
                errors,
                float(peak) + len(axes) / 2 * math.log(math.tau) - math.log(errors.true_shares[0]),
            )
        return self._peaks[key][1]

    def _prior_odds(self, candidate: Candidate) -> float:
        record = self._ledger.model.errors(candidate.kind).record
        return (
            record.follower_odds if self._follows(candidate) else record.event_odds(len(candidate.run or [candidate]))
        )

    def _follows(self, candidate: Candidate) -> bool:
        loop, recent = candidate.loop, reversed(self._ledger.recently_accepted)
        return not loop or any(loop.steps_to(other.loop) <= NEIGHBOURING_STEPS for other in recent)

    def _has_support(self, candidate: Candidate) -> bool:
        return len(candidate.run or ()) > 1 or self._follows(candidate)


def _fit(residual: Matrix, covariance: Matrix) -> tuple[float, float]:
    """The chi-square and the log-determinant. LAPACK is called directly, as NumPy's checks would cost the most."""
    root, solved, failed = lapack.dposv(covariance, residual)
    if failed:
        return 0.0, math.inf
    return float(residual.dot(solved)), 2 * sum(map(math.log, root.diagonal().tolist()))


def _neighbours(candidate: Candidate, others: Iterable[Candidate]) -> list[Candidate]:
    """The nearest few."""
    if not (loop := candidate.loop):
        return []
    near = [
        (steps, other.id, other)
        for other in others
        if other.loop and (steps := loop.steps_to(other.loop)) <= NEIGHBOURING_STEPS
    ]
    return [other for _, _, other in sorted(near)[:NEIGHBOURS]]


def _axes(candidate: Candidate, residual: Matrix) -> Indices:
    if not candidate.loop or len(residual) == 3 or min(map(abs, residual.tolist())) > 1e-6:
        return np.arange(len(residual))
    measured = candidate.loop.measured
    return telling_axes(np.array([residual, type(measured).Logmap(measured)]))


def _metres(candidate: Candidate, residual: Matrix) -> float:
    return math.hypot(*residual[TRANSLATION[len(residual)]].tolist()) if candidate.loop else 0.0


def _is_narrow(candidate: Candidate, densities: Densities) -> bool:
    return bool(densities.chi2[0] <= NARROW * chi2_quantile(FITS, candidate.kind[1]))
