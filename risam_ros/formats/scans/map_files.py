"""What a map that was made from scans adds to a saved map."""

from risam_ros.formats.output.map_directory import Writer
from risam_ros.formats.output.voxel_cloud import write_cloud
from risam_ros.frontend.grid import Grid
from risam_ros.frontend.scan_map import ScanMap

from .grid_files import GRID_IMAGE, GRID_YAML, write_grid_image, write_grid_yaml
from .store import SCANS, write_scans


def scan_writers(scan_map: ScanMap, grid: Grid, cloud_name: str) -> dict[str, Writer]:
    writers: dict[str, Writer] = {
        GRID_YAML: lambda path: write_grid_yaml(path, grid),
        GRID_IMAGE: lambda path: write_grid_image(path, grid),
        SCANS: lambda path: write_scans(path, scan_map),
    }
    if not scan_map.is_planar:
        writers[cloud_name] = lambda path: write_cloud(path, scan_map.placed_points(), scan_map.voxel_m / 2)
    return writers
