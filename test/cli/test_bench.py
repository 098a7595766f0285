import csv
from dataclasses import replace

import pytest
from matplotlib.image import imread

from risam_ros.cli.main import main
from risam_ros.evaluation import runner
from risam_ros.evaluation.experiments import EXPERIMENTS
from risam_ros.evaluation.methods import METHODS
from risam_ros.evaluation.results import Result, ResultStore
from risam_ros.evaluation.stock import MethodFailedError
from risam_ros.evaluation.worlds import grid_world
from risam_ros.formats import write_g2o
from risam_ros.solver.params import SHORTCUTS

SMALL = ["outliers", "--poses", "60", "--percent", "30", "--methods", "gm", "dcs"]


def bench(directory, *arguments):
    return main(["bench", *map(str, arguments), "-o", str(directory)] + ["--jobs", "1"] * ("--jobs" not in arguments))


def rows(directory):
    with (directory / "results.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def ran(monkeypatch):
    """The trials that are started, as (method, seed)."""
    started, run_trial = [], runner.run_trial

    def watched(trial):
        started.append((trial.method, trial.seed))
        return run_trial(trial)

    monkeypatch.setattr(runner, "run_trial", watched)
    return started


def test_every_experiment_runs_on_a_file_and_gives_rows_a_table_and_a_plot(tmp_path, capsys):
    write_g2o(tmp_path / "=yard|1.g2o", grid_world(60).graph.edges)
    data = ["--data", tmp_path / "=yard|1.g2o", "--poses", 40]
    assert bench(tmp_path, *data, "--percent", 20, "--degrees", 1, "--trials", 1) == 0
    printed, results = capsys.readouterr().out, rows(tmp_path)
    for name, experiment in EXPERIMENTS.items():
        assert {row["method"] for row in results if row["experiment"] == name} == set(experiment.methods)
        assert experiment.title in printed
        assert imread(tmp_path / f"{name}.png").std() > 0
    assert {row["method"] for row in results} == set(METHODS) >= {f"no-{shortcut}" for shortcut in SHORTCUTS}
    assert {(row["data"], row["poses"]) for row in results} == {("yard-1", "40"), ("grid", "40")}
    assert all(0 < float(row["median_ms"]) <= float(row["p99_ms"]) <= float(row["worst_ms"]) for row in results)


def test_the_figures_depend_on_the_seed_and_not_on_the_number_of_processes(tmp_path):
    assert bench(tmp_path / "one", *SMALL) == bench(tmp_path / "two", *SMALL, "--jobs", 2) == 0
    one, two = (
        {(r["method"], r["seed"]): float(r["iate_m"]) for r in rows(tmp_path / each)} for each in ("one", "two")
    )
    assert one == pytest.approx(two)
    assert one["gm", "0"] != pytest.approx(one["gm", "1"])


def test_an_interrupted_run_goes_on_where_it_stopped(tmp_path, monkeypatch, ran):
    watched = runner.run_trial

    def interrupted(trial):
        if len(ran) == 3:
            raise KeyboardInterrupt
        return watched(trial)

    monkeypatch.setattr(runner, "run_trial", interrupted)
    assert bench(tmp_path, *SMALL) == 130
    kept = rows(tmp_path)
    monkeypatch.setattr(runner, "run_trial", watched)
    assert bench(tmp_path, *SMALL) == 0
    assert ran == [("gm", 0), ("dcs", 0), ("gm", 1), ("dcs", 1)]
    assert rows(tmp_path)[:-1] == kept


def test_one_method_can_be_redone_and_a_report_runs_nothing(tmp_path, ran, capsys):
    bench(tmp_path, *SMALL)
    ran.clear()
    assert bench(tmp_path, *SMALL[:-1], "--redo") == 0
    capsys.readouterr()
    assert bench(tmp_path, "--report") == 0
    assert ran == [("gm", 0), ("gm", 1)]
    assert len(rows(tmp_path)) == 4
    assert "| DCS | 2 |" in capsys.readouterr().out


def test_another_file_of_the_same_name_is_not_taken_for_done(tmp_path, ran):
    for seed in (0, 1):
        write_g2o(tmp_path / "yard.g2o", grid_world(60, seed=seed).graph.edges)
        bench(tmp_path, *SMALL[:-1], "--trials", 1, "--data", tmp_path / "yard.g2o")
    assert ran == [("gm", 0), ("gm", 0)]


def test_a_method_that_fails_is_shown_as_failed_and_the_rest_go_on(tmp_path, monkeypatch, capsys):
    def broken(_):
        raise MethodFailedError

    monkeypatch.setitem(METHODS, "gm", replace(METHODS["gm"], make=broken))
    assert bench(tmp_path, *SMALL) == 0
    printed = capsys.readouterr().out
    assert "| Geman-McClure | 2, 2 failed | failed |" in printed
    assert "| DCS | 2 | 1.000 |" in printed


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["speed"], "no experiment 'speed'"),
        (["step", "--methods", "gm"], "paper, paper-rise"),
        (["--data", "missing.g2o"], "missing.g2o"),
        (["--data", "straight.g2o"], "no loop"),
        (["--data", "broken.g2o"], "no odometry reaches pose 30"),
        (["initialization", "--data", "broken.g2o"], "generated worlds only"),
        (["step", "--poses", "20"], "give it more poses"),
        (["--report"], "no results"),
    ],
)
def test_a_mistake_gets_its_cause(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    edges = grid_world(150).graph.edges
    write_g2o("straight.g2o", [edge for edge in edges if edge.odometry])
    ends = replace(edges[0], key_from=0, key_to=149, odometry=False)
    write_g2o("broken.g2o", [*(edge for edge in edges if not (edge.odometry and edge.key_to == 30)), ends])
    assert bench(tmp_path / "out", *arguments) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [["--percent", "100"], ["--trials", "0"], ["--degrees", "nan"], ["--seed", "x"]])
def test_a_number_out_of_range_is_refused(tmp_path, capsys, arguments):
    with pytest.raises(SystemExit):
        bench(tmp_path, *arguments)
    assert f"{arguments[0]}: must be" in capsys.readouterr().err


@pytest.mark.parametrize("separator", [";", "\t", " , "])
def test_results_that_a_spreadsheet_saved_read_the_same(tmp_path, separator):
    store, result = (
        ResultStore(tmp_path),
        Result("outliers", "grid", "", 80, "identity", "1° noise", 0, "gm", *range(8)),
    )
    store.add(result)
    text = f"{store.path.read_text(encoding='utf-8')}  \n,,,\n".replace(",", separator)
    store.path.write_text(text, encoding="utf-8-sig")
    assert list(ResultStore(tmp_path).results.values()) == [result]


def test_results_that_are_damaged_or_not_ours_are_never_overwritten(tmp_path, capsys):
    bench(tmp_path, *SMALL)
    path = tmp_path / "results.csv"
    for text, place in ((path.read_bytes() + b"outliers,grid\n", "results.csv:6"), (b"a,b\n1,2\n", "results.csv:1")):
        path.write_bytes(text)
        assert bench(tmp_path, *SMALL) == 1
        assert place in capsys.readouterr().err
        assert path.read_bytes() == text
