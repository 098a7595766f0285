import re
from pathlib import Path

import pytest
import yaml

from risam_ros import InvalidParameterError
from risam_ros.mapping import Fault, Settings
from risam_ros.mapping.building.noise import noise_settings
from risam_ros.mapping.model.records import NoiseSettings, SteadySettings
from risam_ros.mapping.model.settings import SPECS
from risam_ros.mapping.model.steady_errors import steady_settings

ROOT = Path(__file__).parents[3]


def parameters_in(path, uncomment=False):
    def flat(tree, prefix=""):
        for name, value in tree.items():
            yield from flat(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]

    text = re.sub(r"# (\w+: [\d.]+)$", r"\1", path.read_text(), flags=re.MULTILINE) if uncomment else path.read_text()
    return dict(flat(yaml.safe_load(text)["/**"]["ros__parameters"]))


def test_the_parameter_file_holds_every_parameter_at_its_default():
    assert parameters_in(ROOT / "config/risam.yaml", uncomment=True) == {spec.name: spec.default for spec in SPECS}


def test_the_parameter_file_leaves_the_noise_to_be_learnt():
    assert noise_settings(Settings.from_parameters(parameters_in(ROOT / "config/risam.yaml"))) == NoiseSettings()
    assert steady_settings(Settings.from_parameters(parameters_in(ROOT / "config/risam.yaml"))) == SteadySettings()


def test_the_manual_lists_every_parameter_with_its_default():
    section = (ROOT / "docs/node.md").read_text().split("## Parameters")[1].split("\n## ")[0]
    rows = re.findall(r"^\| `([\w.]+)` \| `(.*?)`", section, re.MULTILINE)
    assert {name: yaml.safe_load(default) for name, default in rows} == {spec.name: spec.default for spec in SPECS}


def test_the_manual_says_what_to_do_for_every_warning():
    assert set(re.findall(r"^## `(.+)`$", (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)) == set(Fault)


@pytest.mark.parametrize("preset", sorted((ROOT / "config/presets").iterdir()), ids=lambda path: path.stem)
def test_each_preset_is_valid_and_changes_something(preset):
    assert Settings.from_parameters(parameters_in(preset)) != Settings()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("budget_ms", -1),
        ("budget_ms", "fast"),
        ("budget_ms", True),
        ("keyframe.distance", float("nan")),
        ("planar", 1),
        ("odometry.covariance", "cumulative"),
        ("limits.waiting", 2.5),
        ("map_frame", "/"),
        ("keyframe.distanse", 1.0),
        ("gnss.delay", float("-inf")),
        ("gnss.lever_arm", "1 2"),
        ("gnss.lever_arm", [1.0, 2.0, 3.0]),
        ("loop.mount_rpy", "0 0 nan"),
        ("odometry.turn_factor", 0),
    ],
)
def test_a_bad_setting_is_refused_by_name(name, value):
    with pytest.raises(InvalidParameterError, match=name):
        Settings.from_parameters({name: value})
