"""Pose graphs in memory, and as g2o and TORO files."""
