from dataclasses import replace

import gtsam
import numpy as np
import pytest
from mapping.robot import LAP, Run, flat, loop, odometry, stamp, truth

from risam_ros.mapping import Fault, Status, Transform
from risam_ros.mapping.building import frames
from risam_ros.mapping.model.geometry import from_gtsam, separation, to_pose3

A, B = 21, LAP + 12
CAMERA = gtsam.Pose3(gtsam.Rot3.RzRyRx(-np.pi / 2, 0, -np.pi / 2), [0.1, 0, 0])


def panning(index):
    return to_pose3(flat(0.5, 0, 0.01 * index))


def moved_once(index):
    return panning(100 * (index >= 100))


def seen_by(mount):
    ends = (truth(index).compose(mount(index)).compose(CAMERA) for index in (A, B))
    return replace(loop(A, B), pose=from_gtsam(gtsam.Pose3.between(*ends)), frame="camera")


def link(mount, index, **fields):
    return replace(Transform("base_link", "head", from_gtsam(mount(index)), stamp(index)), **fields)


def play(mount, links, count=LAP + 40, **fields):
    """`links` are sent after the odometry message whose number they are filed under, and after the loop."""
    run = Run([Transform("head", "camera", from_gtsam(CAMERA), is_static=True)])
    for index, message in enumerate(odometry(count, drift=0, **fields)):
        run.feed([message], [seen_by(mount)] * (index == B), [links[index]] if index in links else [])
    return run


def misfit(run):
    snapshot = run.mapper.snapshot()
    edge, poses = (
        next(e for e in snapshot.edges if e.loop_id == 0),
        [to_pose3(k.dead_reckoned) for k in snapshot.keyframes],
    )
    return sum(separation(edge.pose, from_gtsam(poses[edge.from_id].between(poses[edge.to_id]))))


@pytest.mark.parametrize(
    ("mount", "links"),
    [
        (panning, {n + 3: link(panning, n) for n in range(0, LAP + 40, 5)}),
        (panning, {n: link(panning, n) for n in range(0, LAP + 40, 45)}),
        (panning, {n + 30 * (n in (20, 25)) + 1: link(panning, n) for n in range(0, LAP + 40, 5) if n not in (50, 55)}),
        (lambda index: panning(100), {n: link(moved_once, n, is_static=True) for n in (0, 100)}),
        (moved_once, {n: link(moved_once, n, stamp_ns=0) for n in (0, 100)}),
    ],
    ids=["slower and later than the odometry", "every 4.5 s", "out of order", "static, sent again", "with no stamps"],
)
def test_each_end_of_a_loop_takes_the_mount_as_it_was_then(mount, links):
    assert misfit(play(mount, links)) < 3e-3


def test_a_loop_does_not_wait_for_ever_for_a_mount_that_has_stopped_sending():
    links = {n: link(panning, n) for n in range(B)}
    assert play(panning, links, B + 5).verdicts == [Status.WAITING]
    assert misfit(play(panning, links)) < 0.02


@pytest.mark.parametrize("mount", [panning, lambda index: panning(0)], ids=["moving", "at rest"])
def test_a_link_that_has_died_is_named_and_not_held(mount):
    run = play(mount, {n: link(mount, n) for n in range(100)})
    assert run.verdicts == [Status.REFUSED]
    assert "base_link -> head went silent at 1009.900 s" in run.said(Fault.LOOP_REFUSED)[0]


def test_a_link_that_came_once_is_taken_for_static_with_a_warning():
    run = play(lambda index: panning(0), {0: link(panning, 0)})
    assert misfit(run) < 3e-3 and "base_link -> head came only once" in run.said(Fault.TF)[0]


def test_a_late_sample_is_inserted_and_a_gap_beyond_tf2s_cache_is_not_bridged():
    tree = frames.FrameTree()
    for index in (1, 2, 4, 5, 3, 200):
        tree.add(link(lambda index: panning(50 * (index in (3, 200))), index))
    head = tree.mount("base_link", "head", ())
    yaws = [head.at(stamp(index)).rotation().yaw() for index in (2, 2.5, 3, 4.5)]
    assert yaws == pytest.approx([0, 0.25, 0.5, 0]) and head.at(stamp(100)) is None


def test_a_link_at_rest_takes_no_more_memory_as_time_goes_on():
    tree = frames.FrameTree()
    for index in range(1, 2000):
        tree.add(link(lambda index: panning(0), index))
    head = tree.mount("base_link", "head", ())
    assert len(head.links[0]) < 100 and head.at(stamp(500)).equals(panning(0), 1e-9)


def test_a_loop_from_before_a_moving_mount_was_heard_is_refused():
    run = play(panning, {n: link(panning, n) for n in range(100, LAP + 40)})
    assert run.verdicts == [Status.REFUSED] and "its sensor moves" in run.said(Fault.LOOP_REFUSED)[0]


def test_only_links_that_no_measurement_uses_are_forgotten(monkeypatch):
    monkeypatch.setattr(frames, "MOST_SPARE_POSES", 60)
    tree = frames.FrameTree()
    for index in range(1, 400):
        for child in ("head", "wheel"):
            tree.add(link(panning, index, child=child))
        head = tree.mount("base_link", "head", ())
    assert head.at(stamp(5)).equals(panning(5), 1e-9)
    assert tree.mount("base_link", "wheel", ()).at(stamp(5)) is None


def test_poses_that_name_no_body_are_of_base_link_if_tf_has_it_and_else_of_the_loops_frame():
    run = play(lambda index: panning(0), {0: link(panning, 0)}, body_frame="")
    assert misfit(run) < 3e-3 and "assuming 'base_link'" in run.said(Fault.FRAME)[0]
    run = Run(odometry(drift=0, body_frame=""), [replace(loop(A, B), frame="camera")])
    assert misfit(run) < 3e-3 and "assuming 'camera'" in run.said(Fault.FRAME)[0]
