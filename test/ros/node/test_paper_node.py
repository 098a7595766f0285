"""A node with the paper's algorithm, whose solver is made to raise a note, and a doubt once three loops are out."""

import itertools
from dataclasses import replace

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from mapping.robot import GOOD_M, LAP, Run, false_loops, odometry, stamp, true_loops, worst_error
from ros.harness import Rig

from risam_ros.mapping import read_journal

SITE = """
import sys

if "worker" in " ".join(sys.orig_argv):
    from risam_ros import Concern, Doubt, LearntNoise, Note, RiSAM

    RiSAM.notes = lambda self: [Note(Concern.NOISE, "a remark", tuple(self.outliers()))] * bool(self.outliers())
    RiSAM.doubts = lambda self: [Doubt(Concern.NOISE, "a worry")] * (len(self.outliers()) > 2)
    RiSAM.learnt_noise = lambda self: LearntNoise((0.5, None, None), (None,) * 3, False)
"""


def test_the_papers_map_is_published_and_journalled_and_only_a_doubt_raises_the_level(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(SITE)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    *first, last = true_loops() + false_loops()
    parameters = {"odometry.reliable": True, "algorithm": "paper", "budget_ms": 1, "journal": tmp_path / "map.db"}
    with Rig(parameters) as rig:
        rig.play(odometry())
        rig.play(first)
        assert rig.diagnostics["notes"] == "a remark (ids 15, 16) [note]" and rig.diagnostics["doubts"] == ""
        assert rig.logged(r"INFO.*a remark.*\[note\]") and not rig.logged("WARN.*a remark")
        assert "translation_sigma" in rig.diagnostics["learnt"]
        standstill = (replace(odometry()[-1], stamp_ns=stamp(index)) for index in itertools.count(2 * LAP))
        rig.wait_for(
            lambda: rig.heard["diagnostics"][-1].status[0].level == DiagnosticStatus.OK,
            meanwhile=lambda: rig.send([next(standstill)]),
        )

        rig.play([last])
        assert "a worry" in rig.diagnostics["doubts"] and rig.diagnostics["learnt"] == "{}"
        offline = Run(odometry(), first, [last], algorithm="paper")
        np.testing.assert_allclose(rig.poses, offline.poses, atol=1e-6)
        assert worst_error(zip(rig.stamps, rig.poses[:, :3], strict=True)) < GOOD_M
        assert rig.lines["rejected"] == 3 and rig.transforms and rig.heard["odometry"]
    assert read_journal(tmp_path / "map.db")[0].algorithm == "paper"
