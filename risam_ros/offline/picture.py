"""Pictures of a map. Colours are Okabe and Ito's, and rejected loops are dashed, so none rests on hue alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from risam_ros.formats.graphs.pose_graph import GtsamPose
from risam_ros.formats.graphs.rows import PoseRows
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.mapping import MapTag

from .grid_image import GridImage

_PATH = "#222222"
_ACCEPTED = "#0072B2"
_REJECTED = "#D55E00"
_TAG = "#595959"
_DASHES = (0, (4, 3))


@dataclass(frozen=True)
class Panel:
    """One map to draw. Loops are pairs of keys."""

    title: str
    poses: Mapping[int, GtsamPose]
    accepted: Sequence[tuple[int, int]] = ()
    rejected: Sequence[tuple[int, int]] = ()
    breaks: frozenset[int] = field(default_factory=frozenset)
    """Poses that the robot did not drive to from the pose before."""
    tags: Sequence[MapTag] = ()
    walls: GridImage | None = None


def corrected_panel(title: str, solved: SolvedMap) -> Panel:
    def loops(status: str) -> list[tuple[int, int]]:
        ends = ((loop.key_from, loop.key_to) for loop in solved.loops if loop.status == status)
        return [(a, b) for a, b in ends if a is not None and b is not None]

    breaks = frozenset(solved.poses.ids[solved.starts_segment()].tolist())
    return Panel(title, solved.poses, loops("accepted"), loops("rejected"), breaks, solved.tags)


def draw_map(path: Path, solved: SolvedMap, walls: GridImage | None = None) -> None:
    """Odometry alone, beside the corrected map with its loops."""
    corrected = replace(corrected_panel("Corrected", solved), walls=walls)
    draw_panels(path, [Panel("Odometry alone", solved.odometry, breaks=corrected.breaks), corrected])


def draw_panels(path: Path, panels: Sequence[Panel]) -> None:
    """Draw maps side by side as a PNG. The last one chooses the view and the legend."""
    tables = [PoseRows.of(panel.poses) for panel in panels]
    view = view_axes(tables[-1].rows[:, :3])
    # Fixed margins, because a layout engine would draw everything twice.
    figure = Figure(figsize=(5 * len(panels), 5.5))
    for n, (panel, table) in enumerate(zip(panels, tables, strict=True)):
        axes = figure.add_axes(((n + 0.17) / len(panels), 0.16, 0.8 / len(panels), 0.78))
        _draw(axes, panel, table, table.rows[:, view])
        if panel.walls and view == [0, 1]:
            axes.imshow(panel.walls.pixels, extent=panel.walls.extent, zorder=0)
            axes.use_sticky_edges = False
        for tag in panel.tags:
            x, y = (tag.pose[axis] for axis in view)
            axes.plot(x, y, "s", color=_TAG, markersize=5)
            label = tag.frame.encode("ascii", "replace").decode()
            axes.annotate(label, (x, y), (0, 5), textcoords="offset points", ha="center", size=7, parse_math=False)
        axes.set(xlabel=f"{'xyz'[view[0]]} (m)", ylabel=f"{'xyz'[view[1]]} (m)")
    last = panels[-1]
    legend = [
        Line2D([], [], color=_PATH, marker="o", markerfacecolor="white", label="path and its start"),
        Line2D([], [], color=_ACCEPTED, linewidth=2, label=f"accepted loops ({len(last.accepted):,})"),
        Line2D([], [], color=_REJECTED, linestyle=_DASHES, label=f"rejected loops ({len(last.rejected):,})"),
    ]
    figure.legend(handles=legend, loc="lower center", ncols=3, frameon=False, fontsize=11)
    # Agg needs memory for every pixel that a line crosses, so long lines are drawn in parts.
    with rc_context({"agg.path.chunksize": 1000}):
        figure.savefig(path, format="png", dpi=220 if last.walls else 110)


def view_axes(positions: np.ndarray) -> list[int]:
    """From above, unless the map is much flatter along another axis, as in a camera's frame."""
    extent = np.ptp(positions, axis=0)
    flattest = int(np.argmin(extent))
    return [axis for axis in range(3) if axis != flattest] if extent[2] > 3 * extent[flattest] + 1 else [0, 1]


def _draw(axes: Axes, panel: Panel, table: PoseRows, points: np.ndarray) -> None:
    def draw_loops(loops: Sequence[tuple[int, int]], plenty: int, **style: Any) -> np.ndarray:
        ends = points[table.index(loops).reshape(-1, 2)]
        # The more lines there are, the fainter each is, so that the path stays visible through them.
        alpha = float(np.clip((plenty / max(len(loops), 1)) ** 0.5, 0.25, 0.9))
        axes.plot(*np.insert(ends, 2, np.nan, axis=1).reshape(-1, 2).T, alpha=alpha, **style)
        return ends

    # Many dashed lines merge into a wash, and cost several times what plain ones do.
    dashes = _DASHES if len(panel.rejected) < 500 else "-"
    draw_loops(panel.rejected, 25, color=_REJECTED, linewidth=0.8, linestyle=dashes, zorder=1)
    ends = draw_loops(panel.accepted, 200, color=_ACCEPTED, linewidth=1.6, solid_capstyle="butt", zorder=3)
    # A true loop often joins two poses at one place, and would be a line of no length.
    size = float(np.clip(2000 / max(len(ends), 1), 1, 14)) ** 0.5
    axes.plot(*ends[:, 1].T, "o", markersize=size, color=_ACCEPTED, markeredgewidth=0, zorder=3)
    gaps = table.index(list(panel.breaks))
    axes.plot(*np.insert(points, gaps, np.nan, axis=0).T, color=_PATH, linewidth=0.8, zorder=2)
    axes.plot(*points[0], marker="o", color=_PATH, markerfacecolor="white", zorder=4)
    axes.set_title(panel.title)
    axes.set_aspect("equal", adjustable="datalim")
    axes.spines[["top", "right"]].set_visible(False)
