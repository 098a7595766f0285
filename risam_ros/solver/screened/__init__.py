"""The default algorithm: a gate for each measurement, riSAM's graduated update where that cannot tell, and reviews."""

from .engine import ScreenedEngine

__all__ = ["ScreenedEngine"]
