"""Ways to embed a grid in a periodic lattice, cheapest first.

The covariance matrix of a periodic lattice is circulant, but it is a covariance only if the period is long
enough (Dietrich and Newsam 1997). Three things shorten the period that is needed:

- One axis, `across`, can be left out and handled by small exact factors. Its spacing may then be anything.
- Lags longer than the grid are never used, so the correlation may be flattened there, which suits lengths
  as long as the grid (the cut-off embedding of Gneiting and others, 2006).
- Where the correlation vanishes within the grid, the period need only exceed the grid by that reach.

An unevenly spaced axis is picked from a finer lattice: exactly if its centres lie on one, or else snapped.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.covariance import Covariance

_ON_LATTICE = 1e-6  # scaled distance: what rounding in a model's files does to a centre


@dataclass(frozen=True, eq=False)
class Lattice:
    """Evenly spaced nodes along one axis, and the node of each cell."""

    step: float  # negative where the coordinate falls
    nodes: Ints

    @property
    def span(self) -> int:
        return int(self.nodes.max())


def exact_lattice(centres: Floats, rate: float) -> Lattice | None:
    """Return the coarsest lattice through all the centres, if there is one; `rate` scales distances."""
    offsets = centres - centres[0]
    if len(centres) == 1:
        return Lattice(1.0, np.zeros(1, np.int64))
    gaps = np.diff(offsets)
    if not (np.all(gaps > 0.0) or np.all(gaps < 0.0)):
        return None
    for parts in range(1, 65):
        nodes = np.concatenate([[0], np.cumsum(np.rint(np.abs(gaps) / np.abs(gaps).min() * parts))])
        step = offsets[-1] / nodes[-1]
        if np.abs(nodes * step - offsets).max() <= min(_ON_LATTICE / rate, 1e-3 * abs(step)):
            return Lattice(float(step), nodes.astype(np.int64))
    return None


def snapped_lattice(centres: Floats, step: float) -> Lattice:
    """Move each centre to the nearest node of a lattice with this step."""
    nodes = np.rint((centres - centres.min()) / step)
    return Lattice(step, np.minimum(nodes, 2.0**52).astype(np.int64))  # that many fit no plan


@dataclass(frozen=True, eq=False)
class EmbeddingPlan:
    """One embedding to try."""

    across: int | None  # the axis that is not embedded
    depth: int  # its length, or 1
    lattices: tuple[Lattice, ...]  # of the other axes
    periods: tuple[int, ...]
    taper: tuple[float, float] | None = None  # the correlation is flattened between these scaled distances

    @property
    def points(self) -> int:
        return self.depth * math.prod(self.periods)

    @property
    def frequencies(self) -> tuple[int, ...]:
        return (*self.periods[:-1], self.periods[-1] // 2 + 1)

    @property
    def entries(self) -> int:
        """How many numbers the factors hold."""
        return math.prod(self.frequencies) * self.depth * (self.depth + 1) // 2

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that a draw takes."""
        return self.points * (3.0 + 2.0 * len(self.periods)) + 0.3 * self.entries


def plans(
    covariance: Covariance, centres: Sequence[Floats], lattices: Sequence[Lattice | None]
) -> list[EmbeddingPlan]:
    """Return every plan within the limits, cheapest first. An axis without a lattice can only lie across."""
    dimensions = len(centres)
    # The factors are real only if the covariance is even in the lag across.
    even = range(dimensions - 2 if covariance.oblique else dimensions) if dimensions > 1 else ()
    every = (plan for across in (None, *even) for plan in _plans(covariance, centres, lattices, across))
    fitting = (p for p in every if p.points <= limits.EMBEDDING_POINTS and p.entries <= limits.TABLE_ENTRIES)
    return sorted(fitting, key=lambda plan: plan.cost)


def _plans(
    covariance: Covariance, centres: Sequence[Floats], lattices: Sequence[Lattice | None], across: int | None
) -> Iterator[EmbeddingPlan]:
    others = [axis for axis in range(len(centres)) if axis != across]
    embedded = tuple(lattice for axis in others if (lattice := lattices[axis]) is not None)
    if len(embedded) < len(others) or (across is not None and len(centres[across]) == 1):
        return
    depth = 1 if across is None else len(centres[across])
    widths = covariance.widths(len(centres))
    units = [widths[axis] / abs(lattice.step) for axis, lattice in zip(others, embedded, strict=True)]

    def periods(radius: float) -> tuple[int, ...]:
        """Return periods that hold the grid's lags and an ellipsoid of this scaled radius."""
        lengths = []
        for lattice, unit in zip(embedded, units, strict=True):
            # An oblique covariance differs at opposite lags, so they may not share a node.
            least = min(2 * lattice.span + covariance.oblique, lattice.span + covariance.reach * unit + 1)
            lengths.append(_fast_length(max(least, 2.0 * radius * unit)) if lattice.span else 1)
        return tuple(lengths)

    radii = [0.0, *(covariance.reach / 1.4**power for power in range(12))]
    for plain in sorted({periods(radius) for radius in radii}):
        yield EmbeddingPlan(across, depth, embedded, plain)
    extents = [float(np.ptp(axis)) for axis in centres]
    for axis, lattice in zip(others, embedded, strict=True):
        extents[axis] = lattice.span * abs(lattice.step)
    corners = np.array(list(itertools.product(*((-extent, extent) for extent in extents))))
    diameter = float(covariance.distance(list(corners.T)).max())
    for radius in (1.25 * diameter, 2.0 * diameter, 3.0 * diameter):
        if 0.0 < radius < covariance.reach and covariance.kind != "gaussian":
            yield EmbeddingPlan(across, depth, embedded, periods(radius), (diameter, radius))


def _fast_length(least: float) -> int:
    """Return the first even number from `least` on with no prime factor above 5, which transforms fast."""
    odd = (3**threes * 5**fives for threes in range(6) for fives in range(5))
    return min(part << max(1, math.ceil(math.log2(least / part))) for part in odd)


def tapered_correlation(
    covariance: Covariance, distance: Floats, taper: tuple[float, float] | None
) -> Floats:
    """Return the correlation, with its slope fading to nothing between the two distances of `taper`."""
    if taper is None:
        return covariance.correlation(distance)
    knots = np.linspace(*taper, 100_001)
    exact = covariance.correlation(knots)
    fade = np.cos(np.linspace(0.0, math.pi / 2.0, len(knots) - 1)) ** 2
    tapered = exact[0] + np.concatenate([[0.0], np.cumsum(np.diff(exact) * fade)])
    out = np.interp(distance, knots, tapered)
    near = distance <= taper[0]
    out[near] = covariance.correlation(distance[near])
    return out
