"""Bounds on a squared, whitened residual."""

from functools import cache
from statistics import NormalDist


@cache
def chi2_quantile(probability: float, dim: int) -> float:
    """By Wilson and Hilferty's approximation, which is within 5% for probabilities from 0.25 to 0.999."""
    variance = 2 / (9 * dim)
    return float(dim * (1 - variance + NormalDist().inv_cdf(probability) * variance**0.5) ** 3)
