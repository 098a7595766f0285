"""Noise that nobody stated is learnt from the loops, and so is whether the odometry knows gravity."""

import math
from contextlib import closing

import numpy as np
import pytest
from mapping.robot import Run
from mapping.solving.tour import LAP, Tour

from risam_ros.formats.parameters import read_parameters
from risam_ros.mapping import Fault, Mapper, Settings, read_journal
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.journal.database import Journal
from risam_ros.mapping.model.geometry import to_pose3
from risam_ros.mapping.model.settings import SPECS
from risam_ros.mapping.solving.estimator import Estimator

TRUE_SIGMAS = {
    "odometry.translation_sigma": 0.01,
    "odometry.rotation_sigma": 0.0005,
    "odometry.tilt_sigma": 0.0005,
    "loop.translation_sigma": 0.1,
    "loop.rotation_sigma": 0.01,
    "loop.tilt_sigma": 0.01,
}
DEFAULT_SIGMAS = {spec.attribute: spec.default for spec in SPECS if spec.name.endswith("_sigma") and spec.default}


@pytest.fixture(scope="module")
def precise():
    """A tour with far better odometry than is assumed, its loops that state no noise, and its run."""
    tour = Tour(drift=(0.01, 0.0005, 0.0005), loop_sigmas=(0.1, 0.01, 0.01))
    loops = tour.true_loops(stated=False) + tour.false_loops(10, stated=False)
    return tour, loops, Run(tour.stream(loops))


def test_assumed_noise_is_learnt_near_the_truth(precise):
    tour, _, run = precise
    snapshot = run.mapper.snapshot()
    assert (tour.misjudged(snapshot), snapshot.doubts) == ((0, 0), ())
    for name, sigma in TRUE_SIGMAS.items():
        assert sigma / 2 < snapshot.learnt[name] < sigma * 2, name


def test_sigmas_set_to_their_defaults_are_kept_and_learning_gives_the_better_map(precise):
    tour, loops, run = precise
    as_set = tour.mapped(loops, **DEFAULT_SIGMAS)
    assert as_set.learnt == {}
    assert tour.error(run.mapper.snapshot()) < 0.8 * tour.error(as_set)


def test_a_sigma_that_is_set_is_kept_while_the_others_are_learnt():
    tour = Tour(laps=1.6)
    snapshot = tour.mapped(tour.true_loops(), odometry_translation_sigma=0.5)
    assert {"odometry.rotation_sigma", "odometry.tilt_sigma"} <= snapshot.learnt.keys()
    assert not any(name.startswith(("odometry.translation", "loop.")) for name in snapshot.learnt)
    # Odometry that is said to be so loose gives way, and the loops close to far within their noise of 0.03 m.
    at = {keyframe.id: to_pose3(keyframe.pose) for keyframe in snapshot.keyframes}
    loops = [edge for edge in snapshot.edges if edge.loop_id is not None]
    assert max(at[edge.from_id].compose(to_pose3(edge.pose)).range(at[edge.to_id]) for edge in loops) < 0.003


def test_the_learnt_line_can_be_pasted_into_a_parameter_file(precise, tmp_path):
    tour, loops, run = precise
    line = run.said(Fault.LEARNT)[-1].removeprefix("learnt so far: ")
    (tmp_path / "learnt.yaml").write_text(f"risam:\n  ros__parameters: {line}\n")
    parameters = read_parameters(tmp_path / "learnt.yaml")
    assert parameters == run.mapper.snapshot().learnt
    mapper = Mapper(Settings.from_parameters(parameters))
    for item in tour.stream(loops):
        mapper.add(item)
    assert mapper.snapshot().learnt == {}
    assert tour.error(mapper.snapshot()) == pytest.approx(tour.error(run.mapper.snapshot()), rel=0.1)


@pytest.mark.parametrize(
    ("seed", "stated"),
    [(0, True), (0, False), (1, True), (1, False), (2, True)],
)
def test_from_false_loops_alone_nothing_is_learnt_and_none_gets_in(seed, stated):
    tour = Tour(seed, laps=2)
    snapshot = tour.mapped(tour.false_loops(30, stated))
    assert (len(snapshot.loops), tour.misjudged(snapshot), snapshot.learnt) == (30, (0, 0), {})


@pytest.mark.parametrize("verdict", [None, False])
@pytest.mark.parametrize("seed", range(2))
def test_what_was_learnt_from_a_false_loop_leaves_the_map_with_it(seed, verdict):
    tour = Tour(seed, laps=1.8)
    loops, false = tour.true_loops(), tour.loop(10, LAP - 10, seen_from=LAP - 12)
    stream = list(tour.stream([false, *loops]))
    after = next(index for index, item in enumerate(stream, 1) if item is false)
    run = Run(stream[:after])
    number = run.mapper.snapshot().loops[0].id
    run.mapper.override(number, True)
    forced = run.feed(stream[after:]).mapper.snapshot()
    run.mapper.override(number, verdict)
    snapshot, clean = run.mapper.snapshot(), tour.mapped(loops)
    sigmas = ("odometry.translation_sigma", "odometry.rotation_sigma")
    assert forced.slips and not snapshot.slips
    assert max(snapshot.learnt[name] / clean.learnt[name] for name in sigmas) <= 2
    assert tour.misjudged(snapshot) == (0, 0)


def test_a_journal_and_a_small_budget_give_the_same_map_and_noise(tmp_path):
    tour, settings = Tour(laps=1.3), {"odometry_gravity": "free", "loop_rotation_sigma": 0.005}
    loops, builder = tour.true_loops(stated=False) + tour.false_loops(5), GraphBuilder(Settings(**settings))
    live = tour.mapped(loops, **settings)
    assert "loop.translation_sigma" in live.learnt
    for item in tour.stream(loops):
        builder.add(item)
    records = builder.take().records
    with closing(Journal(tmp_path / "journal")) as journal:
        journal.append(records)
    hurried = Estimator(records[0])
    hurried.extend(records[1:])
    while hurried.backlog:
        hurried.work(0.0)
    for snapshot in (Mapper.from_records(read_journal(tmp_path / "journal")).snapshot(), hurried.snapshot()):
        assert (tuple(snapshot.keyframes), snapshot.learnt) == (live.keyframes, live.learnt)


def worst_tilt_degrees(snapshot):
    return max(math.degrees(2 * math.asin(np.hypot(*keyframe.pose[3:5]))) for keyframe in snapshot.keyframes)


@pytest.mark.parametrize(
    ("gravity", "decided", "is_level"), [("auto", "aligned", True), ("aligned", None, True), ("free", None, False)]
)
def test_odometry_that_knows_gravity_keeps_the_map_level_unless_it_is_declared_free(gravity, decided, is_level):
    tour = Tour(laps=1.7, drift=(0.02, 0.005, 0), loop_sigmas=(0.03, 0.01, 0.01))
    snapshot = tour.mapped(tour.true_loops(), odometry_gravity=gravity)
    assert (snapshot.learnt.get("odometry.gravity"), tour.misjudged(snapshot)) == (decided, (0, 0))
    assert (worst_tilt_degrees(snapshot) < 0.01) == is_level


def test_odometry_that_drifts_in_tilt_is_found_to_be_free():
    tour = Tour(laps=2, drift=(0.02, 0.005, 0.01), loop_sigmas=(0.03, 0.01, 0.01))
    snapshot = tour.mapped(tour.true_loops())
    assert (snapshot.learnt["odometry.gravity"], tour.misjudged(snapshot)) == ("free", (0, 0))
    assert 0.005 < snapshot.learnt["odometry.tilt_sigma"] < 0.02
