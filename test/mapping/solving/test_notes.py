"""How a solver's doubts and notes reach the user, whatever made the solver raise them."""

import pytest
from mapping.robot import Run, false_loops, odometry, true_loops

from risam_ros import Concern, Doubt, LearntNoise, Note, RiSAM, Slip
from risam_ros.mapping import Fault
from risam_ros.mapping.model.notices import named_ids

LEARNT = LearntNoise((0.5, 0.5, None), (None,) * 3, False)


def rejected_as(kind):
    return lambda risam: [kind(Concern.NOISE, "these were rejected", tuple(ids))] if (ids := risam.outliers()) else []


def mixed_loops():
    """Those with ids 1, 4 and 5 are false."""
    true, false = true_loops(), false_loops()
    return [true[0], false[0], *true[1:3], *false[1:], *true[3:]]


@pytest.fixture(autouse=True)
def quiet_solver(monkeypatch):
    for name in ("doubts", "notes", "slips"):
        monkeypatch.setattr(RiSAM, name, lambda risam: [])


@pytest.mark.parametrize(
    ("ids", "text"),
    [
        ([7], "id 7"),
        ([7, 8], "ids 7, 8"),
        ([270, 271, 272, 280, 290, 291, 294, 295, 296, 297], "ids 270 to 272, 280, 290, 291, 294 to 297"),
        (range(0, 120, 2), f"ids {', '.join(map(str, range(0, 100, 2)))} and 10 later ones"),
    ],
)
def test_a_range_of_ids_holds_only_those_that_are_meant(ids, text):
    assert named_ids(ids) == text


def test_a_note_is_told_once_names_its_loops_and_does_not_doubt_the_map(monkeypatch):
    monkeypatch.setattr(RiSAM, "notes", rejected_as(Note))
    run = Run(odometry(), mixed_loops())
    snapshot = run.mapper.snapshot()
    [note], [told] = snapshot.notes, [notice for notice in run.notices if notice.fault is Fault.NOTE]
    assert (str(note), note.ids) == ("these were rejected (ids 1, 4, 5) [note]", (1, 4, 5))
    assert told.expected and told.ids and snapshot.doubts == ()
    monkeypatch.setattr(RiSAM, "notes", lambda risam: [])
    later = run.mapper.override(0, True).notices
    assert [notice for notice in later if notice.fault is not Fault.LEARNT] == run.said(Fault.DOUBT) == []


def test_two_doubts_of_one_concern_are_both_told_with_their_loops(monkeypatch):
    monkeypatch.setattr(RiSAM, "doubts", lambda risam: [*rejected_as(Doubt)(risam), Doubt(Concern.NOISE, "more")])
    run = Run(odometry(), mixed_loops())
    assert [doubt.ids for doubt in run.mapper.snapshot().doubts] == [(1, 4, 5), ()]
    assert len({notice.cause for notice in run.notices if "in doubt" in notice.text}) == 2


def test_learnt_noise_is_offered_after_a_slip_but_not_while_the_map_is_in_doubt(monkeypatch):
    monkeypatch.setattr(RiSAM, "learnt_noise", lambda risam: LEARNT if risam.outliers() else None)
    monkeypatch.setattr(RiSAM, "doubts", rejected_as(Doubt))
    run = Run(odometry(), mixed_loops())
    assert run.said(Fault.DOUBT) and run.said(Fault.LEARNT) == []
    monkeypatch.setattr(RiSAM, "doubts", lambda risam: [])
    monkeypatch.setattr(RiSAM, "slips", lambda risam: [Slip(3, 5, 1.0, 0.0)])
    assert [notice.fault for notice in run.mapper.override(0, True).notices].count(Fault.LEARNT) == 1
