"""`risam solve` with each algorithm, and with a solver's doubts and notes."""

from contextlib import closing

import pytest
from cli.test_solve import Output
from formats.bags.samples import write_bag
from formats.graphs.samples import ends, laps
from mapping.gnss import block
from mapping.robot import GOOD_M, Run, false_loops, odometry, true_loops
from offline.drive import drive

from risam_ros import Concern, Doubt, InvalidParameterError, LearntNoise, Note, RiSAM
from risam_ros.cli.main import main
from risam_ros.formats import write_g2o
from risam_ros.mapping import Settings, Status, read_journal
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.journal.database import Journal
from risam_ros.solver.paper import PaperEngine


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_bag(folder / "bag", drive())
    write_g2o(folder / "graph", laps()[0].edges)
    for algorithm in ("default", "paper"):
        with closing(Journal(folder / f"{algorithm} journal")) as journal:
            builder = GraphBuilder(Settings(algorithm=algorithm))
            for item in (*odometry(), *true_loops(), *false_loops()):
                builder.add(item)
            journal.append(builder.take().records)
    return folder


@pytest.mark.parametrize(
    ("name", "flags", "is_paper"),
    [
        ("graph", ["--algorithm", "paper"], True),
        ("bag", ["-p", "algorithm:=paper"], True),
        ("bag", ["-p", "algorithm:=paper", "--algorithm", "default"], False),
        ("paper journal", [], True),
        ("default journal", ["--algorithm", "paper"], True),
        ("default journal", [], False),
    ],
)
def test_the_algorithm_is_the_flags_or_else_the_parameters_or_the_journals(
    name, flags, is_paper, inputs, tmp_path, monkeypatch, capsys
):
    loops_per_update, absorb = [], PaperEngine.absorb

    def counting(engine, measurements, values):
        loops_per_update.append(sum(not measurement.trusted for measurement in measurements))
        return absorb(engine, measurements, values)

    monkeypatch.setattr(PaperEngine, "absorb", counting)
    assert main(["solve", str(inputs / name), "-o", str(tmp_path), *flags]) == 0
    assert max(loops_per_update, default=0) == is_paper
    if name == "graph":
        assert set(Output(tmp_path).ends("rejected")) >= set(ends(laps()[1]))
    else:
        assert f"{len(true_loops())} accepted, {len(false_loops())} rejected" in capsys.readouterr().out


def test_a_journal_is_not_resumed_with_another_algorithm(inputs):
    with pytest.raises(InvalidParameterError, match="made with algorithm:=paper"):
        GraphBuilder(Settings(), read_journal(inputs / "paper journal"))


def test_the_papers_algorithm_takes_fixes_and_a_second_segment():
    placed = block.drive(block.places(40) + block.white(40), algorithm="paper").mapper.snapshot()
    assert placed.datum and block.error(placed, axes=2) < 0.5
    run = Run(odometry(250, drift=0.1), odometry(first=250, drift=0.1), true_loops(), algorithm="paper")
    assert (run.segments, set(run.verdicts)) == (2, {Status.ACCEPTED}) and run.error < GOOD_M


@pytest.mark.parametrize(("name", "is_doubted"), [("graph", False), ("bag", False), ("default journal", True)])
def test_a_note_is_no_warning_and_a_doubt_keeps_the_learnt_noise_back(
    name, is_doubted, inputs, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(RiSAM, "notes", lambda risam: [Note(Concern.NOISE, "the noise is misstated")])
    monkeypatch.setattr(RiSAM, "doubts", lambda risam: [Doubt(Concern.NOISE, "it is bent")] * is_doubted)
    monkeypatch.setattr(RiSAM, "learnt_noise", lambda risam: LearntNoise((0.5, None, None), (None,) * 3, False))
    assert main(["solve", str(inputs / name), "-o", str(tmp_path)]) == 0
    out, err = capsys.readouterr()
    report = (tmp_path / "report.html").read_text()
    assert [line for line in err.splitlines() if "misstated" in line] == ["note: the noise is misstated [note]"]
    assert "the noise is misstated" in report and ("check the map" in out) == is_doubted
    assert ("translation_sigma" in out) == ("translation_sigma" in report) == (name == "bag")
