"""Judges one measurement at a time against the map, and keeps the accepted and the rejected."""
