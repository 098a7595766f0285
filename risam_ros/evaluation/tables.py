"""Results as Markdown tables. A cell is the median over trials, and says so if any trial is missing from it.

iATE and total time are followed by their least and greatest values, in square brackets.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from statistics import median

from .experiments import EXPERIMENTS
from .methods import BATCH, METHODS, ORACLE
from .metrics import KEYFRAMES
from .results import Result


def by_world(results: Iterable[Result]) -> dict[str, list[Result]]:
    """Results grouped by the data and the kind of false loop, under a caption."""
    groups: defaultdict[tuple[str, str, int, str], list[Result]] = defaultdict(list)
    for result in results:
        # The shortcuts' grouped setting belongs in one table with their other settings.
        groups[(*result.world[:3], "") if result.experiment == "shortcuts" else result.world].append(result)
    captions: dict[str, list[Result]] = {}
    for (data, digest, poses, kind), group in sorted(groups.items()):
        caption = f"{data}, {poses:,} poses" + (f", {kind} false loops" if kind else "")
        captions[f"{caption} (file {digest})" if caption in captions else caption] = group
    return captions


def settings_of(results: Iterable[Result]) -> list[str]:
    """In the order of the numbers that they start with."""

    def order(setting: str) -> tuple[float, str]:
        number = re.match(r"\d+(\.\d+)?(e-?\d+)?", setting)
        return float(number[0]) if number else 0.0, setting

    return sorted({result.setting for result in results}, key=order)


def methods_of(results: Sequence[Result]) -> list[str]:
    return [method for method in EXPERIMENTS[results[0].experiment].methods if any(r.method == method for r in results)]


def tables(name: str, results: Iterable[Result]) -> str:
    """One table for each world that the experiment `name` has results on."""
    experiment = EXPERIMENTS[name]
    parts = [f"### {experiment.title}"]
    for caption, group in by_world(result for result in results if result.experiment == name).items():
        settings = settings_of(group)
        if len(settings) == 1:
            parts += [f"{caption}, {settings[0]}:", _one_setting(group, experiment.timed)]
        else:
            time = ", time over plain iSAM2's" if experiment.timed else ""
            parts += [
                f"{caption}. iATE in metres (iPrecision / iRecall{time}):",
                _many_settings(group, experiment.timed),
            ]
        if experiment.timed and any(result.method in BATCH for result in group):
            parts.append(f"A batch method's times are those of {KEYFRAMES} solves, not of one for each edge.")
    return "\n\n".join(parts) + "\n"


def _one_setting(results: list[Result], timed: bool) -> str:
    columns: dict[str, Callable[[list[Result]], str]] = {
        "iPrecision": lambda rows: f"{median(row.iprecision for row in rows):.3f}",
        "iRecall": lambda rows: f"{median(row.irecall for row in rows):.3f}",
        "iATE (m)": lambda rows: _spread([row.iate_m for row in rows]),
    }
    if timed:
        columns["Total (s)"] = lambda rows: _spread([row.seconds for row in rows])
        if any(result.method == ORACLE for result in results):
            columns["Over plain iSAM2"] = lambda rows: _ratio(rows, results)
        columns["Median (ms)"] = lambda rows: _figure(median(row.median_ms for row in rows))
        columns["p99 (ms)"] = lambda rows: _figure(median(row.p99_ms for row in rows))
        columns["Worst (ms)"] = lambda rows: _figure(median(row.worst_ms for row in rows))
    lines = []
    for method in methods_of(results):
        rows = [result for result in results if result.method == method]
        done = [row for row in rows if not row.failed]
        cells = [cell(done) if done else "failed" for cell in columns.values()]
        lines.append([METHODS[method].label, f"{len(rows)}{_failures(rows)}", *cells])
    return _markdown(["Method", "Trials", *columns], lines)


def _many_settings(results: list[Result], timed: bool) -> str:
    def cell(rows: list[Result]) -> str:
        done = [row for row in rows if not row.failed]
        if not done:
            return "failed" if rows else "not run"
        precision, recall = median(row.iprecision for row in done), median(row.irecall for row in done)
        time = f", {_ratio(done, results)}" if timed else ""
        return f"{_spread([row.iate_m for row in done])} ({precision:.2f} / {recall:.2f}{time}){_failures(rows)}"

    settings, lines = settings_of(results), []
    for method in methods_of(results):
        cells = [[r for r in results if (r.method, r.setting) == (method, setting)] for setting in settings]
        counts = sorted({len(rows) for rows in cells if rows})
        trials = str(counts[0]) if len(counts) == 1 else ", ".join(str(len(rows)) for rows in cells)
        lines.append([METHODS[method].label, trials, *map(cell, cells)])
    return _markdown(["Method", "Trials", *settings], lines)


def _ratio(rows: list[Result], results: list[Result]) -> str:
    """Time over the oracle's on the same worlds."""
    oracle = {r.trial[:-1]: r.seconds for r in results if r.method == ORACLE and not r.failed}
    ratios = [row.seconds / oracle[row.trial[:-1]] for row in rows if row.trial[:-1] in oracle]
    return f"{_figure(median(ratios))}×" if ratios else "?"


def _failures(rows: list[Result]) -> str:
    failed = sum(row.failed for row in rows)
    return f", {failed} failed" if failed else ""


def _spread(values: list[float]) -> str:
    middle = _figure(median(values))
    return f"{middle} [{_figure(min(values))}–{_figure(max(values))}]" if len(values) > 1 else middle


def _figure(value: float) -> str:
    """Two significant digits or three decimals, whichever is fewer."""
    return f"{value:.{0 if value >= 9.95 else 1 if value >= 0.995 else 2 if value >= 0.0995 else 3}f}"


def _markdown(header: list[str], lines: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *lines])
