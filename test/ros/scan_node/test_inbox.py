import pytest

from risam_ros.ros.scan_node import inbox


@pytest.mark.parametrize(("may_skip", "expected"), [(True, ["odometry", 2]), (False, [0, "odometry", 1, 2])])
def test_scans_that_waited_too_long_are_skipped_but_never_the_last_nor_anything_else(may_skip, expected, monkeypatch):
    monkeypatch.setattr(inbox, "_LONGEST_WAIT_S", -1.0)
    waiting, taken = inbox.Inbox(may_skip), []
    waiting.put_scan(0)
    waiting.put("odometry")
    waiting.put_scan(1)
    waiting.put_scan(2)
    while (item := waiting.get(0)) is not None:
        waiting.taken += item != "odometry"
        taken.append(getattr(item, "message", item))
    assert taken == expected and (waiting.backlog, waiting.dropped) == (0, 4 - len(expected))
