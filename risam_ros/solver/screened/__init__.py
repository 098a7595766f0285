"""The default algorithm: screen each measurement, and graduate only where there is doubt."""

from .engine import ScreenedEngine

__all__ = ["ScreenedEngine"]
