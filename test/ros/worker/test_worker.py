from multiprocessing import Pipe

from mapping.robot import odometry

from risam_ros.mapping import Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.solving import estimator
from risam_ros.ros.worker.history import Past
from risam_ros.ros.worker.protocol import Start
from risam_ros.ros.worker.worker import Worker


def test_a_long_path_gives_way_to_messages_that_wait_but_not_for_ever(monkeypatch):
    monkeypatch.setattr(estimator, "_READ_AT_ONCE", 10)
    builder = GraphBuilder(Settings())
    for message in odometry(100):
        builder.add(message)
    ours, theirs = Pipe()
    with ours, theirs:
        worker = Worker(theirs, Start(50.0, 0.0, frozenset(), Past(None, [])))
        worker.estimator.extend(builder.take().records[1:])
        worker.estimator.work()
        assert len(worker._outline().poses) == 25
        ours.send([])
        assert [worker._outline() is None for _ in range(5)] == [True, True, True, False, True]
