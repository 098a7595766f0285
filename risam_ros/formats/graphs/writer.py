"""Write a pose graph as g2o."""

from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path

import numpy as np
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
    for rows in batches(len(vertices)):
        keys, texts = vertices.ids[rows].tolist(), spaced(vertices.numbers[rows])
        yield from [f"{tag} {key} {text}\n" for key, text in zip(keys, texts, strict=True)]
    for rows in batches(len(table)):
        measured, information = table.measurements(rows)
        tag, dof = ("EDGE_SE2", 3) if measured.shape[1] == 3 else ("EDGE_SE3:QUAT", 6)
        texts = spaced(np.hstack([measured, information[(slice(None), *np.triu_indices(dof))]]))
        yield from [f"{tag} {a} {b} {text}\n" for (a, b), text in zip(table.ends[rows].tolist(), texts, strict=True)]


def spaced(numbers: Matrix) -> list[str]:
    """Each row as the shortest text that reads back as the same numbers. orjson is far faster than `repr`."""
    # Adding zero turns -0 into 0.
    text = orjson.dumps((numbers + 0.0).copy("C"), option=orjson.OPT_SERIALIZE_NUMPY)
    text = text.translate(bytes.maketrans(b",]", b"  "), b"[").replace(b".0 ", b" ").replace(b"null", b"nan")
    return text.decode().split("  ")[: len(numbers)]
