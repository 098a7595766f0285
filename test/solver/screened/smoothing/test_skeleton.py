"""Only the poses that loops touch are solved for, and every pose is still where a batch solve puts it."""

import pytest
from solver.scenes import farthest
from solver.screened.laps import Laps, Played


@pytest.mark.parametrize("spatial", [False, True])
def test_far_fewer_variables_give_the_batch_optimum(spatial):
    laps = Laps(lap=400, spatial=spatial, drift=(0.02, 0.001))
    loops = laps.true_loops(every=40)
    played, best = Played(laps, loops), laps.optimum(loops)
    assert played.solver.outliers() == []
    assert len(played.solver._engine._smoother.tree) < len(laps.truth) / 5
    assert farthest(laps.optimum([]), best) > 0.5
    assert farthest(played.solver.estimate(), best) < 0.01
