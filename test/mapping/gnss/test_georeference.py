import math
import re
from dataclasses import replace

import numpy as np
import pymap3d
import pytest
from mapping import kitti
from mapping.robot import Run

from risam_ros.mapping import Fault, Mapper, Settings, Status, Transform
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.gnss.georeference import WAITS_FOR_FIXES

SHORT = 60
both_dimensions = pytest.mark.parametrize("planar", [True, False], ids=["planar", "3d"])


def drive(fixes, count=SHORT, heading=0.0, **settings):
    return Run(kitti.in_time_order(kitti.odometry(count, heading=heading), fixes), **settings)


def truth_of(run):
    return kitti.TRACK[[kitti.STAMPS.index(keyframe.stamp_ns) for keyframe in run.keyframes]]


def off_track(run, planar=False):
    """The farthest that a keyframe is from where it really was, east, north and up of the start."""
    return np.linalg.norm((run.poses[:, :3] - truth_of(run))[:, : 2 if planar else 3], axis=1).max()


def having(status, run):
    return {number for number, verdict in enumerate(run.verdicts) if verdict is status}


def test_with_a_fifth_of_the_fixes_jumping_the_path_stays_within_a_metre_of_the_one_from_clean_fixes():
    jumps = kitti.multipath(seed=1, first=3)
    clean, dirty = (drive(kitti.fixes(jumps=j), None) for j in (None, jumps))
    apart = np.linalg.norm(dirty.poses[:, :3] - clean.poses[:, :3], axis=1).max()
    alone = np.linalg.norm([k.dead_reckoned[:3] for k in dirty.keyframes][-1] - clean.poses[-1, :3])
    rejected = having(Status.REJECTED, dirty)
    assert apart < 1.0
    assert off_track(dirty) < 1.0
    assert alone > 10
    assert not jumps.keys() & having(Status.ACCEPTED, dirty)
    assert len(rejected - jumps.keys()) <= 2


@both_dimensions
@pytest.mark.parametrize("heading", [1.0, -2.1])
def test_the_map_turns_to_east_north_up_whichever_way_the_odometry_faces(planar, heading):
    run = drive(kitti.fixes(SHORT), heading=heading, planar=planar)
    assert off_track(run, planar) < 0.5
    [datum] = [text for text in run.said(Fault.FRAME) if "latitude" in text]
    assert "latitude 49.011" in datum and "longitude 8.416" in datum


@both_dimensions
def test_the_antenna_is_where_tf_puts_it(planar):
    antenna = (-2.0, 1.5, 2.5)
    mount = Transform("base_link", "gnss", (*antenna, 0.0, 0.0, 0.0, 1.0))
    fixes = kitti.fixes(SHORT, antenna=antenna, frame="gnss")
    run = Run(
        [mount],
        kitti.in_time_order(kitti.odometry(SHORT, heading=kitti.TRUTH[0].rotation().yaw()), fixes),
        planar=planar,
    )
    assert off_track(run, planar) < 0.5
    assert off_track(drive(fixes, planar=planar), planar) > 2


def test_fixes_wait_until_they_show_the_heading_and_leave_the_map_alone_meanwhile():
    run = drive(kitti.fixes(5), 5)
    assert {status.reason for status in run.mapper.snapshot().loops} == {WAITS_FOR_FIXES}
    assert np.allclose(run.poses, [keyframe.dead_reckoned for keyframe in run.keyframes], atol=1e-6)


def test_a_small_jump_after_a_gap_is_judged_between_its_neighbours():
    fixes = kitti.fixes(SHORT, {36: np.array([4.0, -3.0, 0.0])})
    run = drive(fixes[:32] + fixes[36:], planar=True)
    assert having(Status.REJECTED, run) == {32}
    assert off_track(run, planar=True) < 0.5


def test_a_start_among_nothing_but_wild_fixes_is_recovered_from():
    rng = np.random.default_rng(0)
    fixes = kitti.fixes(SHORT, {index: rng.normal(0, 80, 3) for index in range(20)})
    fixes[0] = replace(fixes[0], latitude=0.0, longitude=0.0)
    run = drive(fixes)
    assert having(Status.REJECTED, run) == set(range(20))
    assert np.ptp((run.poses[:, :3] - truth_of(run))[20:], axis=0).max() < 0.5


@both_dimensions
def test_fixes_put_the_segment_after_an_odometry_reset_in_its_place(planar):
    odometry = kitti.odometry(30) + kitti.odometry(SHORT, first=30, heading=2.0)
    run = Run(kitti.in_time_order(odometry, kitti.fixes(SHORT)), planar=planar)
    assert run.segments == 2
    assert off_track(run, planar) < 0.5


@pytest.mark.parametrize("covariance", [None, np.zeros((3, 3)), np.full((3, 3), math.nan), -np.eye(3)])
def test_an_unusable_covariance_gets_the_default_and_one_notice(covariance):
    jumps = {20: np.array([30.0, 0, 0])}
    run = drive(kitti.fixes(40, jumps, covariance=covariance), 40, planar=True)
    assert having(Status.REJECTED, run) == {20}
    assert len([text for text in run.said(Fault.COVARIANCE) if "fix" in text]) == 1


@pytest.mark.parametrize("missing", [range(SHORT), range(20), range(20, SHORT)], ids=["always", "at first", "later"])
def test_a_fix_without_altitude_still_counts(missing):
    fixes = [replace(fix, altitude=math.nan) if i in missing else fix for i, fix in enumerate(kitti.fixes(SHORT))]
    run = drive(fixes)
    assert not having(Status.REJECTED, run)
    assert off_track(run, planar=True) < 0.5
    assert np.abs(run.poses[:, 2]).max() < 20


def test_the_antimeridian_is_no_obstacle():
    fixes = kitti.fixes(SHORT, origin=(-16.8, 179.9998, 20.0))
    assert fixes[0].longitude > 0 > fixes[20].longitude
    assert off_track(drive(fixes)) < 0.5


@pytest.mark.parametrize(
    "flaw", [{"has_fix": False}, {"latitude": math.nan}, {"latitude": 91.0}, {"altitude": math.inf}], ids=str
)
def test_a_fix_that_is_no_position_is_refused(flaw):
    run = drive([replace(kitti.fixes(2)[1], **flaw)], 3)
    assert run.verdicts == [Status.REFUSED]


def test_the_announced_datum_converts_the_path_to_latitude_and_longitude():
    fixes = kitti.fixes(SHORT)
    run = drive(fixes[10:], heading=1.0)
    [text] = [text for text in run.said(Fault.FRAME) if "latitude" in text]
    x, y, z, *origin = map(float, re.findall(r"-?\d+\.\d+", text))
    expected = pymap3d.geodetic2enu(fixes[-1].latitude, fixes[-1].longitude, fixes[-1].altitude, *origin)
    assert math.dist(run.poses[-1, :3] - (x, y, z), expected) < 0.5


def test_a_journal_replays_to_the_same_georeferenced_map():
    messages = kitti.in_time_order(kitti.odometry(40), kitti.fixes(40, kitti.multipath(40, first=2)))
    builder = GraphBuilder(Settings())
    for message in messages:
        builder.add(message)
    replayed = Mapper.from_records(builder.take().records).snapshot()
    assert np.allclose([keyframe.pose for keyframe in replayed.keyframes], Run(messages).poses, atol=1e-9)
