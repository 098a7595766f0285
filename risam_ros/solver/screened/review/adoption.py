"""Carries the end of a review over to the map, the verdicts and the model."""

import math
from collections.abc import Iterator
from dataclasses import replace

import gtsam
import numpy as np

from risam_ros.solver.compat import extract
from risam_ros.solver.results import Reason
from risam_ros.solver.screened.screening.candidate import Candidate
from risam_ros.solver.screened.screening.ledger import Ledger
from risam_ros.solver.screened.smoothing import lie
from risam_ros.solver.screened.smoothing.noise import Scales

from .graph import Graph, Point
from .state import State

_NOTABLE = math.log(1.25)
"""A scale or a weight that changes by less is not worth a new tree."""


def adopt(ledger: Ledger, state: State) -> Iterator[None]:
    graph, smoother, before = state.graph, ledger.smoother, ledger.model
    records = {g.kind: replace(state.errors(g), record=state.events_of(g).record) for g in graph.groups}
    ledger.model = replace(state.model, kinds=state.model.kinds | records)
    evidence = np.concatenate([densities.evidence for densities in state.densities])
    chi2 = np.concatenate([densities.chi2 for densities in state.densities]).tolist()
    inside: list[tuple[Candidate, float]] = []
    admitted: list[Candidate] = []
    evicted: list[Candidate] = []
    # A weight rests on the probes, so it is never left far below what the plain residual calls for.
    weights = np.maximum(state.weights, state.is_in / np.maximum(state.misfits() / graph.dim, 1) ** 2).tolist()
    for candidate, weight, own_chi2 in zip(graph.judged, weights, chi2, strict=True):
        candidate.chi2 = own_chi2 * ledger.variance(candidate)
        if weight:
            inside.append((candidate, ledger.map_weight(candidate, weight)))
        if bool(weight) != (candidate.id in ledger.accepted):
            (admitted if weight else evicted).append(candidate)
    has_slipped = before.slips != state.model.slips
    is_mended = state.steady is not ledger.steady or ledger.steady.has_loop_errors
    if admitted or evicted or has_slipped or is_mended or _is_reweighted(ledger, inside):
        for candidate in admitted:
            ledger.withdraw(candidate)
        for candidate, weight in inside:
            candidate.weight = weight
            ledger.rescale(candidate)
        yield
        _reweigh_odometry(ledger, state)
        if is_mended:
            ledger.mend(state.steady)
            ledger.restate(admitted)
        point = graph.retract(state.linearization.point, state.posterior.step)
        add, remove = [candidate.weighted() for candidate, _ in inside], [candidate.id for candidate in evicted]
        smoother.remodel(add, remove, lambda values: _move(graph, point, values))
        ledger.forget(evicted)
        for candidate in admitted:
            ledger.accept(candidate, Reason.CONFIRMED)
        for candidate in evicted:
            ledger.park(candidate, Reason.OUTWEIGHED)
        yield from smoother.converge([])
    for candidate, odds in zip(graph.judged, evidence.tolist(), strict=True):
        if candidate.id in ledger.parked and odds < 0 and ledger.verdicts[candidate.id].reason is Reason.UNCONFIRMED:
            ledger.park(candidate, Reason.INCONSISTENT)


def _is_reweighted(ledger: Ledger, inside: list[tuple[Candidate, float]]) -> bool:
    ratios = {weight / candidate.weight for candidate, weight in inside}
    ratios.update((ledger.model.odometry[1:] / ledger.smoother.odometry.scales).tolist())
    for kind, scales in {(candidate.kind, candidate.scales) for candidate, _ in inside if candidate.is_assumed}:
        ratios.update((ledger.model.errors(kind).scales[1:] / scales).tolist())
    return any(abs(math.log(ratio)) > _NOTABLE for ratio in ratios)


def _reweigh_odometry(ledger: Ledger, state: State) -> None:
    slipping, odometry = state.scene.slipping, ledger.smoother.odometry
    for edges in state.graph.edges:
        edges.chain.slack = {step: slack for step, slack in edges.chain.slack.items() if step <= edges.nodes[0]}
    for slip in state.loosened():
        for step, slack in slipping.step_slack(slip):
            slip.chain.slack[step] = slip.chain.slack.get(step, 0) + slack / max(ledger.drift_variance, 1)
    odometry.rescale(Scales(*state.model.odometry[1:].tolist()))
    ledger.smoother.real_drift_share = min(ledger.drift_variance, 1.0)


def _move(graph: Graph, point: Point, values: gtsam.Values) -> None:
    """Put each of `values` where the review's map has it. The tree has nodes that the review lacks."""
    moved = extract(point.others, [key for key in point.others.keys() if values.exists(key)])  # noqa: SIM118
    poses = {key: point.poses[place] for key, place in graph.index.items() if values.exists(key)}
    for edges in graph.edges:
        chain, first, last = edges.chain, int(edges.nodes[0]), int(edges.nodes[-1])
        if not (missing := [node for node in edges.skeleton.nodes[1:] if chain.keys[node] not in poses]):
            continue
        nodes = point.poses[[graph.index[key] for key in edges.keys]]
        every = nodes[-1] @ lie.inverse(chain.reckoned[last]) @ chain.reckoned[last : max(missing[-1], last) + 1]
        if len(edges):
            every = np.r_[
                edges.skeleton.interpolated(edges.nodes[:-1], edges.nodes[1:], nodes[:-1], nodes[1:])[:-1], every
            ]
        poses.update((chain.keys[node], every[node - first - bool(len(edges))]) for node in missing)
    for key, pose in poses.items():
        lie.insert(moved, key, lie.to_pose(pose))
    values.update(moved)
