"""One explanation of a review's graph: verdicts, weights and a model, with the map that follows from them."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.screened.model.errors import Densities, Errors, Innovations
from risam_ros.solver.screened.model.model import STATED, Model, Stretch
from risam_ros.solver.screened.model.record import Record, leap_margin
from risam_ros.solver.screened.model.steadiness import Steadiness

from .edges import summed
from .graph import Graph, Group, Linearization
from .posterior import PROBES, Posterior, block_diagonal, outer_mean
from .runs import Events, Neighbours
from .slips import Slipping
from .streaks import streaks

Mask = NDArray[np.bool_]
_LINEAR_RAD, _LONGEST_STEP_RAD = 0.005, 1.0
"""A step that turns no pose by more than the first needs no new linearisation. None is longer than the second."""
_MOST_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class Scene:
    """What all explanations of one review share."""

    graph: Graph
    slipping: Slipping
    neighbours: Neighbours | None
    is_fixed: Mask
    """For each judged measurement: whether it has to stay in."""
    is_bridge: Mask
    """Whether it alone ties a piece to the map. Then it gives way to a rival, but has nothing to be tested against."""


@dataclass(frozen=True, eq=False)
class State:
    scene: Scene
    linearization: Linearization
    model: Model
    weights: Matrix
    """For each judged measurement. It is 0 for one that is out."""

    @property
    def graph(self) -> Graph:
        return self.scene.graph

    @property
    def steady(self) -> Steadiness:
        return self.linearization.point.steady

    @property
    def is_in(self) -> Mask:
        return self.weights > 0

    def errors(self, group: Group) -> Errors:
        return self.model.errors(group.kind)

    def noise(self, group: Group) -> Matrix:
        return summed(group.parts, self.errors(group).scales) + group.free

    @cached_property
    def roots(self) -> list[Matrix]:
        """The whitening of each edge, and then of each member of each group at full weight."""
        edges = summed(self.graph.edge_parts, self.model.odometry)
        edges = edges + self.scene.slipping.slack(self.model.slips) if self.model.slips else edges
        return [_whitening(each) for each in (edges, *map(self.noise, self.graph.groups))]

    @cached_property
    def posterior(self) -> Posterior:
        graph, (edges, *groups), (_, jacobian, residual) = self.graph, self.roots, self.linearization
        judged = [
            root * self.weights[g.members, None, None] ** 0.5 for root, g in zip(groups, graph.groups, strict=True)
        ]
        rest = np.ones(len(residual) - (graph.groups[-1].rows if graph.groups else graph.edge_rows).stop)
        rest[np.flatnonzero(graph.others.is_motion)] = 1 / self.model.odometry[STATED]
        return Posterior(block_diagonal([edges, *judged, rest[:, None, None]]), jacobian, residual)

    @cached_property
    def events(self) -> Events | None:
        """Of the loops, which are the first group."""
        if not self.scene.neighbours:
            return None
        group = self.graph.groups[0]
        return self.scene.neighbours.events(
            self.is_in[group.members], self.model.odometry, self.errors(group).scales, self.densities[0].false
        )

    def events_of(self, group: Group) -> Events:
        return self._false[self.graph.groups.index(group)][0]

    def if_false(self, group: Group) -> Matrix:
        """Each member's log density if it is false. For a loop, that is if it is alone."""
        return self._false[self.graph.groups.index(group)][1]

    @cached_property
    def _false(self) -> list[tuple[Events, Matrix]]:
        return [
            (self.events, densities.false)
            if self.events and group is self.graph.groups[0]
            else streaks(self.is_in[group.members], each.residuals, each.noise, densities.false)
            for group, each, densities in zip(self.graph.groups, self.innovations, self.densities, strict=True)
        ]

    def record_of(self, group: Group, counts: Mask) -> Record:
        """Of those among all the judged measurements that count."""
        events, own = self.events_of(group), counts[group.members]
        own = (
            own if events is self.events else own & events.is_leader
        )  # A streak is as likely as one false measurement.
        return Record.of(events.numbers[own], self.is_in[group.members][own], events.places[own])

    def prior_odds(self, group: Group) -> Matrix:
        """The log odds that each member is true, given the verdicts on the others."""
        events = self.events_of(group)
        sizes, places = np.unique(events.sizes, return_inverse=True)
        as_event = np.array([events.record.event_odds(size) for size in sizes.tolist()])[places]
        drift = self.innovations[self.graph.groups.index(group)].drift.diagonal(0, 1, 2)[:, ~group.is_angle].max(axis=1)
        as_event -= (events.sizes == 1) * leap_margin(drift, group.spreads)
        return np.where(events.is_beside_accepted, events.record.follower_odds, as_event)

    @cached_property
    def innovations(self) -> list[Innovations]:
        """For each group, as the probes have them."""
        return [self._innovations(*pair) for pair in zip(self.graph.groups, self.roots[1:], strict=True)]

    @cached_property
    def densities(self) -> list[Densities]:
        return [self.errors(g).densities(each) for g, each in zip(self.graph.groups, self.innovations, strict=True)]

    def misfits(self) -> Matrix:
        """Each judged measurement's chi-square against its own noise alone, at the linearisation point."""
        chi2 = [np.empty(0)]
        for group, root in zip(self.graph.groups, self.roots[1:], strict=True):
            chi2.append(np.square(root @ self.linearization.residual[group.rows].reshape(-1, group.dim, 1)).sum((1, 2)))
        return np.concatenate(chi2)

    @property
    def is_linear(self) -> bool:
        return self.graph.largest_turn(self.posterior.step) < _LINEAR_RAD

    def stepped(self) -> State:
        step = self.posterior.step
        step = step * min(1.0, _LONGEST_STEP_RAD / (self.graph.largest_turn(step) + 1e-300))
        state = replace(self, linearization=self.graph.linearize(self.graph.retract(self.linearization.point, step)))
        state.__dict__["roots"] = self.roots
        return state

    def reweighted(self, weights: Matrix) -> State:
        state = replace(self, weights=weights)
        state.__dict__["roots"] = self.roots
        return state

    def with_steady(self, steady: Steadiness) -> State:
        return replace(self, linearization=self.graph.linearize(self.linearization.point._replace(steady=steady)))

    def without_slips(self) -> State:
        """But for those that are folded."""
        folded = tuple(slip for slip in self.model.slips if not self.scene.slipping.is_open(slip))
        return self if folded == self.model.slips else replace(self, model=replace(self.model, slips=folded))

    def converged(self) -> Generator[None, None, State]:
        state = self
        for _ in range(_MOST_ITERATIONS):
            yield
            if state.is_linear:
                break
            state = state.stepped()
        return state

    def loosened(self) -> list[Stretch]:
        """The slips on this review's edges that the map has to allow for."""
        slipping, residuals = self.scene.slipping, self.posterior.raw_residual[self.graph.edge_rows]
        slips, residuals = filter(slipping.is_open, self.model.slips), residuals.reshape(-1, len(self.graph.axes))
        return [slip for slip in slips if slipping.is_gross(slip, residuals, self.model.odometry)]

    def poses(self) -> Matrix:
        return self.graph.retract(self.linearization.point, self.posterior.step).poses

    def log_likelihood(self) -> float:
        """Of all that has weight, as Gaussians, with the map integrated out."""
        diagonal = self.posterior.whiten.diagonal()
        return self.posterior.log_likelihood() + float(np.log(diagonal[diagonal > 0] / math.sqrt(math.tau)).sum())

    def _innovations(self, group: Group, root: Matrix) -> Innovations:
        posterior, shape, weights = self.posterior, (-1, group.dim, PROBES), self.weights[group.members]
        residuals, inside = posterior.raw_residual[group.rows].reshape(-1, group.dim).copy(), np.flatnonzero(weights)
        errors, left = (each[group.rows].reshape(shape) for each in posterior.probes)
        drift, noise = outer_mean(errors), self.noise(group)
        # The map has moved towards a measurement that is in. Along each axis, undo that by its leverage.
        whiten = root[inside] * weights[inside, None, None] ** 0.5
        redundancy, axes = np.linalg.eigh(outer_mean(left[inside]))
        to_axes = axes.swapaxes(1, 2) @ whiten
        leverage = np.square(to_axes @ errors[inside]).mean(axis=2)
        ratios = leverage / redundancy.clip(1e-12)
        from_axes = noise[inside] @ to_axes.swapaxes(1, 2) / weights[inside, None, None]
        drift[inside] = from_axes * ratios[:, None] @ from_axes.swapaxes(1, 2)
        residuals[inside] = (from_axes * (1 + ratios[:, None]) @ (to_axes @ residuals[inside, :, None]))[:, :, 0]
        return Innovations(residuals, drift, noise, group.spreads, group.is_angle)


def _whitening(covariances: Matrix) -> Matrix:
    return np.tril(np.linalg.inv(np.linalg.cholesky(covariances)))
