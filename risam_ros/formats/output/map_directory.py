"""Save a map as a directory of files: all of them, or none."""

import contextlib
import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path

from risam_ros.formats.errors import FileError
from risam_ros.formats.graphs.symbols import keys_by_robot
from risam_ros.formats.graphs.writer import g2o_lines
from risam_ros.mapping import Datum, Snapshot

from .loops_csv import write_loops
from .solved_map import SolvedMap
from .tags_csv import write_tags
from .termination import Termination
from .trajectories import full_tum_lines, kitti_lines, tum_lines

Writer = Callable[[Path], object]
TRAJECTORY, FULL_TRAJECTORY = "trajectory.tum", "trajectory_full.tum"
DATUM, TAGS = "datum.yaml", "tags.csv"


def save_map(directory: Path, snapshot: Snapshot) -> list[Path]:
    """Write trajectory.tum, graph.g2o and loops.csv into `directory`, which is made if need be. Raises `FileError`."""
    return write_together(directory, map_writers(SolvedMap.from_snapshot(snapshot)))


def map_writers(solved: SolvedMap, kitti: bool = False) -> dict[str, Writer]:
    """The files of a saved map by name, each with the function that writes it."""

    def loops(path: Path) -> None:
        with path.open("w", encoding="utf-8", newline="") as file:
            write_loops(file, solved)

    writers: dict[str, Writer] = {
        TRAJECTORY: lambda path: _write_lines(path, tum_lines(solved)),
        "graph.g2o": lambda path: _write_lines(path, g2o_lines(solved.edges, solved.poses)),
        "loops.csv": loops,
    }
    if full := solved.full_trajectory:
        writers[FULL_TRAJECTORY] = lambda path: _write_lines(path, full_tum_lines(full))
    if datum := solved.datum:
        writers[DATUM] = lambda path: _write_lines(path, _datum_lines(datum))
    if solved.tags:
        writers[TAGS] = lambda path: write_tags(path, solved)
    has_symbols = solved.poses.ids.max(initial=0) >= 2**56
    if has_symbols and len(robots := keys_by_robot(solved.poses)) > 1:
        for robot, keys in robots.items():
            writers[f"trajectory_{robot}.tum"] = partial(_write_robot, solved, keys)
    if kitti:
        writers["trajectory.kitti"] = lambda path: _write_lines(path, kitti_lines(solved))
    return writers


def write_together(directory: Path, writers: Mapping[str, Writer]) -> list[Path]:
    """Write each file aside, then move them all into `directory`. A failed write leaves what was there before."""
    termination = Termination()
    with termination.unwinding(), _staging(directory) as staging:
        for name, write in writers.items():
            if (directory / name).is_dir():
                raise FileError.at(directory / name, "cannot be written: it is a directory")
            write(staging / name)
            with (staging / name).open("rb") as file:
                os.fsync(file.fileno())
        termination.postpone()
        for name in {DATUM, TAGS} - writers.keys() if TRAJECTORY in writers else ():
            # Those of an earlier map would be taken for this one's.
            (directory / name).unlink(missing_ok=True)
        return [(staging / name).replace(directory / name) for name in writers]


def check_writable(directory: Path) -> None:
    """Raise now, and not after a long solve, if nothing can be saved in `directory`. Leaves nothing behind."""
    with Termination().unwinding(), _staging(directory):
        pass


@contextlib.contextmanager
def _staging(directory: Path) -> Iterator[Path]:
    made: list[Path] = []
    try:
        made = [path for path in (directory, *directory.parents) if not path.exists()]
        if not made and not directory.is_dir():
            raise FileError.at(directory, "cannot be written to: it is a file, not a directory")
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".saving-", dir=directory) as staging:
            yield Path(staging)
    except OSError as error:
        raise FileError.at(directory, f"cannot be written to: {error.strerror or error}") from error
    finally:
        for path in made:
            # Removes only what was made here and stayed empty.
            with contextlib.suppress(OSError):
                path.rmdir()


def _datum_lines(datum: Datum) -> list[str]:
    altitude = ".nan" if math.isnan(datum.altitude) else f"{datum.altitude:.4f}"
    return [
        "# The origin of the map, on WGS 84. There x is east, y north and z up.\n",
        f"latitude: {datum.latitude:.10f}\n",
        f"longitude: {datum.longitude:.10f}\n",
        f"altitude: {altitude}\n",
    ]


def _write_robot(solved: SolvedMap, keys: list[int], path: Path) -> None:
    _write_lines(path, tum_lines(solved, keys))


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(lines)
