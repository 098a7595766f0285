"""Write a pose graph as g2o."""

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path

import gtsam
import numpy as np

from risam_ros.formats.errors import FileError
from risam_ros.mapping.model.geometry import from_gtsam, swap_blocks

from .pose_graph import GraphEdge, GtsamPose


def write_g2o(
    path: str | PathLike[str], edges: Iterable[GraphEdge], poses: Mapping[int, GtsamPose] | None = None
) -> None:
    """Write `poses` as vertices, if given, and `edges` with their information matrices. No digit is lost."""
    try:
        with Path(path).open("w", encoding="ascii", newline="\n") as file:
            file.writelines(g2o_lines(edges, poses or {}))
    except OSError as error:
        raise FileError.at(path, f"cannot be written: {error.strerror or error}") from error


def g2o_lines(edges: Iterable[GraphEdge], poses: Mapping[int, GtsamPose]) -> Iterator[str]:
    for key, pose in poses.items():
        yield f"VERTEX_{_space(pose)} {key} {spaced(pose_numbers(pose))}\n"
    triangles = {dof: np.triu_indices(dof) for dof in (3, 6)}
    for edge in edges:
        dof = len(edge.information)
        information = edge.information if dof == 3 else swap_blocks(edge.information)
        numbers = [*pose_numbers(edge.pose), *information[triangles[dof]]]
        yield f"EDGE_{_space(edge.pose)} {edge.key_from} {edge.key_to} {spaced(numbers)}\n"


def pose_numbers(pose: GtsamPose) -> list[float]:
    """x y heading, or x y z qx qy qz qw."""
    if isinstance(pose, gtsam.Pose2):
        return [pose.x(), pose.y(), pose.theta()]
    return list(from_gtsam(pose))


def spaced(numbers: Iterable[float]) -> str:
    """The shortest text that reads back as the same numbers."""
    return " ".join(repr(float(number) + 0.0).removesuffix(".0") for number in numbers)


def _space(pose: GtsamPose) -> str:
    return "SE2" if isinstance(pose, gtsam.Pose2) else "SE3:QUAT"
