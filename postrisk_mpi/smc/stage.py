"""What the two stages have in common. A stage chooses the next target, reweights and resamples."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import budget, resampling
from postrisk_mpi.smc.counts import ModelFails
from postrisk_mpi.smc.records import StageName
from postrisk_mpi.smc.resampling import Offspring, Sample
from postrisk_mpi.smc.state import Context, State


class Stage(ABC):
    """Every method is collective. Log weights are those of this rank's particles, normalised over all."""

    name: StageName

    def __init__(self, context: Context) -> None:
        self.context = context
        self.settings = context.settings
        self.team = context.team

    @abstractmethod
    def next_target(self, state: State) -> tuple[State, Floats]:
        """Return the state with its next target, estimate and step's plan; and the new log weights."""

    def resample(self, state: State, log_weights: Floats) -> tuple[State, Offspring]:
        """Resample if the plan says so, if the ESS is too low, or if the number of chains changes."""
        weights = self.team.gather(np.exp(log_weights))
        chains = state.step.shape.chains
        count = len(weights)
        particles = state.particles.flat()
        ess = resampling.effective_size(self.team, log_weights) / count
        resampled = state.step.resampled or ess < self.settings.posterior.resample_below or chains != count
        tempering = self.name == "posterior"
        if resampled:
            uniform = float(self.context.streams(state, "resample").uniform()[0, 0])
            parents = resampling.systematic(weights, chains, uniform)
            offspring = Offspring(Sample.by_weight(self.team, particles, weights, tempering), parents)
        else:
            sample = Sample(self.team, particles, weights, np.arange(count) / count, tempering)
            offspring = Offspring(sample, np.arange(count), log_weights)
        genealogy = state.genealogy.branched(offspring.parents // state.particles.per_chain)
        step = replace(state.step, ess=ess, resampled=resampled)
        return replace(state, step=step, genealogy=genealogy), offspring

    def drop_failed(self, state: State, values: Floats) -> tuple[State, Floats, bool]:
        """Return the state and log weights without the particles of NaN value, and whether there were any."""
        log_weights = np.repeat(state.population.log_weights, state.particles.per_chain)
        failed = np.isnan(values)
        if not self.team.add(np.count_nonzero(failed)):
            return state, log_weights, False
        log_weights, log_total = resampling.normalise(self.team, np.where(failed, -math.inf, log_weights))
        if log_total == -math.inf:
            raise ModelFails("The model failed for every particle. Try it with `postrisk check`.")
        return replace(state, log_working=state.log_working + log_total), log_weights, True

    def sized(self, state: State, runs: float | None) -> State:
        """Plan the chains and steps of a level that may use about `runs` model runs."""
        return replace(state, step=replace(state.step, shape=budget.level_shape(self.context, state, runs)))
