"""Distributions that are known only from members, as tables of their quantiles.

A table gives the value at each of some standard normals, with straight lines between. Beyond the outermost
members each tail goes on as it began: every step is the same multiple of the step before. That is exact for a
normal and for a lognormal distribution, and it lets a bounded one level off.
"""

from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats, Ints

_STEP = 0.25
_FARTHEST = 9.0
_NODES: Floats = np.arange(-_FARTHEST, _FARTHEST + _STEP, _STEP, dtype=np.float64)
# Of the logarithm of a tail's slope, for each standard normal. A gap between two clusters of members would
# otherwise pass for a tail that explodes.
_FASTEST_GROWTH = 1.0


@dataclass(frozen=True, eq=False)
class Shapes:
    """Its functions take all parameters along the last axis. Those without a table stay normal."""

    columns: Ints
    tables: Floats  # (columns, nodes)

    def _segments(self, normals: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the node below each normal, the value there, and the slope from there on."""
        below = np.clip(np.searchsorted(_NODES, normals[..., self.columns]) - 1, 0, len(_NODES) - 2)
        rows = np.arange(len(self.columns))
        starts = self.tables[rows, below]
        return _NODES[below], starts, (self.tables[rows, below + 1] - starts) / _STEP

    def values(self, normals: Floats) -> Floats:
        nodes, starts, slopes = self._segments(normals)
        values = normals.copy()
        values[..., self.columns] = starts + slopes * (normals[..., self.columns] - nodes)
        return values

    def slopes(self, normals: Floats) -> Floats:
        slopes = np.ones_like(normals)
        slopes[..., self.columns] = self._segments(normals)[2]
        return slopes

    def inverse(self, values: Floats) -> Floats:
        """Return the normal at which each parameter has its value. It takes a single row."""
        normals = values.copy()
        for column, table in zip(self.columns, self.tables, strict=True):
            normals[column] = np.interp(values[column], table, _NODES)
        return normals


NO_SHAPES = Shapes(np.empty(0, np.int64), np.empty((0, len(_NODES))))


def fit_shapes(columns: Ints, members: Floats) -> Shapes:
    """Return the tables for these columns. `members` has one row for each member, and only these columns."""
    below = -_upper_half(-members)[:, :0:-1]
    return Shapes(columns, np.hstack([below, _upper_half(members)]))


def _upper_half(members: Floats) -> Floats:
    """Return the tables from the median upwards."""
    from scipy.special import exprel, ndtr, ndtri

    def quantiles(normals: Floats) -> Floats:
        return np.quantile(members, ndtr(normals), axis=0, method="normal_unbiased")

    reach = -ndtri(1.0 / len(members))
    stride = reach / 3.0
    inner, middle, outer = quantiles(stride * np.array([1.0, 2.0, 3.0]))
    last_step = outer - middle
    ratio = np.divide(last_step, middle - inner, out=np.ones_like(outer), where=middle > inner)
    ratio = np.clip(ratio, np.finfo(float).eps, np.exp(_FASTEST_GROWTH * stride))
    strides = (_NODES[_NODES.searchsorted(reach) :, None] - reach) / stride
    # The sum of ratio + ratio² + ..., for a number of terms that need not be whole.
    series = ratio * strides * exprel(strides * np.log(ratio)) / exprel(np.log(ratio))
    within = _NODES[_NODES.searchsorted(0.0) : _NODES.searchsorted(reach)]
    return np.vstack([quantiles(within), outer + last_step * series]).T
