"""Pictures of a map. Colours are Okabe and Ito's, and rejected loops are dashed, so none rests on hue alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from risam_ros.formats.graphs.pose_graph import GtsamPose
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.formats.output.trajectories import spatial

_PATH = "#222222"
_ACCEPTED = "#0072B2"
_REJECTED = "#D55E00"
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


def corrected_panel(title: str, solved: SolvedMap) -> Panel:
    def loops(status: str) -> list[tuple[int, int]]:
        ends = ((loop.key_from, loop.key_to) for loop in solved.loops if loop.status == status)
        return [(a, b) for a, b in ends if a is not None and b is not None]

    driven_to = {edge.key_to for edge in solved.edges if edge.odometry}
    return Panel(title, solved.poses, loops("accepted"), loops("rejected"), frozenset(solved.poses.keys() - driven_to))


def draw_map(path: Path, solved: SolvedMap) -> None:
    """Odometry alone, beside the corrected map with its loops."""
    corrected = corrected_panel("Corrected", solved)
    draw_panels(path, [Panel("Odometry alone", solved.odometry, breaks=corrected.breaks), corrected])


def draw_panels(path: Path, panels: Sequence[Panel]) -> None:
    """Draw maps side by side as a PNG. The last one chooses the view and the legend."""
    positions = [{key: spatial(pose).translation() for key, pose in panel.poses.items()} for panel in panels]
    view = _view(np.array(list(positions[-1].values())))
    figure = Figure(figsize=(5 * len(panels), 5.5), layout="constrained")
    for axes, panel, at in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, positions, strict=True):
        _draw(axes, panel, {key: position[view] for key, position in at.items()})
        axes.set(xlabel=f"{'xyz'[view[0]]} (m)", ylabel=f"{'xyz'[view[1]]} (m)")
    last = panels[-1]
    legend = [
        Line2D([], [], color=_PATH, marker="o", markerfacecolor="white", label="path and its start"),
        Line2D([], [], color=_ACCEPTED, linewidth=2, label=f"accepted loops ({len(last.accepted):,})"),
        Line2D([], [], color=_REJECTED, linestyle=_DASHES, label=f"rejected loops ({len(last.rejected):,})"),
    ]
    figure.legend(handles=legend, loc="outside lower center", ncols=3, frameon=False, fontsize=11)
    figure.savefig(path, format="png", dpi=110)


def _view(positions: np.ndarray) -> list[int]:
    """From above, unless the map is much flatter along another axis, as in a camera's frame."""
    extent = np.ptp(positions, axis=0)
    flattest = int(np.argmin(extent))
    return [axis for axis in range(3) if axis != flattest] if extent[2] > 3 * extent[flattest] + 1 else [0, 1]


def _draw(axes: Axes, panel: Panel, at: Mapping[int, np.ndarray]) -> None:
    def lines(loops: Sequence[tuple[int, int]]) -> list[np.ndarray]:
        return [np.array([at[a], at[b]]) for a, b in loops]

    # The more lines there are, the fainter each is, so that the path stays visible through them.
    def alpha(loops: Sequence[tuple[int, int]], plenty: int) -> float:
        return float(np.clip((plenty / max(len(loops), 1)) ** 0.5, 0.12, 0.9))

    rejected = LineCollection(lines(panel.rejected), colors=_REJECTED, linewidths=0.8, linestyles=[_DASHES], zorder=1)
    accepted = LineCollection(lines(panel.accepted), colors=_ACCEPTED, linewidths=1.6, capstyle="round", zorder=3)
    rejected.set_alpha(alpha(panel.rejected, 25))
    accepted.set_alpha(alpha(panel.accepted, 200))
    axes.add_collection(rejected)
    axes.add_collection(accepted)
    if panel.accepted:
        # A true loop often joins two poses at one place, and would be a line of no length.
        size = float(np.clip(2000 / len(panel.accepted), 1, 14))
        x, y = np.array([at[b] for _, b in panel.accepted]).T
        axes.scatter(x, y, s=size, color=_ACCEPTED, linewidths=0, zorder=3)
    points = np.array(list(at.values()))
    gaps = [i for i, key in enumerate(at) if key in panel.breaks]
    axes.plot(*np.insert(points, gaps, np.nan, axis=0).T, color=_PATH, linewidth=0.8, zorder=2)
    axes.plot(*points[0], marker="o", color=_PATH, markerfacecolor="white", zorder=4)
    axes.set_title(panel.title)
    axes.set_aspect("equal", adjustable="datalim")
    axes.spines[["top", "right"]].set_visible(False)
