"""Files in and out: g2o, TORO, TUM, KITTI, loops.csv, journals and bags. Needs no ROS."""

from .errors import FileError
from .graph_reader import read_graph
from .graph_writer import write_g2o
from .pose_graph import GraphEdge, PoseGraph

__all__ = ["FileError", "GraphEdge", "PoseGraph", "read_graph", "write_g2o"]
