import re

from matplotlib.image import imread

from risam_ros.cli.main import main


def test_look_alike_corridors_ruin_a_plain_optimiser_and_not_the_judged_map(tmp_path, capsys):
    assert main(["demo", "--scans", "-o", str(tmp_path)]) == 0
    said = capsys.readouterr().out
    rejected, false = map(int, re.search(r"rejected (\d+) of (\d+) false", said).groups())
    plain, ours = map(float, re.findall(r"(\S+) m$", said, re.MULTILINE))
    assert rejected == false > 0 and ours < 0.3 < 3 < plain
    assert imread(tmp_path / "walls.png").std() > 0.02 and (tmp_path / "building" / "grid.yaml").exists()
