"""What the report shows of a solved map, as data for its scripts. Users' text stays data all the way to the screen."""

import shlex
from base64 import b64encode
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from risam_ros.formats.graphs.symbols import key_text, keys_by_robot
from risam_ros.formats.output.residuals import residuals_of
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.formats.output.trajectories import times_from_keys
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.notices import is_in_doubt
from risam_ros.mapping.model.pose_rows import compose, inverse, transform
from risam_ros.mapping.model.settings import SPECS
from risam_ros.offline.accuracy import Accuracy
from risam_ros.offline.picture import view_axes
from risam_ros.solver import Reason

from .command import Command
from .meanings import MEANINGS

_TICKS = 10


def contents_of(
    solved: SolvedMap,
    source: Path,
    kind: str,
    messages: Sequence[str],
    accuracies: Sequence[Accuracy] = (),
    command: Command | None = None,
) -> dict[str, Any]:
    """`messages` are the warnings and notes as they were printed. `kind` is that of the source."""
    poses, reckoned = solved.poses.rows, solved.odometry.rows
    origin, view = poses[0, :3], view_axes(poses[:, :3])
    # GNSS turns the map, and the odometry is to be seen from the same start.
    odometry = transform(compose(poses[0], inverse(reckoned[0])), reckoned[:, :3])
    is_start, robots = solved.starts_segment(), _rows_by_robot(solved)
    command = command or Command(["risam", "solve", str(source), "-o", "map"], {})
    first_ns = 0 if solved.stamps_ns is None else int(solved.stamps_ns.min())
    times = times_from_keys(solved.poses.ids) if solved.stamps_ns is None else (solved.stamps_ns - first_ns) / 1e9
    doubts = [str(doubt) for doubt in solved.doubts]
    others = [text for text in messages if not any(text.endswith(doubt) for doubt in doubts)]

    def packed(points: Matrix) -> str:
        """Single precision is enough for offsets from the start, though not for UTM coordinates."""
        return b64encode((points - origin).astype("<f4").tobytes()).decode()

    def line(points: Matrix, rows: np.ndarray) -> str:
        """With a gap wherever the robot did not drive."""
        return packed(np.insert(points[rows], np.flatnonzero(is_start[rows][1:]) + 1, np.nan, axis=0))

    residuals, (starts, ends) = residuals_of(solved), _slip_rows(solved)
    return {
        "source": _encodable(str(source)),
        "kind": kind,
        "summary": solved.summary(),
        "accuracy": list(map(str, accuracies)),
        "doubts": list(map(_encodable, doubts)),
        "warnings": [_encodable(text.removeprefix("warning: ")) for text in others if text.startswith("warning: ")],
        "notes": [_encodable(text.removeprefix("note: ")) for text in others if text.startswith("note: ")],
        "idsOf": {_encodable(str(each)): each.ids for each in (*solved.doubts, *solved.notes) if each.ids},
        "meanings": {
            tag: meaning
            for tag, meaning in MEANINGS.items()
            if any(text.endswith(f"[{tag}]") for text in (*doubts, *others))
        },
        "command": {
            "before": _encodable(shlex.join(command.before)),
            "overrides": list(command.overrides.items()),
            "after": _encodable(shlex.join(command.after)),
        },
        "isInDoubt": is_in_doubt(solved.doubts),
        "learnt": [_learnt(name, value) for name, value in solved.learnt.items() if not is_in_doubt(solved.doubts)],
        "planar": solved.poses.planar,
        "stamped": solved.stamps_ns is not None,
        "firstTime": first_ns / 1e9,
        "timeRange": [float(times.min()), float(times.max())],
        "axes": [*view, 3 - sum(view)],
        "origin": origin.tolist(),
        "robots": [
            {"name": name, "path": line(poses[:, :3], rows), "odometry": line(odometry, rows)}
            for name, rows in robots.items()
        ],
        "ticks": [] if solved.stamps_ns is not None else _ticks(solved, robots, times),
        "tags": {
            "names": [_encodable(tag.frame) for tag in solved.tags],
            "places": packed(np.array([tag.pose[:3] for tag in solved.tags]).reshape(-1, 3)),
        },
        "truth": packed(accuracies[-1].truth) if accuracies else "",
        "slips": [
            {
                "from": float(times[a]),
                "to": float(times[b]),
                "poses": [key_text(int(key)) for key in solved.poses.ids[[a, b]]],
                "path": packed(poses[min(a, b) : max(a, b) + 1, :3]),
            }
            for a, b in zip(starts, ends, strict=True)
        ],
        "loops": {
            **_loop_columns(solved, times, first_ns),
            "starts": packed(residuals.starts),
            "ends": packed(residuals.ends),
            "metres": residuals.metres.astype(np.float32),
            "degrees": residuals.degrees.astype(np.float32),
        },
    }


def _loop_columns(solved: SolvedMap, pose_times: np.ndarray, first_ns: int) -> dict[str, Any]:
    loops = solved.loops
    if solved.stamps_ns is None:
        times, attached = np.full((len(loops), 2), np.nan), [n for n, loop in enumerate(loops) if loop.measured]
        keys = [(loops[n].key_from, loops[n].key_to) for n in attached]
        times[attached] = pose_times[solved.poses.index(np.array(keys, np.uint64).reshape(-1, 2))]
    else:
        stamps_ns = [((loop.from_stamp_ns or 0) - first_ns, (loop.to_stamp_ns or 0) - first_ns) for loop in loops]
        times = np.array(stamps_ns, float).reshape(-1, 2) / 1e9
    verdicts: dict[tuple[str, str, str], int] = {}
    numbers = [verdicts.setdefault((loop.kind, loop.status, loop.reason), len(verdicts)) for loop in loops]
    return {
        "ids": [loop.id for loop in loops],
        # As text, since JavaScript's numbers would round a GTSAM symbol.
        "keys": [" → ".join(key_text(k) for k in (loop.key_from, loop.key_to) if k is not None) for loop in loops],
        "lines": [loop.line for loop in loops],
        "chi2": np.array([loop.chi2 for loop in loops]).clip(max=1e38).astype(np.float32),
        "fromTimes": times[:, 0].copy(),
        "toTimes": times[:, 1].copy(),
        "verdictOf": numbers,
        "verdicts": [
            {"kind": kind, "status": status, "reason": _encodable(why), "isForced": why == Reason.FORCED.value}
            for kind, status, why in verdicts
        ],
    }


def _rows_by_robot(solved: SolvedMap) -> dict[str, np.ndarray]:
    """Plain ids are those of one robot with no name."""
    if solved.poses.ids.max() < 2**56:
        return {"": np.arange(len(solved.poses))}
    return {name: solved.poses.index(keys) for name, keys in keys_by_robot(solved.poses).items()}


def _ticks(solved: SolvedMap, robots: dict[str, np.ndarray], times: np.ndarray) -> list[tuple[float, str]]:
    """For a timeline whose numbers only stand in for poses with letters."""
    each = max(_TICKS // len(robots), 1)
    rows = [row for name, own in robots.items() if name for row in own[:: -(-len(own) // each)]]
    return [(float(times[row]), key_text(int(solved.poses.ids[row]))) for row in rows]


def _slip_rows(solved: SolvedMap) -> list[list[int]]:
    ends = [slip.from_id for slip in solved.slips], [slip.to_id for slip in solved.slips]
    return [list(solved.poses.index(keys)) for keys in ends]


def _learnt(name: str, value: float | str) -> dict[str, str]:
    spec = next((spec for spec in SPECS if spec.name == name), None)
    text = value if isinstance(value, str) else f"{value:.3g} {spec.unit if spec else ''}".strip()
    return {"name": name, "value": text, "meaning": spec.meaning.replace("`", "'") if spec else ""}


def _encodable(text: str) -> str:
    """A file's name need not be valid Unicode."""
    return text.encode(errors="replace").decode()
