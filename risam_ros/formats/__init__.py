"""Files in and out: g2o, TORO, TUM, KITTI, loops.csv, journals and bags. Needs no ROS."""

from .errors import FileError
from .graph_reader import read_graph
from .graph_writer import write_g2o
from .map_directory import save_map
from .pose_graph import GraphEdge, PoseGraph

__all__ = ["FileError", "GraphEdge", "PoseGraph", "read_graph", "save_map", "write_g2o"]
