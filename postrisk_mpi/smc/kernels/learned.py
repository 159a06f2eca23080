"""Propose from a mixture q of Student-t distributions that is fitted to the particles.

A *jump* is a fresh draw from q, and so can cross from one failure region to another. A *local* step picks the
component that the particle belongs to, and takes a pCN step about it. With many unknowns, q covers only the
directions that a regression finds to matter, and the rest of the state takes a pCN step.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels import mixture_fit
from postrisk_mpi.smc.kernels.base import DensityKernel, Jacobians, Kernel, Proposal, Walkers
from postrisk_mpi.smc.kernels.mixture import Mixture
from postrisk_mpi.smc.kernels.pcn import Pcn
from postrisk_mpi.smc.kernels.secant import Secant
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.resampling import Sample

_MIXTURE = ("middle", "axes", "curvature", "log_weights", "means", "factors")  # the keys of a MixtureFit


@dataclass(frozen=True)
class Learned(DensityKernel):
    """Its own proposals are the jumps."""

    chains: int = 0  # of the level, once it is part of a cycle

    name = "learned"
    label = "jump"
    needs_population = True
    shortest_step = h.SHORTEST_JUMP
    reports_step = False

    def unmet_need(self) -> str | None:
        if (size := self.problem.prior.size) <= h.LARGEST_REGRESSION:
            return None
        return (
            f'sampler.move = "learned" takes at most {h.LARGEST_REGRESSION} unknowns, and this prior has '
            f"{size}. Give prior.modes, or leave the move out."
        )

    def preference(self, particles: int) -> int | None:
        size = self.problem.prior.size
        from_chains = self.problem.proposal_likelihood is not None and self.settings.particles is None
        per_unknown = h.STATES_PER_UNKNOWN if from_chains else h.PARTICLES_PER_UNKNOWN
        if size > h.LEARNED_BY_DEFAULT or particles < max(h.LEARNED_PARTICLES, per_unknown * size):
            return None
        return 5 if size <= h.FULL_RANK else 3

    @property
    def _in_subspace(self) -> bool:
        return "functionals" in self.arrays

    @property
    def wants_emulator(self) -> bool:
        return not self._in_subspace and self.tuning.acceptance.get("jump", 1.0) < h.ENOUGH_JUMPS

    @property
    def density_acceptance(self) -> float:
        independent = not self._in_subspace or self.tuning.steps.get("jump", 0.0) > h.RENEWING_STEP
        return self.tuning.acceptance.get("jump", 0.0) if independent else 0.0

    def density(self, chains: int) -> Mixture:
        subspaces = map(Subspace, self.arrays.get("functionals", ()), self.arrays.get("directions", ()))
        fit = mixture_fit.MixtureFit(*(self.arrays[key] for key in _MIXTURE))
        return Mixture(self.problem.prior, list(subspaces), fit, chains)

    @cached_property
    def _mixture(self) -> Mixture:
        return self.density(self.chains)

    def propose(self, walkers: Walkers, target: Target, step: float, streams: Streams) -> Proposal:
        return self._mixture.propose(walkers.particles.states, step, streams, jump=True)

    @property
    def wants_secants(self) -> bool:
        """Unless the user asked for this kernel alone, secant steps join it where they can."""
        return not (self.settings.move or self.sibling(Secant).unmet_need())

    def cycle(self, chains: int) -> list[Kernel]:
        jump = replace(self, chains=chains)
        rates = self.tuning.acceptance
        local = Local(self.problem, self.settings, self.arrays, self.tuning, chains)
        jumps_work = rates.get("jump", 1.0) > h.JUMPS_PREFERRED * rates.get("local", 0.0)
        usual, other = (jump, local) if jumps_work else (local, jump)
        pattern = (usual, other, usual, usual)
        mixture_turns = itertools.cycle(pattern)
        if "jacobian" not in self.arrays:
            return [*itertools.islice(mixture_turns, h.CYCLE - 1), self.sibling(Pcn)]

        # A mixture fitted to too few particles is too narrow, and so are the next particles that it moves.
        # Secant steps do not depend on their spread, and stop that collapse. They get turns in proportion to
        # their mean squared step.
        def distance(kernel: Kernel) -> float:
            whole = kernel is jump and not self._in_subspace
            return rates.get(kernel.label, h.ACCEPTANCE) * (1.0 if whole else kernel.step**2)

        secant = self.sibling(Secant)
        share = distance(secant) / (distance(secant) + max(distance(jump), 0.5 * distance(local)) + 1e-300)
        most = h.CYCLE - len(pattern)  # the acceptance of jumps and local steps must still be measured
        count = min(max(round(h.CYCLE * share), 1), most)
        is_secant = (turn * count % h.CYCLE < count for turn in range(1, h.CYCLE + 1))  # evenly spread
        return [secant if chosen else next(mixture_turns) for chosen in is_secant]

    def adapt(self, sample: Sample, target: Target, jacobians: Jacobians) -> Self:
        arrays = self.sibling(Secant).adapt(sample, target, jacobians).arrays
        chosen, counts, states, outputs = sample.training_set(sample.weights)
        folds = np.minimum((sample.places[chosen] * h.FOLDS).astype(np.int64), h.FOLDS - 1)
        fitted = sample.team.once(lambda: self._fit(states, outputs, counts.astype(float), folds, target))
        return replace(self, arrays=arrays | fitted)

    def _fit(
        self, states: Floats, outputs: Floats, counts: Floats, folds: Ints, target: Target
    ) -> dict[str, Floats]:
        """Return each fold's mixture and any subspace. `outputs` are the quantity, then the predictions."""
        prior = self.problem.prior
        hazard = self.problem.hazard
        likelihood = self.problem.simulator.likelihood
        scores = None
        log_target = None
        views = [states] * h.FOLDS
        arrays = {}
        if hazard is not None and np.isfinite(outputs[:, 0]).any():
            scores = hazard.score(outputs[:, 0])
            finite = scores[np.isfinite(scores)]
            scores = np.clip(np.nan_to_num(scores, nan=-math.inf), finite.min(), finite.max())
        if not (prior.white and prior.size <= h.FULL_RANK):
            others = (mixture_fit.training_rows(folds == fold) for fold in range(h.FOLDS))
            gradients = (_regress(states[rows], outputs[rows]) for rows in others)
            spans = [Subspace.spanning(prior, rows, h.FULL_RANK) for rows in gradients]
            rank = min(len(span.directions) for span in spans)
            arrays["functionals"] = np.array([span.functionals[:rank] for span in spans])
            arrays["directions"] = np.array([span.directions[:rank] for span in spans])
            views = [states @ rows.T for rows in arrays["functionals"]]
        elif likelihood is not None:  # without data, the components towards the hazard cover the fringes
            fits = likelihood.log_likelihood(np.ascontiguousarray(outputs[:, 1:]))
            log_target = target.exponent * fits - 0.5 * np.square(states).sum(axis=1)
        fit = mixture_fit.fit(views, counts, folds, scores, log_target)
        return arrays | dict(zip(_MIXTURE, fit, strict=True))


class Local(Learned):
    label = "local"
    shortest_step = 0.0
    longest_step = h.LONGEST_LOCAL_STEP
    reports_step = True

    def propose(self, walkers: Walkers, target: Target, step: float, streams: Streams) -> Proposal:
        return self._mixture.propose(walkers.particles.states, step, streams, jump=False)


def _regress(states: Floats, outputs: Floats) -> Floats:
    """Return the gradient of the linear fit of each usable column of `outputs`; any direction if none is."""
    offsets = states - states.mean(axis=0)
    gram = offsets.T @ offsets
    gram += (1e-9 * np.trace(gram) / len(gram) + 1e-300) * np.eye(len(gram))
    finite = np.isfinite(outputs)
    usable = finite.sum(axis=0) >= 2
    outputs = np.where(finite, outputs, np.nan)[:, usable]
    centred = np.nan_to_num(outputs - np.nanmean(outputs, axis=0))
    gradients = np.linalg.solve(gram, offsets.T @ centred).T
    gradients = gradients[np.abs(gradients).max(axis=1) > 0.0]
    if len(gradients) > h.FULL_RANK:  # the first is the quantity's, if it is known, and is always kept
        others = gradients[1:] / np.linalg.norm(gradients[1:], axis=1, keepdims=True)
        leading = np.linalg.svd(others, full_matrices=False)[2][: h.FULL_RANK - 1]
        gradients = np.vstack([gradients[:1], leading])
    return gradients if len(gradients) else np.ones((1, len(gram)))
