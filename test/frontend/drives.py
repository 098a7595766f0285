"""Short drives through a small simulated building, and how far a map of one is from the truth."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.spatial import cKDTree

from risam_ros.evaluation.building import Building, drive
from risam_ros.evaluation.scanners import START_NS, Scanner, cloud_message, recording
from risam_ros.formats.bags.new_messages import new_header
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.formats.scans.messages import scan_from
from risam_ros.frontend.rigid import as_matrix, between, moved, size_of
from risam_ros.frontend.settings import ScanSettings
from risam_ros.mapping.intake.messages import odometry_from
from risam_ros.offline.scans import map_scans

PERIOD_S = 0.2
LASER = Scanner(beams=240)
LIDAR = Scanner(beams=120, rings=16, first_rad=-np.pi, last_rad=np.pi, reach_m=20)


def building():
    return Building(length_m=14, corridors=2, pitch_m=6)


@cache
def lap():
    """Once round, and down the first corridor again."""
    corners = building().lap(0, 1)
    return drive(corners + corners[:2], 0.2)


@cache
def corner():
    return drive([(8, 0), (14, 0), (14, 5)], 0.2)


def record(poses, scanner=LASER, **options):
    return list(recording(building(), poses, scanner, PERIOD_S, **options))


def in_odom_frame(entries):
    """A recording of `LIDAR`, as a lidar odometry publishes it."""
    for odom, cloud in zip(entries[1::2], entries[2::2], strict=True):
        scan, odom_from_body = scan_from(cloud.message), as_matrix(odometry_from(odom.message).pose)
        points = moved(scan.points[:, :3], odom_from_body @ LIDAR.mount)
        yield from (odom, replace(cloud, message=cloud_message(new_header(scan.stamp_ns, "odom"), points, "xyz")))


def mapped(entries, **settings):
    """The solved map, its walls, and the warnings."""
    notices = []
    snapshot, walls = map_scans(entries, ScanSettings(**settings), {}, notices.append)
    return SolvedMap.from_snapshot(snapshot), walls, [str(notice) for notice in notices if not notice.expected]


def errors(stamps_ns, rows, poses, origin=None, start_ns=START_NS):
    """In metres, for a map whose origin is that true pose: by default the first."""
    numbers = np.rint((np.asarray(stamps_ns) - start_ns) / 1e9 / PERIOD_S).astype(int)
    true = (between(poses[0] if origin is None else origin, poses[n]) for n in numbers)
    return np.array([size_of(between(pose, as_matrix(tuple(row))))[0] for pose, row in zip(true, rows, strict=True)])


def path_errors(solved, poses, **options):
    placed = solved.full_trajectory.at(solved.full_trajectory.stamps_ns)
    return errors(placed.stamps_ns, placed.map_from_body, poses, **options)


def distances_to_walls(points, origin):
    """Of rows of x and y in a map whose origin is that true pose."""
    starts, ends = building().walls.T
    dots = np.concatenate([np.linspace(a, b, 2 + int(abs(b - a) / 0.02)) for a, b in zip(starts, ends, strict=True)])
    in_building = moved(np.column_stack([points, np.zeros(len(points))]), origin)
    return cKDTree(np.column_stack([dots.real, dots.imag])).query(in_building[:, :2])[0]


def centres(grid, value):
    return (np.argwhere(grid.cells == value)[:, ::-1] + 0.5) * grid.resolution_m + grid.origin
