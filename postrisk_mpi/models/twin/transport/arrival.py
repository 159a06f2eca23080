"""The time at which a concentration first reaches a limit, from the Laplace transform of its curve.

Steady transport with a first-order decay s gives F(s), the transform of the rise dC/dt of the breakthrough
curve C(t). Two more solves with the same factor give its derivatives by s, and so the mean mu and the
standard deviation sigma of the times, weighted by exp(-s t) dC. The saddle-point approximation (Daniels 1954)
takes those weighted times to be normal. With x = s sigma, and the inverse Mills ratio h(x), that gives the
curve and its slope at one time:

    C(mu) = F exp(s mu) / (sqrt(2 pi) h),    d ln C / d ln t = h mu / sigma.

From there the curve is followed to the limit. A real curve levels off, and may never get there. This one only
bends, so the time is always finite, and grows as the plume gets weaker.
"""

import math

import numpy as np

from postrisk_mpi.arrays import Floats

# The weight exp(-s t) should be about 1 / e at the times of interest. Hazards arrive a few times sooner than
# the untouched model does, so s is this number over that model's time.
RATE_TIMES_ARRIVAL = 3.0
_FLOOR = 1e-280  # of a transform
_REACH = 4.0  # beyond this distance from ln(mu), ln(t) grows only as a logarithm


def arrival_times(solutions: Floats, rate: float, limit: float) -> tuple[Floats, Floats]:
    """Return the times, and their derivatives by each solution.

    `solutions` is (3, ...): F, -s F' and s^2 F'' / 2, in the units of `limit`. `rate` is s.
    """
    solutions = np.maximum(solutions, 0.0) + _FLOOR
    logs = np.log(solutions)
    log_mean = logs[1] - logs[0]  # of s mu
    ratio = 2.0 * np.exp(np.minimum(logs[2] - logs[1] - log_mean, 200.0))  # 1 + (sigma / mu)^2
    spread = np.sqrt(np.maximum(ratio - 1.0, 1e-12))
    mean = np.exp(log_mean)
    x = mean * spread
    root = np.sqrt(x * x + 8.0 / math.pi)
    h = 0.5 * (x + root)
    y = (math.log(limit) - logs[0] - mean + np.log(math.sqrt(2.0 * math.pi) * h)) * spread / h
    bend = np.sqrt(1.0 + y * y)
    shift = (y + 0.5 * (bend - 1.0)) / _REACH
    times = np.exp(log_mean + _REACH * np.arcsinh(shift)) / rate

    by_y = (1.0 + 0.5 * y / bend) / np.sqrt(1.0 + shift * shift)
    by_gap = by_y * spread / h
    by_x = (by_gap - by_y * y) / root
    by_spread = by_x * mean + by_y * y / spread
    by_log_ratio = np.where(ratio - 1.0 > 1e-12, by_spread * 0.5 * ratio / spread, 0.0)
    by_log_mean = 1.0 - by_gap * mean + by_x * x - by_log_ratio
    by_logs = np.stack([-by_gap - by_log_mean, by_log_mean - by_log_ratio, by_log_ratio])
    return times, times * by_logs / solutions
