"""The verdicts as CSV.

The columns are:

    id                          the order of arrival, from 0; for a bag or a journal, the id on ~/loop_status
    key_from, key_to            vertex ids in graph.g2o; empty if the loop was never attached to poses
    from_time, to_time          seconds; empty for a graph file
    status, reason              accepted, rejected, repeated, waiting or refused, and why
    chi2                        the squared, whitened residual when it was judged
    kind                        loop or fix
    line                        its line in a graph file
    residual_m, residual_deg    how far the final map is from what was measured; a fix has no angle

Of a map's repeats and refusals, only the last 10,000 are listed.
"""

import csv
import math
from functools import lru_cache
from typing import TextIO

from .residuals import residuals_of
from .solved_map import SolvedMap
from .trajectories import seconds_text

COLUMNS = (
    *("id", "key_from", "key_to", "from_time", "to_time", "status", "chi2", "reason", "kind", "line"),
    *("residual_m", "residual_deg"),
)


def write_loops(file: TextIO, solved: SolvedMap) -> None:
    writer, residuals = csv.writer(file, lineterminator="\n"), residuals_of(solved)
    writer.writerow(COLUMNS)
    for loop, metres, degrees in zip(solved.loops, residuals.metres.tolist(), residuals.degrees.tolist(), strict=True):
        ends = loop.key_from, loop.key_to, _time(loop.from_stamp_ns), _time(loop.to_stamp_ns)
        verdict = loop.status, _number(loop.chi2), as_text(loop.reason)
        writer.writerow((loop.id, *ends, *verdict, loop.kind, loop.line, _number(metres), _number(degrees)))


def _time(stamp_ns: int | None) -> str:
    return "" if stamp_ns is None else seconds_text(stamp_ns)


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.6g}"


@lru_cache
def as_text(text: str) -> str:
    """A reason may quote a frame name from a message, which a spreadsheet must not run as a formula."""
    text = " ".join(text.split())
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
