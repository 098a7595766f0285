"""Files in and out: g2o, TORO, TUM, KITTI, loops.csv, journals and bags. Needs no ROS."""

from .errors import FileError
from .graphs.pose_graph import GraphEdge, PoseGraph
from .graphs.reader import read_graph
from .graphs.writer import write_g2o
from .output.map_directory import save_map

__all__ = ["FileError", "GraphEdge", "PoseGraph", "read_graph", "save_map", "write_g2o"]
