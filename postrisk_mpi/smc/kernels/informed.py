"""pCN informed by the adjoint: a long step along the thin sheet on which the model fits the data.

Plain pCN must take steps so short that the predictions hardly change. Here the rest of the state (see
`subspace`) takes a long pCN step, the Jacobian at the particle says what that does to the residuals, and the
coordinates are drawn so as to undo it. With A the Jacobian by the coordinates, and c the linearised residuals
at a = 0, the coordinates' posterior has mean m = -(I + A'A)^-1 A'c. Along a singular direction of A with
value s they move to

    a' = m' + sqrt((1 - step^2) / (1 + step^2 s^2)) (a - m) + step / sqrt(1 + step^2 s^2) xi,

which is pCN where the data say nothing, and a fresh draw where they say much. The reverse move uses the
Jacobian at the new state, so the Metropolis correction is exact whatever the model's curvature.
"""

import math
from typing import Self

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels.base import Cost, Jacobians, Kernel, Proposal, Walkers, squares, times
from postrisk_mpi.smc.kernels.pcn import Pcn, crank_nicolson
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.resampling import Sample


class _Linearised:
    """The tempered residuals as a linear function of the state, about each walker."""

    def __init__(
        self, kernel: "Informed", walkers: Walkers, exponent: float, coordinates: Floats, step: float
    ) -> None:
        assert walkers.jacobian is not None
        self.root = math.sqrt(exponent)
        self.step = step
        self.coordinates = coordinates
        self.jacobian = walkers.jacobian
        slopes = self.root * np.matmul(self.jacobian, kernel.subspace.directions.T)
        self.slopes = np.where(np.isfinite(slopes), slopes, 0.0)
        self.left, self.values, self.right = np.linalg.svd(self.slopes, full_matrices=False)
        self.residuals = self.root * kernel.likelihood.residuals(walkers.particles.predictions)
        self.narrowing = np.sqrt(1.0 + (step * self.values) ** 2)

    def _centre(self, residuals: Floats, coordinates: Floats) -> Floats:
        """Return m, for linearised residuals that have these values at these coordinates."""
        at_zero = residuals - times(coordinates, self.slopes.transpose(0, 2, 1))
        return -times(times(at_zero, self.left) * self.values / (1.0 + self.values**2), self.right)

    def scaled(self, vectors: Floats, factors: Floats) -> Floats:
        """Scale vectors along the singular directions, and not across them."""
        return vectors + times(times(vectors, self.right.transpose(0, 2, 1)) * (factors - 1.0), self.right)

    def mean(self, change: Floats, coordinates: Floats) -> Floats:
        """Return the proposal's mean, given the rest of the state at walker + `change`, at `coordinates`."""
        residuals = self.residuals + self.root * times(change, self.jacobian.transpose(0, 2, 1))
        offset = self.coordinates - self._centre(self.residuals, self.coordinates)
        kept = math.sqrt(1.0 - self.step**2) * self.scaled(offset, 1.0 / self.narrowing)
        return self._centre(residuals, coordinates) + kept

    def log_density(self, deviations: Floats) -> Floats:
        whitened = self.scaled(deviations, self.narrowing) / self.step
        return np.log(self.narrowing).sum(axis=1) - 0.5 * squares(whitened)


class Informed(Kernel):
    name = "informed"
    needs_jacobian = True
    target_acceptance = h.INFORMED_ACCEPTANCE
    tuning_power = h.INFORMED_POWER

    def unmet_need(self) -> str | None:
        if self.problem.proposal_likelihood and self.likelihood.differentiable:
            return None
        return (
            'sampler.move = "informed" needs data, a model or screen with an adjoint, and a prior without '
            "facies. Leave the move out."
        )

    def preference(self, particles: int) -> int | None:
        return 4 if self.likelihood.size <= h.INFORMED_OBSERVATIONS else None

    @property
    def cost(self) -> Cost:
        return Cost() if self.problem.screen else Cost(per_start=1, per_level=h.INFORMED_DRAWS[1])

    @property
    def subspace(self) -> Subspace:
        return Subspace(self.arrays["functionals"], self.arrays["directions"])

    def adapt(self, sample: Sample, target: Target, jacobians: Jacobians) -> Self:
        """Find the directions once, from a few prior draws. The particles are not used, to avoid a bias."""
        if self.arrays:
            return self
        prior = self.problem.prior
        size = self.likelihood.size
        rank = min(max(h.INFORMED_RANKS[0], 2 * size), h.INFORMED_RANKS[1])
        fewest, most = h.INFORMED_DRAWS
        draws = max(fewest, min(most, 8 * rank // size, h.HELD_NUMBERS // (size * prior.size)))

        def find() -> Subspace:
            rows = jacobians(prior.draw(Streams.of(range(draws), "directions"))).reshape(-1, prior.size)
            return Subspace.spanning(prior, np.nan_to_num(rows, posinf=0, neginf=0), rank)

        subspace = sample.team.once(find)
        return self.with_arrays(functionals=subspace.functionals, directions=subspace.directions)

    def cycle(self, chains: int) -> list[Kernel]:
        return [self] * (h.CYCLE - 1) + [self.sibling(Pcn)]

    def propose(self, walkers: Walkers, target: Target, step: float, streams: Streams) -> Proposal:
        states = walkers.particles.states
        old = self.subspace.coordinates(states)
        here = _Linearised(self, walkers, target.exponent, old, step)
        proposed = crank_nicolson(self.problem.prior, states, step, streams)
        drifted = self.subspace.coordinates(proposed)
        deviation = step * here.scaled(streams.child("within").normal(old.shape[1]), 1.0 / here.narrowing)
        new = here.mean(proposed - states, drifted) + deviation
        self.subspace.shift(proposed, new - drifted)

        def log_reverse(arrived: Walkers) -> Floats:
            there = _Linearised(self, arrived, target.exponent, new, step)
            return there.log_density(old - there.mean(states - proposed, old))

        log_ratio = 0.5 * (squares(old) - squares(new)) - here.log_density(deviation)
        return Proposal(proposed, log_ratio, log_reverse)
