"""Stage two with the alive filter (LeGland and Oudjane 2006), so that fixed levels never lose all particles.

A draw picks one of the last level's N survivors at random and moves it. Each step makes N draws, until N + 1
have reached the next level. If that takes T draws, the level's factor is N / (T - 1), which is unbiased, and
the first N of them are the new survivors.
"""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.exchange import Exchange
from postrisk_mpi.smc import budget, resampling
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.resampling import Offspring, Sample
from postrisk_mpi.smc.state import AliveDraws, State
from postrisk_mpi.smc.subsets import Subsets


def _new_level(survivors: Particles, found: Particles, usable: Ints, count: int) -> AliveDraws:
    """Return the record of a level with no draw counted yet. `found` is only room for its survivors."""
    none = np.zeros(0, np.int64)
    return AliveDraws(survivors, found, usable, np.arange(count), np.zeros(count, np.int64), none)


class Alive(Subsets):
    def next_target(self, state: State) -> tuple[State, Floats]:
        """Count the latest draws. Go to the next level if enough have reached it, or else plan more."""
        draws = state.particles.flat()
        alive = state.alive
        scores = self.team.gather(self.hazard.score(draws.quantity))
        count = len(scores)
        old = state.target
        if alive is None:  # the posterior particles are both the survivors and the first draws
            alive = _new_level(draws.copy(), draws.copy(), np.flatnonzero(~np.isnan(scores)), count)
            old = Target(old.exponent, -math.inf)
        assert self.settings.risk.levels is not None and old.score is not None
        ahead = [score for score in self.settings.risk.levels if score > old.score]
        alive, complete = self._count_draws(state, alive, scores, ahead[0])
        step = replace(state.step, levels_left=len(ahead))
        state = replace(state, target=old, step=step, alive=alive)
        total = int(alive.draw_counts.sum())

        spare = state.budget.left
        log_weights = np.full(len(draws), -math.log(count))
        runs = spare and spare / (h.ALIVE_ROUNDS_PER_LEVEL * len(ahead))
        if complete:
            shares_of_hits = np.bincount(alive.found_parents, minlength=count) / count
            genealogy = state.genealogy.reweighted(alive.draw_counts / total, shares_of_hits)
            genealogy = genealogy.branched(alive.found_parents)
            alive = _new_level(alive.found, alive.survivors, np.arange(count), count)
            state = replace(state, genealogy=genealogy, alive=alive)
            target = Target(old.exponent, ahead[0])
            return self.arrive(state, target, math.log(count / total), runs, reserve=0.0), log_weights
        if total >= count * (h.MOST_ALIVE_ROUNDS if len(alive.found_parents) else h.MOST_EMPTY_ROUNDS):
            return self.give_up(state, "died"), log_weights
        if not len(alive.usable) or (spare is not None and spare < budget.smallest_level(self.context)):
            return self.give_up(state, "budget"), log_weights
        return self.sized(state, runs), log_weights

    def _count_draws(
        self, state: State, alive: AliveDraws, scores: Floats, level: float
    ) -> tuple[AliveDraws, bool]:
        """Count the latest draws and keep those that reach the level. Also say whether N + 1 now have."""
        team = self.team
        draws = state.particles.flat()
        count = len(scores)
        earlier_hits = len(alive.found_parents)
        # The draws are sorted by parent, so only a random order makes them independent of each other.
        streams = self.context.streams(state, "alive").child("order")
        order = np.argsort(streams.uniform(count)[0], kind="stable")
        order = order[~np.isnan(scores[order])]
        hits = np.flatnonzero(scores[order] >= level)
        if complete := earlier_hits + len(hits) > count:
            order = order[: hits[count - earlier_hits]]
            hits = hits[: count - earlier_hits]
        bounds = team.bounds(len(draws))
        slots = np.clip(
            bounds, earlier_hits, earlier_hits + len(hits)
        )  # each rank's part of the rows to fill
        local_rows = slice(*(np.maximum(slots[team.rank : team.rank + 2] - bounds[team.rank], 0)))
        draws.send(Exchange(team, order[hits], bounds, slots - earlier_hits), alive.found[local_rows])
        draw_counts = alive.draw_counts + np.bincount(alive.parents[order], minlength=count)
        found_parents = np.concatenate([alive.found_parents, alive.parents[order[hits]]])
        return replace(alive, draw_counts=draw_counts, found_parents=found_parents), complete

    def resample(self, state: State, log_weights: Floats) -> tuple[State, Offspring]:
        """Pick survivors independently. They are stored beside the chains, so no rank's share may change."""
        assert state.alive is not None
        alive = state.alive
        count = len(alive.parents)
        uniforms = self.context.streams(state, "alive").child("parents").uniform(count)[0]
        parents = np.sort(alive.usable[(uniforms * len(alive.usable)).astype(np.int64)])
        sample = Sample.by_weight(self.team, alive.survivors, np.bincount(parents, minlength=count) / count)
        ess = resampling.effective_size(self.team, log_weights) / count
        step = replace(state.step, ess=ess, resampled=True)
        state = replace(state, step=step, alive=replace(alive, parents=parents))
        return state, Offspring(sample, parents, rebalance=False)
