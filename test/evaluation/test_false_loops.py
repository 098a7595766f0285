import gtsam
import pytest

from risam_ros import InvalidParameterError
from risam_ros.evaluation.false_loops import add_false_loops
from risam_ros.evaluation.metrics import accepts
from risam_ros.evaluation.optimum import optimum
from risam_ros.evaluation.worlds import World, grid_world, sphere_world
from risam_ros.formats import GraphEdge, PoseGraph
from risam_ros.solver.variables import unpack


@pytest.mark.parametrize("kind", ["identity", "plausible", "grouped"])
@pytest.mark.parametrize("make", [grid_world, sphere_world])
def test_false_loops_are_the_share_asked_for_are_really_outliers_and_follow_their_seed(make, kind):
    clean = make(100)
    world, again, other = (add_false_loops(clean, 0.6, kind, seed) for seed in (0, 0, 1))
    assert len(world.false_loops) / len(world.graph.loops()) == pytest.approx(0.6, abs=0.02)
    assert world.true_graph.edges == clean.graph.edges
    assert not accepts(list(world.false_loops), optimum(clean.graph)).any()
    ends = [[(edge.key_from, edge.key_to) for edge in each.graph.edges] for each in (world, again, other)]
    assert ends[0] == ends[1] != ends[2]


def test_identity_loops_say_nothing_moved_and_plausible_ones_copy_a_true_measurement():
    clean = sphere_world(50)
    assert all(loop.pose.equals(gtsam.Pose3(), 1e-12) for loop in add_false_loops(clean, 0.3).false_loops)
    for loop in add_false_loops(clean, 0.3, "plausible").false_loops:
        assert any(loop.pose.equals(true.pose, 1e-12) for true in clean.graph.loops())


def test_grouped_loops_agree_with_each_other_in_runs_of_ten():
    clean = sphere_world(48)
    poses, loops = unpack(optimum(clean.graph)), add_false_loops(clean, 20 / 61, "grouped").false_loops
    mistakes = [poses[loop.key_from].compose(loop.pose).compose(poses[loop.key_to].inverse()) for loop in loops]
    assert [sum(each.equals(other, 1e-6) for other in mistakes) for each in mistakes] == [10] * 20


def test_a_graph_that_cannot_hold_false_loops_says_why():
    clean = grid_world(100)
    with pytest.raises(InvalidParameterError, match="below 1"):
        add_false_loops(clean, 1.0)
    with pytest.raises(InvalidParameterError, match="no true loop"):
        add_false_loops(World(clean.graph.head(3)), 0.3)
    information = clean.graph.edges[0].information
    standing = [GraphEdge(a, b, gtsam.Pose2(), information, b == a + 1) for a, b in [(0, 1), (1, 2), (0, 2)]]
    with pytest.raises(InvalidParameterError, match="no room"):
        add_false_loops(World(PoseGraph.from_edges(standing)), 0.5)
