import re
from pathlib import Path

import yaml

from risam_ros.frontend.settings import SCAN_SPECS

ROOT = Path(__file__).parents[2]


def test_the_parameter_file_shows_every_scan_parameter_at_its_default():
    section = (ROOT / "config/risam.yaml").read_text().split("risam_scan_node's alone")[1]
    shown = yaml.safe_load("\n".join(re.findall(r"# ([a-z_.]+: \S+)$", section, re.MULTILINE)))
    assert shown == {spec.name: spec.default for spec in SCAN_SPECS}
