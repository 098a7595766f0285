import runpy
from pathlib import Path


def test_the_false_loop_folds_isam2s_square_and_not_ours(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "from_isam2.py"))
    stock, ours, rejected = capsys.readouterr().out.splitlines()
    assert ours.endswith("[10. 10.]")
    assert not stock.endswith("[10. 10.]")
    assert rejected.endswith("[59]")
