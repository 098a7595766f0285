"""Metrics, generated worlds, false loops, baselines and the paper's experiments: what `risam bench` is made of."""
