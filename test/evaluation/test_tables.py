import pytest

from risam_ros.evaluation.results import Result
from risam_ros.evaluation.tables import tables


def trials(method, setting, errors):
    return [
        Result("outliers", "yard", "", 100, "identity", setting, seed, method, 1.0, 1.0, error)
        for seed, error in enumerate(errors)
    ]


@pytest.mark.parametrize("settings", [["10% false"], ["10% false", "50% false"]])
def test_a_cell_gives_the_median_and_range_of_the_trials_that_finished(settings):
    results = [row for setting in settings for row in trials("gm", setting, [0.5, 12.0, float("nan"), 0.02])]
    *_, several, single = tables("outliers", results + trials("dcs", settings[0], [0.3])).splitlines()
    assert several.count("0.50 [0.020–12]") == len(settings)
    assert "1 failed" in several
    assert "0.30" in single
    assert "[" not in single
