"""Ways to draw a stationary field without a dense matrix. Each returns None where it does not fit."""

import itertools
import logging
import math
from typing import Protocol

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.covariance import JITTER, Covariance
from postrisk_mpi.priors.embedding import embed
from postrisk_mpi.priors.mixture import mix
from postrisk_mpi.priors.normals import fill_normals
from postrisk_mpi.priors.periods import Lattice, exact_lattice, plans, snapped_lattice


class Gaussian(Protocol):
    """Draws of mean zero, one a row, and products with their covariance matrix."""

    size: int

    def draw(self, streams: Streams) -> Floats: ...

    def covariance_times(self, vectors: Floats) -> Floats: ...


class _WithNugget:
    """A field plus independent noise in each cell."""

    def __init__(self, field: Gaussian, covariance: Covariance, extra: float = 0.0) -> None:
        self.size, self._field = field.size, field
        self._variance = extra + covariance.nugget + JITTER * covariance.variance

    def draw(self, streams: Streams) -> Floats:
        fields, noise = self._field.draw(streams), np.empty((2, (self.size + 1) // 2))
        key = np.uint64(streams.child("nugget").key)
        for field, slot in zip(fields, streams.slots.tolist(), strict=True):
            fill_normals(key, slot, streams.step, 0, noise[0], noise[1])
            field += math.sqrt(self._variance) * noise.ravel()[: self.size]
        return fields

    def covariance_times(self, vectors: Floats) -> Floats:
        return self._field.covariance_times(vectors) + self._variance * vectors


def _exact_lattices(covariance: Covariance, grid: StructuredGrid) -> list[Lattice | None]:
    rates = covariance.rates(len(grid.shape))
    return [exact_lattice(axis, rate) for axis, rate in zip(grid.centres, rates, strict=True)]


def embedded(covariance: Covariance, grid: StructuredGrid, cost: float = math.inf) -> Gaussian | None:
    """The cheapest exact embedding, if a draw from it takes at most about `cost` nanoseconds."""
    for plan in plans(covariance, grid.centres, _exact_lattices(covariance, grid)):
        if plan.cost <= cost and (found := embed(covariance, grid.centres, plan, covariance.nugget)):
            return found
    return None


def mixed(covariance: Covariance, grid: StructuredGrid) -> Gaussian | None:
    """A sum of smooth fields, within `mixture.ERROR` of every correlation."""
    found = mix(covariance, grid.centres)
    return None if found is None else _WithNugget(found[0], covariance, found[1])


def snapped(covariance: Covariance, grid: StructuredGrid, tolerance: float) -> Gaussian | None:
    """An embedding of the centres moved onto a lattice so fine that no correlation changes by `tolerance`."""
    exact, rates = _exact_lattices(covariance, grid), covariance.rates(len(grid.shape))
    uneven = [lattice is None or lattice.span >= len(lattice.nodes) for lattice in exact]
    if not any(uneven):
        return None
    # Snapping changes a lag by at most one step along each axis.
    steps = np.array(uneven) / rates
    corners = np.array(list(itertools.product(*((-step, step) for step in steps))))
    steps *= _allowed_shift(covariance, tolerance) / covariance.distance(list(corners.T)).max()
    lattices = [
        lattice if lattice and abs(lattice.step) >= step else snapped_lattice(axis, step)
        for lattice, axis, step in zip(exact, grid.centres, steps, strict=True)
    ]
    for plan in plans(covariance, grid.centres, lattices):
        if found := embed(covariance, grid.centres, plan, 0.0):
            logging.getLogger("postrisk").warning(
                "No exact method fits this prior on this uneven grid, so cell centres are moved onto a "
                "lattice. No correlation changes by more than prior.tolerance = %g.",
                tolerance,
            )
            return _WithNugget(found, covariance)
    return None


def _allowed_shift(covariance: Covariance, tolerance: float) -> float:
    """The largest change of a scaled distance that changes no correlation by more than `tolerance`."""
    distances, shift = np.linspace(0.0, 3.0, 601), 1.0
    while np.max(covariance.correlation(distances) - covariance.correlation(distances + shift)) > tolerance:
        shift *= 0.97
    return shift
