"""The stretches of the baseline's chains. All of them follow from the settings."""

import math
from dataclasses import dataclass

from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.baseline.state import BaselineState
from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.state import Context, Shape


@dataclass(frozen=True)
class Stretch:
    """The first one has no steps: it draws the chains' starts."""

    shape: Shape
    exponent: float = 1.0
    first_sample: int | None = None  # None during the burn-in


class Schedule:
    """What the baseline's phases share."""

    def __init__(self, context: Context) -> None:
        problem = context.problem
        given = context.settings.mcmc
        self.context = context
        self.executor = Executor(problem, context.settings, context.team)
        self.has_data = problem.simulator.likelihood is not None
        self.chains = given.chains
        self.most_states = max(h.HELD_NUMBERS // (given.chains * problem.prior.size), 1)  # of a chain

        burn_in = 0
        thin = given.thin or 1
        if self.has_data:
            burn_in = given.steps // 2 if given.burn_in is None else given.burn_in
            thin = given.thin or max((given.steps - burn_in) // h.MOST_SAMPLES, 1)
        self.samples = max((given.steps - burn_in) // thin, 1)  # of each chain
        burn_in = max(given.steps - self.samples * thin, 0)
        self.stretches = [Stretch(Shape(self.chains)), *self._burn_in(burn_in), *self._sampling(thin)]

    def present(self, state: BaselineState) -> Stretch:
        """Return the stretch that is under way, or comes next."""
        return self.stretches[state.stretches_done]

    def _burn_in(self, steps: int) -> list[Stretch]:
        """Return its stretches. The exponent rises geometrically, and reaches 1 halfway."""
        parts = min(h.TUNING_STRETCHES, steps)
        stretches = []
        for part in range(parts):
            length = steps * (part + 1) // parts - steps * part // parts
            exponent = h.FIRST_EXPONENT ** max(1.0 - 2.0 * (part + 1) / parts, 0.0)
            stretches.append(Stretch(Shape(self.chains, min(length, self.most_states, 10), length), exponent))
        return stretches

    def _sampling(self, thin: int) -> list[Stretch]:
        per_stretch = min(math.ceil(self.samples / h.SAMPLING_STRETCHES), self.most_states)
        stretches = []
        for first in range(0, self.samples, per_stretch):
            kept = min(per_stretch, self.samples - first)
            stretches.append(Stretch(Shape(self.chains, kept, kept * thin), first_sample=first))
        return stretches
