"""A step for a standard normal value that must stay above a bound.

The value is mapped to the standard normal w of the same rank among the values above the bound. That takes the
step w' = c w + sqrt(1 - c^2) xi, and is mapped back. So no proposal falls short of the bound, however far out
that lies, and c = 0 gives an independent draw.
"""

import math

import numpy as np

from postrisk_mpi.arrays import Floats


def _untruncated(values: Floats, bounds: Floats) -> Floats:
    """Return w for each value."""
    from scipy.special import log_ndtr, ndtri_exp

    return -ndtri_exp(log_ndtr(-values) - log_ndtr(-bounds))


def stepped(values: Floats, bounds: Floats, correlation: float, normals: Floats) -> Floats:
    """Return the values after the step, with c = `correlation` and xi = `normals`."""
    from scipy.special import log_ndtr, ndtri_exp

    moved = correlation * _untruncated(values, bounds) + math.sqrt(1.0 - correlation**2) * normals
    return -ndtri_exp(log_ndtr(-moved) + log_ndtr(-bounds))


def log_step_density(old: Floats, new: Floats, bounds: Floats, correlation: float) -> Floats:
    """Return the log of the step's density over the standard normal density at `new`, up to a constant."""
    from scipy.special import log_ndtr

    start = _untruncated(old, bounds)
    end = _untruncated(new, bounds)
    log_density = 0.5 * (end**2 - (end - correlation * start) ** 2 / (1.0 - correlation**2)) - log_ndtr(
        -bounds
    )
    return np.where(new > bounds, log_density, -math.inf)
