"""The move for many unknowns and no adjoint: it follows the learned slopes of the data and of the score.

In the tail, a pCN step must be short or it leaves the subset, so the score is renewed slowly, and the score
is what the levels select on. Here the state is split by a `SubspaceFrame`:

- Along the axis that raises the score, a particle knows from its own score how far off the level is. Its
  offset takes a long step within the normal that is truncated there (see `truncated`).
- Along the other axes its offsets take Langevin steps, y' = sqrt(1 - s^2) y + s xi, which keep the fit.
- The rest of the state takes a pCN step, which changes neither score nor fit to first order.

One step in a few moves along the first of these alone, and is seldom rejected. The reverse step uses the real
residuals and score of the proposal, so wrong slopes cost acceptance, never correctness.

That holds only for slopes that do not depend on the chain that follows them. A few dozen chains leave their
mark on slopes of hundreds of unknowns, which narrows the posterior and thins the tail. So each half of the
chains follows slopes that were learned from the other half. A level with few secants shares them.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.kernels import frame, truncated
from postrisk_mpi.smc.kernels.base import Jacobians, Kernel, Proposal, Walkers, in_groups, squares, times
from postrisk_mpi.smc.kernels.pcn import Pcn, crank_nicolson
from postrisk_mpi.smc.kernels.secant import Secant
from postrisk_mpi.smc.kernels.subspace import Subspace
from postrisk_mpi.smc.particles import Particles, evenly_spaced
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.resampling import Sample
from postrisk_mpi.smc.surrogates.jacobian import enough_secants
from postrisk_mpi.smc.surrogates.score import corrected_slope, straightened

_FRAME = tuple(f"frame_{name}" for name in frame.SubspaceFrame._fields)
_HALVES = ("first_half_", "second_half_")  # before the keys of the arrays that one half of the chains follows


@dataclass(frozen=True)
class Slopes(Secant):
    """It learns the Jacobian as `Secant` does, and the slope of the score as well."""

    chains: int = 0  # of the level, once it is part of a cycle

    name = "slopes"
    favours_tail = True
    target_acceptance = h.SLOPES_ACCEPTANCE

    def unmet_need(self) -> str | None:
        if self.problem.simulator.likelihood is None or not (need := super().unmet_need()):
            return None
        return need.replace('"secant" needs data:', '"slopes" takes')

    def preference(self, particles: int) -> int | None:
        """A given number of particles may be too few to show the score's slope, so it is not chosen then."""
        has_data = self.problem.simulator.likelihood is not None
        return 2 if has_data and self._knows_scores and self.settings.particles is None else None

    @property
    def _knows_scores(self) -> bool:
        """Whether every step starts from a particle whose real score is known."""
        return self.problem.screen is None and self.settings.risk.posterior_steps == 1

    def first_arrays(self, jacobian: Floats, score_gradient: Floats | None) -> dict[str, Floats]:
        arrays = super().first_arrays(jacobian, None)
        return arrays if score_gradient is None else arrays | {"score_gradient": score_gradient}

    @cached_property
    def _halves(self) -> list[Self]:
        """The kernels of the two halves of the chains; this one alone before it has learned."""
        if not any(key.startswith(_HALVES) for key in self.arrays):
            return [self]
        arrays = self.arrays.items()
        return [
            replace(
                self, arrays={key.removeprefix(half): array for key, array in arrays if key.startswith(half)}
            )
            for half in _HALVES
        ]

    def adapt(self, sample: Sample, target: Target, jacobians: Jacobians) -> Self:
        # Particles and secants are in the order of their chains, which resampling keeps.
        border = int(np.searchsorted(sample.places, 0.5))
        particles = np.split(np.arange(len(sample.places)), [border])
        secants = self.arrays.get("secants", np.zeros((0, 0)))
        secant_parts = np.split(secants, [len(secants) * border // len(sample.places)])
        if len(secants) < enough_secants(self.problem.prior.size):  # half of them would do more harm
            secant_parts = [secants, secants]
        first = self._halves[0]._taught(sample, particles[1], secant_parts[1], target)
        second = self._halves[-1]._taught(sample, particles[0], secant_parts[0], target)
        named = zip(_HALVES, (first, second), strict=True)
        return replace(self, arrays={half + key: arrays[key] for half, arrays in named for key in arrays})

    def _taught(self, sample: Sample, numbers: Ints, secants: Floats, target: Target) -> dict[str, Floats]:
        """Return the arrays after learning from these secants and particles, of any weight. Collective."""
        team = sample.team
        stale = (*_FRAME, "score_scale", "secants")
        arrays = {key: array for key, array in self.arrays.items() if key not in stale}
        if len(secants):
            arrays |= team.once(lambda: self._learn(secants))
        if target.score is not None and self.problem.hazard is not None and self._knows_scores:
            most = min(h.LARGEST_REGRESSION, h.SECANT_NUMBERS // self.problem.prior.size)
            numbers = numbers[evenly_spaced(len(numbers), max(most, h.FEWEST_POINTS + 1))]
            mine = sample.particles.among(numbers, sample.bounds[team.rank])
            states = team.gather(mine.states)
            scores = self.problem.hazard.score(team.gather(mine.quantity))
            arrays |= team.once(lambda: self._learn_score(states, scores))
        return arrays | team.once(lambda: self._new_frame(arrays, target))

    def _learn_score(self, states: Floats, scores: Floats) -> dict[str, Floats]:
        """Return the score's arrays. A poor slope gets no scale: it is kept for later, but not followed."""
        slope = corrected_slope(self.arrays.get("score_gradient", np.zeros(states.shape[1])), states, scores)
        if slope is None:
            return {}
        useful = slope.explained > h.LEAST_EXPLAINED
        return {"score_gradient": slope.gradient} | ({"score_scale": slope.scale} if useful else {})

    def _new_frame(self, arrays: dict[str, Floats], target: Target) -> dict[str, Floats]:
        prior = self.problem.prior
        gradient = arrays["score_gradient"] if "score_scale" in arrays else None
        likelihood = self.problem.simulator.likelihood
        none = np.zeros((0, prior.size))
        subspace = Subspace(arrays.get("secant_functionals", none), arrays.get("secant_directions", none))
        if gradient is None and not len(subspace.directions):
            return {}
        jacobian = arrays.get("jacobian", np.zeros((likelihood.size if likelihood else 1, prior.size)))
        parts = frame.build(prior, subspace, jacobian, target.exponent, gradient)
        return dict(zip(_FRAME, parts, strict=True))

    @cached_property
    def _frame(self) -> frame.SubspaceFrame:
        return frame.SubspaceFrame(*(self.arrays[key] for key in _FRAME))

    @property
    def _has_score_axis(self) -> bool:
        return bool(self._frame.rise.any())

    def cycle(self, chains: int) -> list[Kernel]:
        if not all(len(half.arrays.get("frame_axes", ())) for half in self._halves):
            return [self.sibling(Pcn)]
        usual = replace(self, chains=chains)
        turns: list[Kernel] = [usual, self.sibling(Pcn), *[usual] * (h.CYCLE - 2)]
        if all(half._has_score_axis for half in self._halves):
            along = AlongScore(self.problem, self.settings, self.arrays, self.tuning, chains)
            every = h.SCORE_EVERY if along.step >= h.USEFUL_SCORE_STEP else h.CYCLE
            turns[::every] = [along] * len(turns[::every])
        return turns

    def _offsets(self, particles: Particles, coordinates: Floats) -> Floats:
        """Return y of `frame`, (particles, axes)."""
        offsets = times(coordinates, self._frame.axes.T)
        if self.problem.simulator.likelihood is None:
            return offsets
        return offsets + times(self.likelihood.residuals(particles.predictions), self._frame.pulls)

    def _bounds(self, particles: Particles, offsets: Floats, target: Target) -> Floats:
        """Return the offset along the score's axis at which each particle would leave the subset."""
        assert self.problem.hazard is not None
        scale = self.arrays["score_scale"]
        level = -math.inf if target.score is None else target.score
        scores = straightened(scale, self.problem.hazard.score(particles.quantity))
        distances = (scores - straightened(scale, np.array([level]))) / self._frame.rise[-1]
        return offsets - np.clip(distances, 0.0, h.FARTHEST_LEVEL) - h.BOUNDARY_MARGIN

    def _axis_steps(self, step: float) -> Floats:
        """Return s for each free axis: as long a step in the state as the rest takes, up to a limit."""
        widths = np.linalg.norm(self._frame.axes[: -1 if self._has_score_axis else None], axis=1)
        return np.minimum(step / widths, max(step, h.LONGEST_AXIS_STEP))

    def _score_step(self, step: float) -> float:
        return min(self.sibling(AlongScore).step, h.SCORE_STEP_RATIO * step)

    def _moved(
        self, states: Floats, coordinates: Floats, change: Floats, step: float, streams: Streams
    ) -> Floats:
        """Return the states with this change in their coordinates, and a step in the rest."""
        subspace = Subspace(self._frame.functionals, self._frame.directions)
        proposed = crank_nicolson(self.problem.prior, states, step, streams)
        return subspace.place(proposed, coordinates + change)

    def propose(self, walkers: Walkers, target: Target, step: float, streams: Streams) -> Proposal:
        if len(self._halves) > 1:
            return in_groups(self._halves, 2 * streams.slots // self.chains, walkers, target, step, streams)
        particles = walkers.particles
        steps = self._axis_steps(step)
        old = times(particles.states, self._frame.functionals.T)
        here = self._offsets(particles, old)
        normals = streams.child("within").normal(old.shape[1])
        free = slice(len(steps))
        kept = np.sqrt(1.0 - steps**2)
        there = here.copy()
        there[:, free] = kept * here[:, free] + steps * normals[:, free]
        log_ratio = 0.5 * squares(normals[:, free])
        log_scored = None
        if self._has_score_axis:
            correlation = math.sqrt(1.0 - self._score_step(step) ** 2)
            with np.errstate(invalid="ignore", over="ignore"):
                bounds = self._bounds(particles, here[:, -1], target)
                end = truncated.stepped(here[:, -1], bounds, correlation, normals[:, -1])
                log_forward = truncated.log_step_density(here[:, -1], end, bounds, correlation)
            # Far from where the frame holds, the tails round to 0 or 1. Such a particle stays.
            usable = np.isfinite(end) & np.isfinite(log_forward)
            there[:, -1] = np.where(usable, end, here[:, -1])
            log_ratio = np.where(usable, log_ratio + 0.5 * there[:, -1] ** 2, -math.inf)

            def log_scored(arrived: Particles) -> Floats:
                start = self._offsets(arrived, new)[:, -1]
                back = start - change[:, -1]
                bounds = self._bounds(arrived, start, target)
                return truncated.log_step_density(start, back, bounds, correlation) - log_forward

        change = there - here
        shift = times(change, self._frame.axes)
        new = old + shift

        def log_reverse(arrived: Walkers) -> Floats:
            start = self._offsets(arrived.particles, new)
            back = start - change
            log_free = -0.5 * squares((back[:, free] - kept * start[:, free]) / steps)
            return log_free - 0.5 * back[:, -1] ** 2 if self._has_score_axis else log_free

        states = self._moved(particles.states, old, shift, step, streams)
        return Proposal(states, log_ratio + 0.5 * (squares(old) - squares(new)), log_reverse, log_scored)


class AlongScore(Slopes):
    """Moves along the score's axis alone."""

    label = "along score"
    reports_step = False
    shows_slopes = False
    target_acceptance = h.SCORE_ACCEPTANCE
    shortest_step = h.SHORTEST_JUMP

    @property
    def first_step(self) -> float:
        return 1.0

    def _axis_steps(self, step: float) -> Floats:
        return np.zeros(0)

    def _score_step(self, step: float) -> float:
        return step

    def _moved(
        self, states: Floats, coordinates: Floats, change: Floats, step: float, streams: Streams
    ) -> Floats:
        return states + times(change, self._frame.directions)
