"""Finding places again: where each may lie, and which of them match. Start at detector.py."""
