"""The algorithm of McGann, Rogers and Kaess, "Robust Incremental Smoothing and Mapping (riSAM)", with no shortcuts."""

from .engine import PaperEngine

__all__ = ["PaperEngine"]
