"""Scans in messages and in files, and the grid that is made of them."""
