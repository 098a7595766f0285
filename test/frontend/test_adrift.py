import numpy as np

from risam_ros.frontend.adrift import Adrift
from risam_ros.frontend.scan import Cloud
from risam_ros.frontend.scan_map import ScanMap
from risam_ros.frontend.submap import Keyframe
from risam_ros.mapping import LoopStatus, Source, Status

STAMPS = np.array([1, 1002, 5000])
"""One from each of three runs."""


def third_run():
    """The second was never tied to the first."""
    cloud = Cloud(np.zeros((0, 3)), np.zeros((0, 3)))
    keyframes = {number: Keyframe(number, number, np.eye(4), cloud) for number in (1, 2, 1002, 1003)}
    return Adrift(ScanMap(True, 0.05, keyframes, poses={1: np.eye(4), 2: np.eye(4)}), 4000)


def loop(status, from_ns, to_ns):
    return LoopStatus(0, Source.LOOP_CLOSURE, status, "", from_ns, to_ns)


def test_a_run_is_placed_only_while_accepted_loops_lead_from_it_to_the_first():
    adrift = third_run()
    assert not adrift.hear(loop(Status.ACCEPTED, 1003, 4500))
    assert adrift.is_now and adrift.is_placed(STAMPS).tolist() == [True, False, False]
    assert adrift.hear(loop(Status.ACCEPTED, 2, 4600))
    assert not adrift.is_now and adrift.is_placed(STAMPS).all()
    assert adrift.hear(loop(Status.REJECTED, 2, 4600))
    assert adrift.is_placed(STAMPS).tolist() == [True, False, False]


def test_an_initial_pose_places_the_present_run_alone():
    adrift = third_run()
    assert adrift.place_now() and adrift.is_placed(STAMPS).tolist() == [True, False, True]


def test_a_first_run_is_placed():
    adrift = Adrift()
    assert not (adrift.is_now or adrift.place_now()) and adrift.is_placed(STAMPS).all()
