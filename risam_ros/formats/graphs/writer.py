"""Write a pose graph as g2o."""

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path

import orjson

from risam_ros.formats.errors import FileError
from risam_ros.mapping.model.geometry import Matrix

from .pose_graph import GraphEdge, GtsamPose
from .rows import EdgeRows, PoseRows, batches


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
    vertices, table = PoseRows.of(poses), EdgeRows.of(edges)
    tag = "VERTEX_SE2" if vertices.planar else "VERTEX_SE3:QUAT"
    yield from number_lines((f"{tag} {key}" for key in vertices), vertices.numbers)
    tag = "EDGE_SE2" if table.planar else "EDGE_SE3:QUAT"
    yield from number_lines((f"{tag} {a} {b}" for a, b in zip(*table.ends.T.tolist(), strict=True)), table.numbers)


def number_lines(labels: Iterable[str], numbers: Matrix) -> Iterator[str]:
    """Each label, then its row of numbers."""
    for rows, batch in batches(labels):
        yield from [f"{label} {text}\n" for label, text in zip(batch, spaced(numbers[rows]), strict=True)]


def spaced(numbers: Matrix) -> list[str]:
    """Each row as the shortest text that reads back as the same numbers. orjson is far faster than `repr`."""
    # Adding zero turns -0 into 0.
    text = orjson.dumps((numbers + 0.0).copy("C"), option=orjson.OPT_SERIALIZE_NUMPY)
    text = text.translate(bytes.maketrans(b",]", b"  "), b"[").replace(b".0 ", b" ").replace(b"null", b"nan")
    return text.decode().split("  ")[: len(numbers)]
