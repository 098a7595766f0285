"""The tags' poses in the map, as CSV. A tag that was seen in several places has a row for each."""

import csv
from pathlib import Path

from .loops_csv import as_text
from .solved_map import SolvedMap
from .trajectories import seconds_text

COLUMNS = ("frame", "x", "y", "z", "qx", "qy", "qz", "qw", "last_seen")


def write_tags(path: Path, solved: SolvedMap) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for tag in solved.tags:
            writer.writerow((as_text(tag.frame), *(f"{x:.6f}" for x in tag.pose), seconds_text(tag.last_stamp_ns)))
