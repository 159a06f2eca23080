"""The informed move for a model without an adjoint: one learned Jacobian serves all particles.

The coordinates (see `subspace`) lie along that Jacobian's singular directions, so it sees nothing of the rest
of the state, which takes a plain pCN step. Each coordinate a, with singular value s, moves as in `informed`
about the centre m = -s (r - s a) / (1 + s^2), where r is the particle's own residual along that direction. So
only the slopes are shared, and a model that is far from linear costs acceptance, never correctness.
"""

import math
from dataclasses import replace
from typing import Self

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import Jacobians, Kernel, Proposal, Walkers, squares, times
from postrisk_mpi.smc.kernels.pcn import Pcn, crank_nicolson
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.resampling import Sample
from postrisk_mpi.smc.surrogates.jacobian import corrected


class Secant(Kernel):
    name = "secant"
    needs_population = True
    wants_secants = True

    def unmet_need(self) -> str | None:
        likelihood = self.problem.simulator.likelihood
        most = min(h.SECANT_OBSERVATIONS, h.SECANT_NUMBERS // self.problem.prior.size)
        if likelihood and likelihood.size <= most:
            return None
        return (
            f'sampler.move = "secant" needs data: at most {h.SECANT_OBSERVATIONS:,} observations, and at '
            f"most {h.SECANT_NUMBERS:,} for their number times the unknowns. Leave the move out."
        )

    def preference(self, particles: int) -> int | None:
        return 2

    def adapt(self, sample: Sample, target: Target, jacobians: Jacobians) -> Self:
        """Correct the Jacobian with the secants that the last level recorded."""
        arrays = dict(self.arrays)
        if (secants := arrays.pop("secants", None)) is not None:
            arrays |= sample.team.once(lambda: self._learn(secants))
        return replace(self, arrays=arrays)

    def _learn(self, secants: Floats) -> dict[str, Floats]:
        unknown = np.zeros((self.likelihood.size, self.problem.prior.size))
        return self._following(corrected(self.arrays.get("jacobian", unknown), secants))

    def first_arrays(self, jacobian: Floats, score_gradient: Floats | None) -> dict[str, Floats]:
        return self._following(jacobian)

    def _following(self, jacobian: Floats) -> dict[str, Floats]:
        """Return the arrays of a kernel that follows this Jacobian; none if it is zero."""
        prior = self.problem.prior
        if not jacobian.any():
            return {}
        # Turn the subspace so that the residuals' slopes along its directions are orthogonal.
        span = Subspace.spanning(prior, jacobian, len(jacobian))
        turn = np.linalg.svd(jacobian @ span.directions.T, full_matrices=False)[2][: h.SECANT_DIRECTIONS]
        directions = turn @ span.directions
        return {
            "jacobian": jacobian,
            "secant_functionals": turn @ span.functionals,
            "secant_directions": directions,
            "secant_slopes": jacobian @ directions.T,  # (observations, rank)
        }

    def cycle(self, chains: int) -> list[Kernel]:
        pcn = self.sibling(Pcn)
        return [*[self] * (h.CYCLE - 1), pcn] if "jacobian" in self.arrays else [pcn]

    def propose(self, walkers: Walkers, target: Target, step: float, streams: Streams) -> Proposal:
        subspace = Subspace(self.arrays["secant_functionals"], self.arrays["secant_directions"])
        slopes = self.arrays["secant_slopes"]
        precisions = target.exponent * np.square(slopes).sum(axis=0)  # s^2
        narrowing = np.sqrt(1.0 + step**2 * precisions)

        def mean(at: Walkers, coordinates: Floats) -> Floats:
            pulls = target.exponent * times(self.likelihood.residuals(at.particles.predictions), slopes)
            centre = (precisions * coordinates - pulls) / (1.0 + precisions)
            return centre + math.sqrt(1.0 - step**2) / narrowing * (coordinates - centre)

        old = subspace.coordinates(walkers.particles.states)
        normals = streams.child("within").normal(old.shape[1])
        new = mean(walkers, old) + step / narrowing * normals
        proposed = crank_nicolson(self.problem.prior, walkers.particles.states, step, streams)
        subspace.place(proposed, new)

        def log_reverse(arrived: Walkers) -> Floats:
            return -0.5 * squares((old - mean(arrived, new)) * narrowing / step)

        return Proposal(proposed, 0.5 * (squares(old) - squares(new) + squares(normals)), log_reverse)
