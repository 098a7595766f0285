"""Rationing delays a trial and never denies it."""

from solver.screened.laps import Laps, Played


def test_a_run_that_came_when_no_trial_could_be_paid_for_gets_one_later():
    laps = Laps(lap=150, laps=2.4, drift=(0.1, 0.01))
    # One false loop agrees with the drifted odometry. The true ones that contradict it are the last loops of all.
    reckoned = Played(laps, []).solver.estimate
    first = laps.factor(2, 152, reckoned(2).between(reckoned(152)).retract(laps.rng.normal(0, laps.loop_sigmas)))
    true = [laps.measured(key, key + 150) for key in range(6, 18, 2)]
    played = Played(laps, [first, *true], until=153)
    assert played.solver.outliers() == []
    played.solver._engine._rivals.ration.pay(3100, run_size=100)
    assert played.go_on(200).solver.outliers() == played.ids(true)
    assert played.go_on().solver.outliers() == played.ids([first])
