"""`risam demo --scans`: from a simulated laser's scans to a building's walls, with the loops judged and without."""

from collections.abc import Mapping
from pathlib import Path

import gtsam
import numpy as np

from risam_ros.evaluation.building import Building, drive
from risam_ros.evaluation.optimum import optimum
from risam_ros.evaluation.scanners import START_NS, Scanner, recording
from risam_ros.formats.graphs.pose_graph import GraphEdge, PoseGraph
from risam_ros.formats.output.map_directory import check_writable, map_writers, write_together
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.frontend.grid import grid_of
from risam_ros.frontend.rigid import as_matrix, between, size_of
from risam_ros.frontend.settings import ScanSettings
from risam_ros.mapping import Snapshot
from risam_ros.mapping.model.geometry import from_gtsam, to_pose2
from risam_ros.offline.grid_image import grid_image
from risam_ros.offline.picture import Panel, draw_panels
from risam_ros.offline.scans import map_scans
from risam_ros.solver.variables import unpack

from .options import progress_bar

_PERIOD_S, _STEP_M = 0.25, 0.25
_FALSE_M = 0.5


def map_a_building(directory: Path, seed: int) -> None:
    check_writable(directory)
    building = Building(length_m=60, corridors=5, pitch_m=4.5, seed=seed)
    corners = [*building.lap(0, 4), *building.lap(1, 3), *building.lap(2, 0)]
    true = drive(corners, _STEP_M)
    print(f"A simulated laser on a drive of {len(true) * _STEP_M:.0f} m, through five corridors that look alike.")
    entries = recording(building, true, Scanner(beams=240, reach_m=6.0), _PERIOD_S)
    with progress_bar("mapping", 2 * len(true) + 1, "messages", entries) as bar:
        mapped = map_scans(bar, ScanSettings(), {})
    assert mapped is not None
    snapshot, walls = mapped
    keyframes = list(snapshot.keyframes)
    truth = {k.id: between(true[0], true[round((k.stamp_ns - START_NS) / 1e9 / _PERIOD_S)]) for k in keyframes}

    loops = [edge for edge in snapshot.edges if edge.loop_id is not None]
    misfits = (between(as_matrix(loop.pose), between(truth[loop.from_id], truth[loop.to_id])) for loop in loops)
    is_false = np.array([size_of(misfit)[0] > _FALSE_M for misfit in misfits], bool)
    accepted = np.array([loop.accepted for loop in loops], bool)
    print(f"the back end rejected {np.sum(is_false & ~accepted)} of {np.sum(is_false)} false loops", end=" ")
    print(f"and accepted {np.sum(accepted & ~is_false)} of {np.sum(~is_false)} true ones")

    def panel(name: str, poses: Mapping[int, gtsam.Pose2], is_judged: bool) -> Panel:
        error = np.sqrt(np.mean([np.sum((pose.translation() - truth[n][:2, 3]) ** 2) for n, pose in poses.items()]))
        print(f"  {name:22}{error:7.3f} m")
        rows = np.array([from_gtsam(poses[k.id]) for k in keyframes])
        walls.scan_map.correct(np.array([k.stamp_ns for k in keyframes]), rows)
        image = grid_image(grid_of(walls.scan_map, ScanSettings()))
        kept = [(loop.from_id, loop.to_id) for loop in loops if loop.accepted or not is_judged]
        rejected = [(loop.from_id, loop.to_id) for loop in loops if is_judged and not loop.accepted]
        return Panel(f"{name}: error {error:.2f} m", poses, kept, rejected, walls=image)

    print("trajectory error against the true drive (RMS):")
    ours = {k.id: to_pose2(k.pose) for k in keyframes}
    panels = [panel("Every loop believed", _least_squares(snapshot), False), panel("risam_ros", ours, True)]
    writers = {**map_writers(SolvedMap.from_snapshot(snapshot)), **walls.files}
    write_together(directory / "building", writers)
    (picture,) = write_together(directory, {"walls.png": lambda path: draw_panels(path, panels)})
    print(f"picture: {picture.absolute()}")


def _least_squares(snapshot: Snapshot) -> Mapping[int, gtsam.Pose2]:
    edges = (
        GraphEdge(edge.from_id, edge.to_id, to_pose2(edge.pose), edge.information(planar=True), edge.loop_id is None)
        for edge in snapshot.edges
    )
    return unpack(optimum(PoseGraph.from_edges(list(edges))))
