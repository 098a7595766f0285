"""The paper's kinds of plot: box-and-whisker plots of the incremental metrics, and time against update."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from .experiments import EXPERIMENTS
from .methods import METHODS
from .results import Result, ResultStore
from .tables import by_world, methods_of, settings_of

# Paul Tol's "muted" colours after black, each with its own marker, so that nothing rests on hue alone.
_COLOURS = "#000000 #332288 #CC6677 #117733 #882255 #44AA99 #999933 #AA4499 #DDAA33 #66AADD".split()  # noqa: SIM905
_MARKERS = "*DsXvoPp^+"
_METRICS = {"iprecision": "iPrecision", "irecall": "iRecall", "iate_m": "iATE (m)"}


def plot(name: str, store: ResultStore) -> Path:
    """Draw an experiment that has results, a row of panels for each world, and return the picture's path."""
    worlds = by_world(result for result in store.results.values() if result.experiment == name)
    experiment = EXPERIMENTS[name]
    metrics = _METRICS | ({"seconds": "total time (s)"} if experiment.timed else {})
    figure = Figure(figsize=(15, 1 + 3.6 * len(worlds)), layout="constrained")
    for row, (caption, results) in zip(
        figure.subfigures(len(worlds), squeeze=False)[:, 0], worlds.items(), strict=True
    ):
        row.suptitle(f"{experiment.title}. {caption}")
        if name == "runtime":
            _times(row, results, store)
            continue
        for axes, (metric, label) in zip(row.subplots(1, len(metrics), squeeze=False)[0], metrics.items(), strict=True):
            _boxes(axes, results, metric)
            axes.set_ylabel(label)
    drawn = methods_of([result for results in worlds.values() for result in results])
    handles = [Line2D([], [], label=METHODS[each].label.replace("`", ""), **_style(name, each)) for each in drawn]
    # Matplotlib 3.6 cannot make room for a figure's legend by itself.
    figure.set_layout_engine("constrained", rect=(0, margin := 0.7 / figure.get_figheight(), 1, 1 - margin))
    figure.legend(handles=handles, loc="lower center", ncols=5, frameon=False)
    path = store.directory / f"{name}.png"
    figure.savefig(path, dpi=100)
    return path


def _style(name: str, method: str) -> dict[str, Any]:
    index = EXPERIMENTS[name].methods.index(method)
    return {"color": _COLOURS[index], "marker": _MARKERS[index]}


def _boxes(axes: Axes, results: list[Result], metric: str) -> None:
    settings, methods = settings_of(results), methods_of(results)
    width = 0.8 / len(methods)
    for column, setting in enumerate(settings):
        for index, method in enumerate(methods):
            values = [
                getattr(r, metric) for r in results if (r.setting, r.method) == (setting, method) and not r.failed
            ]
            if not values:
                continue
            style, x = _style(results[0].experiment, method), column - 0.4 + (index + 0.5) * width
            if len(values) > 1:
                line = {"color": style["color"]}
                parts: dict[str, Any] = dict.fromkeys(["boxprops", "whiskerprops", "capprops", "medianprops"], line)
                axes.boxplot(values, positions=[x], widths=0.8 * width, whis=(0, 100), manage_ticks=False, **parts)
            axes.plot(x, np.median(values), clip_on=False, **style)
        axes.axvline(column + 0.5, color="0.85", linewidth=0.8)
    axes.set_xticks(range(len(settings)), [setting.replace(", ", ",\n") for setting in settings], fontsize=8)
    axes.set_xlim(-0.5, len(settings) - 0.5)
    if metric == "seconds":
        axes.set_ylim(bottom=0)
    elif metric == "iate_m":
        axes.set_yscale("symlog", linthresh=1e-3)
        axes.set_ylim(0, 2 * axes.dataLim.y1 if axes.dataLim.y1 > 0 else 1)
    else:
        axes.set_ylim(-0.03, 1.03)


def _times(row: SubFigure, results: list[Result], store: ResultStore) -> None:
    """Each method's first trial."""
    each, total, tail = row.subplots(1, 3, squeeze=False)[0]
    for method in methods_of(results):
        seconds = np.array(store.seconds(min((r for r in results if r.method == method), key=lambda r: r.trial)))
        if not seconds.size:
            continue
        style: dict[str, Any] = _style("runtime", method) | {"markevery": 0.2, "linewidth": 1}
        progress = 100 * np.arange(1, len(seconds) + 1) / len(seconds)
        stretches = np.array_split(np.arange(len(seconds)), min(20, len(seconds)))
        each.plot([progress[s[-1]] for s in stretches], [1e3 * seconds[s].mean() for s in stretches], **style)
        total.plot(progress, np.cumsum(seconds), **style)
        tail.plot(np.sort(1e3 * seconds)[::-1], progress, **style)
    each.set(xlabel="through the run (%)", ylabel="mean time of an update (ms)", yscale="log")
    total.set(xlabel="through the run (%)", ylabel="time so far (s)", yscale="log")
    tail.set(xlabel="time of an update (ms)", ylabel="updates that took longer (%)", xscale="log", yscale="log")
