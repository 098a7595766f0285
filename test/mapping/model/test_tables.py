from dataclasses import astuple

import numpy as np
import pytest
from mapping.robot import Run, edges, false_loops, loop_edge, odometry, true_loops

from risam_ros.formats import save_map


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("keyed", [False, True])
def test_a_compact_snapshot_reads_and_saves_as_a_plain_one_and_stays_as_it_was(tmp_path, planar, keyed):
    def key(index):
        return 2**64 - 200 + index

    first = [*edges(60, key), loop_edge(1, 52, key)] if keyed else odometry(300) + true_loops()[:3] + false_loops()[:1]
    run = Run(first, planar=planar)
    plain, compact = run.mapper.snapshot(), run.mapper.snapshot(compact=True)
    run.feed(edges(150, key) if keyed else odometry(900)[300:])
    assert type(plain.keyframes) is type(plain.edges) is tuple
    assert compact.keyframes[:] == plain.keyframes and compact.keyframes[-1] == plain.keyframes[-1]
    np.testing.assert_equal([astuple(edge) for edge in compact.edges], [astuple(edge) for edge in plain.edges])
    for a, b in zip(save_map(tmp_path / "plain", plain), save_map(tmp_path / "compact", compact), strict=True):
        assert a.read_bytes() == b.read_bytes()
