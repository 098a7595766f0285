import re
from pathlib import Path

import yaml

from risam_ros.frontend.settings import SCAN_SPECS

ROOT = Path(__file__).parents[2]
DEFAULTS = {spec.name: spec.default for spec in SCAN_SPECS}


def test_the_parameter_file_shows_every_scan_parameter_at_its_default():
    section = (ROOT / "config/risam.yaml").read_text().split("risam_scan_node's alone")[1]
    assert yaml.safe_load("\n".join(re.findall(r"# ([a-z_.]+: \S+)$", section, re.MULTILINE))) == DEFAULTS


def test_the_manual_lists_every_scan_parameter_with_its_default():
    section = (ROOT / "docs/scans.md").read_text().split("## Parameters")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `([\w.]+)` \| `(.*?)`", section, re.MULTILINE)
    assert {name: yaml.safe_load(default) for name, default in rows} == DEFAULTS
