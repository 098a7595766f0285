"""The verdicts as CSV."""

import csv
import math
from collections.abc import Iterable
from typing import TextIO

from .solved_map import LoopRow
from .trajectories import seconds_text

COLUMNS = ("id", "key_from", "key_to", "from_time", "to_time", "status", "chi2", "reason", "kind", "line")


def write_loops(file: TextIO, loops: Iterable[LoopRow]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(COLUMNS)
    for loop in loops:
        times = (None if stamp is None else seconds_text(stamp) for stamp in (loop.from_stamp_ns, loop.to_stamp_ns))
        chi2 = None if math.isnan(loop.chi2) else f"{loop.chi2:.6g}"
        verdict = (loop.status, chi2, _as_text(loop.reason))
        writer.writerow((loop.id, loop.key_from, loop.key_to, *times, *verdict, loop.kind, loop.line))


def _as_text(text: str) -> str:
    """A reason may quote a frame name from a message, which a spreadsheet must not run as a formula."""
    text = " ".join(text.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
