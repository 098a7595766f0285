"""A slip of the odometry is mended and told with its time, and a look-alike place cannot pass for one."""

import math
import re

import pytest
from mapping.robot import Run, loop, odometry
from mapping.solving.tour import LAP, STEP_M, Tour, stamp

from risam_ros.mapping import Fault


def assert_mended(tour, loops, first, end, cause, amount):
    run = Run(tour.stream(loops))
    snapshot = run.mapper.snapshot()
    assert len(snapshot.slips) == 1
    [slip], [text] = snapshot.slips, run.said(Fault.SLIP)
    assert stamp(first - 3) <= slip.from_stamp_ns < slip.to_stamp_ns <= stamp(end + 3)
    assert f"between {slip.from_stamp_ns / 1e9:.3f} s and {slip.to_stamp_ns / 1e9:.3f} s" in text
    assert float(re.search(cause, text)[1]) == pytest.approx(amount, rel=0.1)
    assert [doubt.fault for doubt in snapshot.doubts] == [Fault.SLIP]
    assert tour.misjudged(snapshot) == (0, 0)
    assert tour.error(snapshot) < 0.5
    assert snapshot.learnt["odometry.translation_sigma"] < 0.04 and snapshot.learnt["odometry.rotation_sigma"] < 0.006


@pytest.mark.parametrize(
    ("first", "end", "flaw", "cause", "amount"),
    [
        (152, 168, {"scale": 0.1}, r"(\S+) m too little motion", 16 * STEP_M * 0.9),
        (152, 168, {"scale": 2}, r"(\S+) m too much motion", 16 * STEP_M),
        (146, 150, {"turn": 0.8}, r"wrong by (\S+) degrees", math.degrees(0.8)),
        (108, 122, {"scale": 0.3}, r"(\S+) m too little motion", 14 * STEP_M * 0.7),
    ],
    ids=["too little", "too much", "wrong turn", "milder"],
)
def test_a_slip_is_mended_and_told(first, end, flaw, cause, amount):
    tour = Tour(laps=2.2).slip(first, end, **flaw)
    assert_mended(tour, tour.true_loops(2, unseen=range(first, end)), first, end, cause, amount)


def test_a_drift_at_a_standstill_is_mended_and_told():
    first, end = LAP + 20, LAP + 220
    tour = Tour(laps=2.2, parked=end - first).slip(first, end, turn=1.2)
    assert_mended(tour, tour.true_loops(2), first, end, r"wrong by (\S+) degrees", math.degrees(1.2))


@pytest.mark.parametrize("mistaken_by", [LAP // 2, 7, 3], ids=["opposite side", "same side", "near"])
def test_a_look_alike_run_as_long_as_a_slips_stays_out(mistaken_by):
    tour, fooled = Tour(laps=2.2), range(158, 182)
    alike = [tour.loop(end - LAP - mistaken_by, end, seen_from=end - LAP) for end in fooled]
    snapshot = tour.mapped(tour.true_loops(2, unseen=fooled) + alike)
    assert (tour.misjudged(snapshot), snapshot.slips) == ((0, 0), ())
    assert tour.error(snapshot) < 0.15
    assert snapshot.doubts == ()
    assert ["24 loops that agree with each other were rejected" in note.text for note in snapshot.notes] == [True]


def test_a_doubt_is_told_once_with_its_loops_and_so_is_its_end():
    run = Run(odometry(250, drift=0.1), odometry(400, first=250, drift=0.1), [loop(100, 300)])
    [doubt] = run.mapper.snapshot().doubts
    assert "hangs on one loop" in doubt.text and doubt.text.endswith("(id 0)")
    assert run.said(Fault.DOUBT) == [doubt.text]
    run.feed([loop(130, 330), loop(160, 360)])
    assert run.mapper.snapshot().doubts == ()
    assert run.said(Fault.DOUBT)[1:] == ["later loops have settled the doubt (untested-link)"]
