"""The front end's settings, declared once, as those of the back end are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from risam_ros.mapping import Settings
from risam_ros.mapping.model.settings import Spec
from risam_ros.solver import InvalidParameterError

_LEAST_KEYFRAME_STEP = 0.1
"""Metres and radians. Each keyframe keeps a scan, and a local map is a fixed number of them."""


def _setting(default: Any, meaning: str, unit: str = "", **limits: Any) -> Any:
    return field(default=default, metadata={"meaning": meaning, "unit": unit, **limits})


@dataclass(frozen=True, kw_only=True)
class ScanSettings:
    """The attribute `scan_min_range` is the parameter `scan.min_range`, and so on."""

    scan_min_range: float = _setting(0.2, "Nearer returns are of the robot itself.", "m")
    scan_max_range: float = _setting(80.0, "Farther returns are left out.", "m")
    scan_voxel: float = _setting(0.0, "A lidar's scans are thinned to this; 0 chooses it from the first scan.", "m")
    grid_resolution: float = _setting(0.0, "The side of a cell; 0 is 0.05 for a laser, half a voxel for a lidar.", "m")
    grid_min_height: float = _setting(0.3, "The bottom of a lidar's slice, above the ground.", "m")
    grid_max_height: float = _setting(1.8, "The top of that slice.", "m")
    cloud_format: str = _setting("ply", "The file type of a lidar's cloud.", choices=("ply", "pcd"))
    localise: str = _setting("", "Find the robot in the map that is saved in this directory, and make no new one.")

    def __post_init__(self) -> None:
        for spec in SCAN_SPECS:
            object.__setattr__(self, spec.attribute, spec.checked(getattr(self, spec.attribute)))
        if self.scan_min_range >= self.scan_max_range:
            raise InvalidParameterError("scan.min_range must be less than scan.max_range")
        if self.grid_min_height >= self.grid_max_height:
            raise InvalidParameterError("grid.min_height must be less than grid.max_height")
        for name, size in (("scan.voxel", self.scan_voxel), ("grid.resolution", self.grid_resolution)):
            if 0 < size < 0.01:
                raise InvalidParameterError(f"{name} must be 0 or at least 0.01, not {size!r}")

    @property
    def saved_map(self) -> Path:
        """The directory that `localise` names, itself or by one of its files."""
        path = Path(self.localise).expanduser()
        return path.parent if path.is_file() else path

    @property
    def cloud_name(self) -> str:
        return f"cloud.{self.cloud_format}"


SCAN_SPECS = tuple(Spec(f.name.replace("_", ".", 1), f.name, f.default, **f.metadata) for f in fields(ScanSettings))


def split_parameters(parameters: Mapping[str, Any]) -> tuple[ScanSettings, dict[str, Any]]:
    """The front end's settings, and the parameters that are left for the back end."""
    attributes = {spec.name: spec.attribute for spec in SCAN_SPECS}
    for name in parameters.keys() - attributes.keys():
        if name.startswith(("scan.", "grid.", "cloud.")):
            raise InvalidParameterError(f"unknown parameter {name}; known for scans are {', '.join(attributes)}")
    ours = {attributes[name]: value for name, value in parameters.items() if name in attributes}
    return ScanSettings(**ours), {name: value for name, value in parameters.items() if name not in attributes}


def back_end_parameters(given: Mapping[str, Any], is_laser: bool) -> dict[str, Any]:
    """What the back end runs with behind this front end. `given` is what the user set for it."""
    defaults = {"planar": is_laser, "keyframe.distance": 0.5 if is_laser else 1.0}
    # These describe the robot's own odometry, which the back end no longer sees, or the refined one, which it does.
    fixed = {
        "odometry.covariance": "step",
        "odometry.jump_distance": 0.0,
        "odometry.reliable": True,
        "odometry.tf_frame": "",
        "keyframe.from_odom": True,
        "publish_tf": False,
    }
    parameters = {**defaults, **given, **fixed}
    settings = Settings.from_parameters(parameters)
    if min(settings.keyframe_distance, settings.keyframe_angle) < _LEAST_KEYFRAME_STEP:
        raise InvalidParameterError(
            f"with scans, keyframe.distance and keyframe.angle must be at least {_LEAST_KEYFRAME_STEP:g}"
        )
    return parameters
