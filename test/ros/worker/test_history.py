import pickle
from contextlib import closing

import pytest
from mapping.robot import odometry, true_loops

from risam_ros.mapping import Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.journal.database import Journal
from risam_ros.mapping.journal.record_text import encode
from risam_ros.mapping.model.records import NewMap, SolverRecord
from risam_ros.ros.worker.history import History


@pytest.mark.parametrize("full_disk", [range(0), range(2000), range(20, 60), range(90, 999), range(300, 999)], ids=str)
def test_a_new_worker_is_told_the_whole_latest_map_whenever_the_journal_was_behind(tmp_path, full_disk):
    builder, unwritten, expected = GraphBuilder(Settings(keyframe_distance=0.0)), [], []
    with closing(Journal(tmp_path / "map.db")) as journal:
        history = History(journal.latest_map)
        for turn, item in enumerate(odometry(100) + odometry(700) + true_loops()):
            builder.add(item)
            records = builder.take().records
            unwritten += records
            if turn not in full_disk:
                journal.append(unwritten)
                unwritten = []
            batch = [record for record in records if isinstance(record, SolverRecord)]
            history.add(batch, pickle.dumps(batch), None if unwritten else journal.latest_map)
            for record in batch:
                expected = [encode(record)] if isinstance(record, NewMap) else [*expected, encode(record)]
        assert '"number":2' in expected[0][1] and history.size == len(expected)
        assert [encode(record) for record in history.past()] == expected
