"""Read a JSON Robot Log (`.jrl`), the format of COSMO-Bench, as the records of a g2o file with covariances."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from risam_ros.formats.errors import FileError
from risam_ros.formats.text import first_characters, whole_text
from risam_ros.mapping.model.geometry import flaw_of, swap_blocks

from .records import MAX_ID, Records, Tag, table_for

_DOF = {"Pose2": 3, "Pose3": 6}


def is_jrl(path: Path) -> bool:
    return path.suffix.lower() == ".jrl" or first_characters(path).lstrip().startswith("{")


def read_jrl(path: Path, warnings: list[str]) -> Records:
    """A measurement that is listed as a potential outlier is always a loop. A prior gives a vertex."""
    log, records, unused = _load(path, "measurements"), Records(), Counter[str]()
    with _explained(path, "its lists of measurements"):
        listed = log.get("potential_outlier_factors") or {}
        doubtful = {(robot, *place) for robot, places in listed.items() for place in places}
        measurements = [
            ((robot, entry_number, number), measurement)
            for robot, entries in log["measurements"].items()
            for entry_number, entry in enumerate(entries)
            for number, measurement in enumerate(entry.get("measurements") or ())
        ]
    for place, measurement in measurements:
        with _explained(path, "robot {}, entry {}, measurement {}".format(*place)):
            factor, _, value = measurement["type"].partition("Factor")
            if factor == "Between" and value in _DOF:
                _add_edge(records, measurement, value, place in doubtful)
            elif factor == "Prior" and value in _DOF:
                pose = _pose(measurement["prior"], value)
                tag = Tag(measurement["type"], 1, len(pose), _DOF[value])
                table_for(records, tag).add_numbers([_key(measurement["key"])], pose)
            else:
                unused[measurement["type"][:40]] += 1
    if unused:
        kinds = ", ".join(f"{count:,} {name}" for name, count in unused.most_common(5))
        warnings.append(f"ignored {unused.total():,} records of other kinds: {kinds}")
    if (priors := sum(len(table.lines) for table in records.tables.values() if table.tag.ids == 1)) > 1:
        warnings.append(f"of {priors:,} priors, only the first of each connected piece is held: loops place the rest")
    return records


def read_jrl_truth(path: Path) -> dict[int, list[float]]:
    """The true position of each pose, by key."""
    log = _load(path, "groundtruth")
    with _explained(path, "its ground truth"):
        values = [value for robot in log["groundtruth"].values() for value in robot if value["type"] in _DOF]
        poses = {_key(value["key"]): _pose(value, value["type"]) for value in values}
    return {key: [*pose[:2], 0.0] if len(pose) == 3 else pose[:3] for key, pose in poses.items()}


def _load(path: Path, needed: str) -> dict[str, Any]:
    text = whole_text(path)
    if not text.lstrip().startswith("{"):
        raise FileError.at(path, "a JSON Robot Log begins with '{'. If this one is CBOR, save it as JSON")
    try:
        log: dict[str, Any] = json.loads(text)
    except json.JSONDecodeError as error:
        raise FileError.at(path, f"bad or truncated JSON at column {error.colno}: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError) as error:
        raise FileError.at(path, f"bad JSON: {error}") from None
    if not log.get(needed):
        raise FileError.at(path, f"this JSON is not a JSON Robot Log (.jrl) with '{needed}'")
    return log


@contextmanager
def _explained(path: Path, where: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise FileError.at(path, f"{where}: {error} is missing") from None
    except (AttributeError, OverflowError, TypeError):
        raise FileError.at(path, f"{where}: a value has the wrong type") from None
    except ValueError as error:
        raise FileError.at(path, f"{where}: {error}") from None


def _add_edge(records: Records, measurement: dict[str, Any], value: str, is_loop: bool) -> None:
    keys, dof = [_key(measurement["key1"]), _key(measurement["key2"])], _DOF[value]
    if keys[0] == keys[1]:
        raise ValueError("it joins a pose to itself")
    pose = _pose(measurement["measurement"], value)
    covariance = np.reshape(_numbers(measurement["covariance"], dof * dof, "covariance"), (dof, dof))
    if np.linalg.eigvalsh(covariance, "U")[0] <= 0:
        raise ValueError("its covariance is not positive definite")
    triangle = (swap_blocks(covariance) if dof == 6 else covariance)[np.triu_indices(dof)]
    tag = Tag(f"{measurement['type']}{' loop' * is_loop}", 2, len(pose), dof, is_loop)
    table_for(records, tag).add_numbers(keys, [*pose, *triangle.tolist()])


def _pose(value: dict[str, Any], kind: str) -> list[float]:
    """As g2o orders it."""
    if kind == "Pose2":
        return _numbers([value["x"], value["y"], value["theta"]], 3, "pose")
    w, *xyz = _numbers(value["rotation"], 4, "rotation")
    pose = [*_numbers(value["translation"], 3, "translation"), *xyz, w]
    if flaw := flaw_of(tuple(pose)):
        raise ValueError(f"the pose {flaw}")
    return pose


def _numbers(values: Any, count: int, name: str) -> list[float]:
    if len(values) != count or not all(type(value) in (int, float) and abs(value) < 1e30 for value in values):
        raise ValueError(f"its {name} must be {count} finite numbers")
    return [float(value) for value in values]


def _key(value: Any) -> int:
    if type(value) is not int or not 0 <= value <= MAX_ID:
        raise ValueError(f"bad key {str(value)[:40]}: it must be a whole number, written with all its digits")
    return value
