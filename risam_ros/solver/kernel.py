"""The Scale Invariant Graduated (SIG) kernel and its schedule: Equation 2 and Remark 1 of the paper.

`r2` is the squared, whitened residual. The kernel is quadratic at mu = 0, convex up to 0.5 and Geman-McClure at 1.
(The caption of the paper's figure has the convex range backwards.)
Every argument but `c` may be an array.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

MU_FINAL = 1.0


def sig_cost(r2: ArrayLike, mu: ArrayLike, c: float) -> NDArray[np.float64]:
    """rho(r; mu)."""
    r2 = np.asarray(r2, dtype=np.float64)
    return np.asarray(0.5 * c * c * r2 / (c * c + np.power(r2, mu)))


def sig_weight(r2: ArrayLike, mu: ArrayLike, c: float) -> NDArray[np.float64]:
    """rho'(r) / r, by which reweighted least squares multiplies a factor's information."""
    grown = np.power(np.asarray(r2, dtype=np.float64), mu)
    total = c * c + grown
    return np.asarray(c * c / total * (c * c + (1 - np.asarray(mu)) * grown) / total)


def next_mu(mu: ArrayLike, mu_init: ArrayLike) -> NDArray[np.float64]:
    """The control parameter that follows `mu` in a schedule that began at `mu_init`."""
    mu = np.asarray(mu, dtype=np.float64)
    return np.asarray(np.minimum(MU_FINAL, mu + 1.2 * (mu - np.asarray(mu_init) + 0.1)))


def schedule(mu_init: float = 0.0) -> list[float]:
    """Every control parameter from `mu_init` to 1, both included."""
    mus = [float(mu_init)]
    while mus[-1] < MU_FINAL:
        mus.append(float(next_mu(mus[-1], mu_init)))
    return mus
