"""The choice of an embedding for a structured grid: an exact one, or one of cells that are moved a little."""

import itertools
import logging
import math

import numpy as np

from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.priors.base import Gaussian
from postrisk_mpi.priors.covariance import Covariance
from postrisk_mpi.priors.embedding import embed
from postrisk_mpi.priors.mixture import Mixture, nugget
from postrisk_mpi.priors.periods import Lattice, exact_lattice, plans, snapped_lattice


def _exact_lattices(covariance: Covariance, grid: StructuredGrid) -> list[Lattice | None]:
    rates = covariance.rates(len(grid.shape))
    return [exact_lattice(axis, rate) for axis, rate in zip(grid.centres, rates, strict=True)]


def embedded(covariance: Covariance, grid: StructuredGrid, cost: float = math.inf) -> Gaussian | None:
    """Return the cheapest exact embedding, if a draw from it takes at most about `cost` nanoseconds."""
    for plan in plans(covariance, grid.centres, _exact_lattices(covariance, grid)):
        if plan.cost <= cost and (embedding := embed(covariance, grid.centres, plan, covariance.nugget)):
            return embedding
    return None


def snapped(covariance: Covariance, grid: StructuredGrid, tolerance: float) -> Gaussian | None:
    """Return an embedding of the centres on a lattice so fine that no correlation changes by `tolerance`."""
    exact = _exact_lattices(covariance, grid)
    uneven = [lattice is None or lattice.span >= len(lattice.nodes) for lattice in exact]
    if not any(uneven):
        return None
    # Snapping changes a lag by at most one step along each axis.
    steps = np.array(uneven) / covariance.rates(len(grid.shape))
    corners = np.array(list(itertools.product(*((-step, step) for step in steps))))
    steps *= _allowed_shift(covariance, tolerance) / covariance.distance(list(corners.T)).max()
    lattices = [
        lattice if lattice and abs(lattice.step) >= step else snapped_lattice(axis, step)
        for lattice, axis, step in zip(exact, grid.centres, steps, strict=True)
    ]
    for plan in plans(covariance, grid.centres, lattices):
        if embedding := embed(covariance, grid.centres, plan, 0.0):
            logging.getLogger("postrisk").warning(
                "No exact method fits this prior on this uneven grid, so cell centres are moved onto a "
                "lattice. No correlation changes by more than prior.tolerance = %g.",
                tolerance,
            )
            return Mixture(grid.size, [nugget(covariance, grid.size)], embedding)
    return None


def _allowed_shift(covariance: Covariance, tolerance: float) -> float:
    """Return the largest change of a scaled distance that changes no correlation by more than `tolerance`."""
    distances = np.linspace(0.0, 3.0, 601)
    shift = 1.0
    while np.max(covariance.correlation(distances) - covariance.correlation(distances + shift)) > tolerance:
        shift *= 0.97
    return shift
