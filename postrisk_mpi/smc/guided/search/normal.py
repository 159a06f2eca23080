"""The normal distribution of a `Frame`, from which the searches take their distances and their draws.

Its covariance is S = C - U' (1 - variances) U, where C is the prior's and U holds the frame's directions. The
inverse of C is not known. So a displacement S u is kept together with its *dual* u, and u' S u is its squared
length in posterior deviations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.frame import Frame, dots
from postrisk_mpi.smc.guided.pathways import Plane
from postrisk_mpi.smc.heuristics import WIDEST_SCALE
from postrisk_mpi.smc.kernels.base import times
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.problem import Prior


@dataclass(frozen=True)
class Normal:
    prior: Prior
    frame: Frame

    @cached_property
    def centre(self) -> Floats:
        return self.frame.displacements(self.frame.mean[None])[0]

    def deviations(self, streams: Streams) -> Floats:
        """Return one draw from each stream, less the centre."""
        draws = self.prior.draw(streams)
        change = (np.sqrt(self.frame.variances) - 1.0) * self.frame.coordinates(draws)
        return draws + self.frame.displacements(change)

    def covariance_times(self, duals: Floats) -> Floats:
        duals = np.ascontiguousarray(duals)
        narrowing = (1.0 - self.frame.variances) * self.frame.slopes(duals)
        return self.prior.covariance_times(duals) - self.frame.displacements(narrowing)

    def moved_to(self, states: Floats, plane: Plane, places: Floats) -> Floats:
        """Return the states moved to these places across the plane, the likeliest way."""
        across = self.covariance_times(plane.functional[None])
        return states + (places - plane.places(states))[:, None] * across / dots(
            across, plane.functional[None]
        )

    def prior_duals(self, duals: Floats) -> Floats:
        """Return the vectors that C turns into the same displacements as S turns these into."""
        return duals - self.frame.gradients((1.0 - self.frame.variances) * self.frame.slopes(duals))


def leading_modes(prior: Prior, count: int) -> Floats:
    """Return functionals of about the prior's widest directions. Their values are standard normal."""
    smooth = prior.draw(Streams.of(range(2 * count), "modes"))
    return Subspace.spanning(prior, smooth, count).functionals


def broad_directions(prior: Prior, frame: Frame) -> Subspace | None:
    """Return the directions of the data, of the prior's widest modes and of its scalars, which come last.

    A white prior needs none; see `duals_within`.
    """
    if prior.white:
        return None
    last = np.eye(min(h.LAST_COMPONENTS, prior.size), prior.size)[:, ::-1]
    rows = np.vstack([frame.functionals[: h.LEADING_MODES], leading_modes(prior, h.LEADING_MODES), last])
    return Subspace.spanning(prior, rows, len(rows))


def wide_draws(prior: Prior, streams: Streams) -> Floats:
    """Return draws from the prior, each widened by a random factor."""
    return (1.0 + (WIDEST_SCALE - 1.0) * streams.child("scale").uniform()) * prior.draw(streams)


def duals_within(broad: Subspace | None, states: Floats) -> Floats:
    """Return the prior's duals of the states' parts within `broad`. That of the rest is not known."""
    return states if broad is None else times(broad.coordinates(states), broad.functionals)
