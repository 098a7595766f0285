"""What happens on a long run is not frozen by folding: restarts, slips and the user's second thoughts."""

import gtsam
import numpy as np
import pytest
from solver.scenes import NOISE, SIGMAS, add, between

from risam_ros import Reason, RiSAM
from risam_ros.solver.screened.smoothing import folding

LAP = 30


@pytest.fixture(autouse=True)
def early_folds(monkeypatch):
    for name, value in {"_LARGE_TREE": 210, "_NEW_FACTORS": 140, "_KEPT_STEPS": 60}.items():
        monkeypatch.setattr(folding, name, value)


def truth(key):
    return gtsam.Pose2.Expmap(np.array([1, 0, 2 * np.pi / LAP]) * (key % LAP))


class Ring:
    """A robot that laps a ring, with a loop at every third pose to any lap since `first`."""

    def __init__(self, seed):
        self.rng, self.solver, self.size, self.loops = np.random.default_rng(seed), RiSAM(), 1, []
        add(self.solver, [gtsam.PriorFactorPose2(0, gtsam.Pose2(), NOISE)], {0: gtsam.Pose2()}, True)

    def seen(self, a, b):
        return between(a, b, truth(a).between(truth(b)).retract(self.rng.normal(0, SIGMAS)))

    def step(self, factor=None):
        add(self.solver, [factor or self.seen(self.size - 1, self.size)], {self.size: gtsam.Pose2()}, True)
        self.size += 1

    def restart(self, off):
        add(self.solver, [], {self.size: truth(self.size).compose(off)}, True)
        self.size += 1

    def drive(self, steps, first=0, last=np.inf):
        for _ in range(steps):
            self.step()
            key = self.size - 1
            if key % 3 == 0 and (earlier := [a for a in range(key - LAP, first - 1, -LAP) if a < last]):
                self.loops += add(self.solver, [self.seen(int(self.rng.choice(earlier)), key)]).factor_ids

    def worst_m(self, keys=None):
        keys = keys or range(self.size)
        points = self.solver.pose_matrices(keys)[:, :2, 2]
        truth_from_map = gtsam.Pose2.Align([(truth(k).translation(), p) for k, p in zip(keys, points, strict=True)])
        return max(truth(k).range(truth_from_map.transformFrom(p)) for k, p in zip(keys, points, strict=True))

    @property
    def smoother(self):
        return self.solver._engine._smoother


@pytest.mark.parametrize("seed", [0, 1])
def test_a_run_that_was_folded_apart_moves_to_where_later_loops_put_it(seed):
    ring = Ring(seed)
    ring.drive(400)
    ring.restart(gtsam.Pose2(2, 1, 0.1))
    ring.drive(700, first=401)
    assert ring.smoother.places.holds(700) and ring.solver.marginal_covariance(1100).diagonal().min() > 1e6
    ring.drive(60, last=400)
    assert ring.worst_m() < 0.4 and not ring.solver.outliers()
    assert ring.solver.marginal_covariance(1100).diagonal().max() < 1


def test_runs_that_have_ended_are_folded_to_their_ends():
    ring = Ring(0)
    ring.drive(300)
    for _ in range(14):
        ring.restart(gtsam.Pose2(3, 0, 1))
        ring.drive(75)
    assert len(ring.smoother.tree) < 350 and ring.worst_m() < 0.4


def test_a_piece_is_placed_while_any_loop_ties_it_and_no_longer():
    ring = Ring(0)
    ring.drive(40)
    ring.restart(gtsam.Pose2(2, 1, 0.1))
    ring.drive(20, first=41)
    links = add(ring.solver, [ring.seen(15, 45), ring.seen(20, 50)]).factor_ids
    for number, is_placed in zip(links, (True, False), strict=True):
        ring.solver.override(number, False)
        assert (ring.solver.marginal_covariance(55).diagonal().max() < 1) == is_placed
    ring.solver.override(links[0], None)
    assert ring.solver.marginal_covariance(55).diagonal().max() < 1 and ring.worst_m() < 0.4


def test_two_loops_to_different_passes_overturn_a_false_first_link_at_once():
    ring = Ring(0)
    ring.drive(200)
    ring.restart(gtsam.Pose2())
    (false,) = add(ring.solver, [between(5, 201, gtsam.Pose2())]).factor_ids
    ring.drive(3, first=200)
    add(ring.solver, [ring.seen(22, 202)])
    add(ring.solver, [ring.seen(174, 204)])
    assert ring.solver.outliers() == [false] and ring.solver.verdict(false).reason is Reason.OUTWEIGHED
    assert ring.worst_m() < 0.4


@pytest.mark.parametrize("seed", [0, 1])
def test_a_slip_is_mended_though_no_two_loops_after_it_are_to_one_pass(seed):
    ring = Ring(seed)
    ring.drive(1500)
    for _ in range(6):
        ring.step(between(ring.size - 1, ring.size, gtsam.Pose2(0.1, 0, 2 * np.pi / LAP)))
    for count in range(20):
        ring.drive(3, first=ring.size)
        key = ring.size - 1
        add(ring.solver, [ring.seen(key % LAP + 5 * LAP * (count % 8), key)])
    (slip,) = ring.solver.slips()
    assert 1490 < slip.from_key < slip.to_key < 1515
    assert ring.worst_m([*range(1490), *range(1515, ring.size)]) < 0.4 and not ring.solver.outliers()


@pytest.mark.parametrize("seed", [0, 1])
def test_a_mistaken_override_can_be_undone_after_it_was_folded(seed):
    ring, loose = Ring(seed), gtsam.noiseModel.Diagonal.Sigmas(np.array([3, 3, 1.0]))
    ring.drive(40)
    ring.step(gtsam.BetweenFactorPose2(40, 41, gtsam.Pose2(-2, 1, 0.5), loose))  # A gap, whose noise must be kept.
    ring.drive(50)
    (false,) = add(ring.solver, [between(70, 85, gtsam.Pose2(2, 1, 0.3))]).factor_ids
    ring.solver.override(false, True)
    ring.drive(700)
    assert ring.smoother.places.holds(300) and ring.worst_m() > 1
    ring.solver.override(false, False)
    assert ring.worst_m() < 0.4 and ring.solver.outliers() == [false] and not ring.solver.slips()
    ring.drive(30)
    assert ring.smoother.places.holds(300) and ring.worst_m() < 0.4
