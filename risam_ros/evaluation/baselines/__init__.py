"""The methods that the paper compares riSAM with, at the paper's settings."""
