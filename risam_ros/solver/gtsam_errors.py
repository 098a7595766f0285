"""What GTSAM's Python wrapper raises when it cannot solve a system."""

GTSAM_ERRORS = (RuntimeError, UnicodeDecodeError)
"""GTSAM puts a key's top byte into its messages, and the wrapper raises the second where that is not UTF-8."""
