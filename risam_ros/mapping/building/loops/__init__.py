"""Loops and fixes into constraints on keyframes, at once or when their poses arrive."""
