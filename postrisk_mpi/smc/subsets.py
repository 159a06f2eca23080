"""Stage two, subset simulation: move a level towards the threshold, and keep the particles beyond it.

A particle's weight is 1 beyond the new level and 0 short of it. The shares of the particles that survive
multiply to the probability. `levels` has the rule for the next level. This file adds what happens when the
budget runs short, when many particles tie, and when the threshold is out of reach.
"""

import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.smc import budget, levels, resampling
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import bounds
from postrisk_mpi.smc.problem import Hazard, Target
from postrisk_mpi.smc.records import Ending, Point
from postrisk_mpi.smc.stage import Stage
from postrisk_mpi.smc.state import State


class Subsets(Stage):
    name = "risk"

    @property
    def hazard(self) -> Hazard:
        assert self.context.problem.hazard is not None
        return self.context.problem.hazard

    def next_target(self, state: State) -> tuple[State, Floats]:
        local_scores = self.hazard.score(state.particles.flat().quantity)
        old = state.target
        state, log_weights, _ = self.drop_failed(state, state.particles.flat().quantity)
        scores = self.team.gather(local_scores)
        live = ~np.isnan(scores)
        reserve = budget.bridge_reserve(self.context, state)

        state, target, ending = self._next_level(state, scores[live])
        state, target, ending, runs = self._within_budget(state, target, ending, scores[live], reserve)
        log_ratios = target.log_ratio(old, scores)
        if ending is not None or not (log_ratios > -math.inf).any():
            return self.give_up(state, ending or "died"), log_weights
        if old.score is None or old == Target(old.exponent, -math.inf):  # they are the posterior's particles
            state = self._start_curve(state, target, scores)

        log_weights = log_weights + target.log_ratio(old, local_scores)
        log_weights, log_share = resampling.normalise(self.team, log_weights)
        genealogy = state.genealogy.reweighted(_by_chain(state, live), _by_chain(state, np.exp(log_ratios)))
        return self.arrive(replace(state, genealogy=genealogy), target, log_share, runs, reserve), log_weights

    def _next_level(self, state: State, scores: Floats) -> tuple[State, Target, Ending | None]:
        """Return the next target, and the reason to go no further if there is one."""
        risk = self.settings.risk
        target = levels.next_level(risk, self.hazard.goals, state.target, scores)
        if risk.levels is not None:
            return state, target, None
        state, target = _search_plateau(state, target, len(scores) // state.particles.per_chain)
        if target.log_tie == -math.inf and scores.max() == target.score:
            return state, target, "plateau"
        return state, target, "floor" if state.tail.log_probability < math.log(risk.floor) else None

    def _within_budget(
        self, state: State, target: Target, ending: Ending | None, scores: Floats, reserve: float
    ) -> tuple[State, Target, Ending | None, float | None]:
        """Change the target where the budget calls for it, and add the model runs that the level may use."""
        old = state.target
        risk = self.settings.risk
        goals = self.hazard.goals
        goal = min(goal for goal in goals if old.score is None or goal > old.score)
        spare = budget.tail_runs(self.context, state)
        hurry = False
        if spare is not None:
            least = budget.smallest_level(self.context)
            last_runs = state.budget.last_runs
            ending = "budget" if spare < least else ending
            spare = budget.beside_bridges(self.context, state, spare, reserve)
            if risk.levels is None and not reserve:
                # A level with far fewer runs than the last one adds more error than it removes.
                hurry = spare < (1.0 - risk.discard) * last_runs
                last = goal == target.score == max(goals)
                if last and not self.settings.particles and spare > max(2.0 * last_runs, least):
                    # Move once more at the present level, to put the rest of the budget into the last factor.
                    present = Target(old.exponent, -math.inf) if old.score is None else old
                    return state, present, None, spare
                settles = state.kernel.favours_tail and self.context.problem.simulator.likelihood is not None
                if settles and old.score is None and ending is None and not hurry:
                    # The few chains of stage one lag behind the posterior. They catch up at a level that cuts
                    # nothing off, where the kernel can follow the score.
                    return state, Target(old.exponent, -math.inf), None, h.SETTLING_SHARE * spare
        if (ending or hurry) and scores.max() >= goal:  # the last chance: go straight to the threshold
            target = Target(old.exponent, goal)
            ending = None
        assert target.score is not None
        left = levels.levels_left(risk, self.hazard, scores, state.tail.log_probability, target.score)
        if state.tail.plateau_chains:
            left = min(left, 2.0 * h.PLATEAU_LEVELS)
        runs = None if spare is None else max(spare, 0.0) / max(left, 1.0)
        return replace(state, step=replace(state.step, levels_left=left)), target, ending, runs

    def _start_curve(self, state: State, target: Target, scores: Floats) -> State:
        """Return the state with the curve up to the first level, which the posterior's particles give."""
        assert target.score is not None
        live = ~np.isnan(scores)
        genealogy = state.genealogy
        curve = []
        for score in levels.exceeded(scores[live], h.CURVE_SHARES, target.score):
            inside = scores >= score
            error = genealogy.reweighted(_by_chain(state, live), _by_chain(state, inside)).variance()
            curve.append(Point(self.hazard.sign * score, math.log(inside.sum() / live.sum()), *error))
        return replace(state, tail=replace(state.tail, curve=tuple(curve)))

    def arrive(
        self, state: State, target: Target, log_share: float, runs: float | None, reserve: float
    ) -> State:
        """Go to a level that the share exp(`log_share`) of the particles has reached, and plan its moves."""
        assert target.score is not None
        tail = state.tail
        step = replace(state.step, resampled=True)
        goals = self.hazard.goals
        tail = replace(tail, log_probability=min(tail.log_probability + log_share, 0.0))
        level = self.hazard.level(target.score)
        error = state.genealogy.variance()
        point = Point(level, tail.log_probability, *error, shared_variance=tail.shared_variance)
        if target != state.target and math.isfinite(target.score) and not target.on_plateau:
            tail = replace(tail, curve=(*tail.curve, point))
        if target != state.target and target.log_tie == 0.0 and target.score in goals:
            last = target.score == max(goals)
            tail = replace(tail, reached=(*tail.reached, point))
            step = replace(step, milestone="hazard", ending="reached" if last else None)
            runs = budget.threshold_runs(self.context, state, runs, last, bridged=bool(reserve))
        return self.sized(replace(state, target=target, tail=tail, step=step), runs)

    def give_up(self, state: State, ending: Ending) -> State:
        """End the pass, with an upper bound for the thresholds that no particle has reached."""
        tail = state.tail
        bound = bounds.upper_bound(state.history.records)
        step = replace(state.step, ess=0.0, ending=ending)
        return replace(state, tail=replace(tail, upper_bound=bound), step=step)


def _by_chain(state: State, weights: Floats | Bools) -> Floats:
    """Return each chain's share of the weights of all particles."""
    return weights.reshape(-1, state.particles.per_chain).sum(axis=1) / weights.sum()


def _search_plateau(state: State, target: Target, chains: int) -> tuple[State, Target]:
    """Lower the weight of tied particles no faster than the chains can search for higher values.

    A chain that has made n independent tries balances a plateau of weight 1 / n. With less weight, a value
    found late would count for far too little. After a fixed number of levels the tied particles are dropped.
    """
    tail = state.tail
    records = state.history.records
    if not target.on_plateau:
        return replace(state, tail=replace(tail, plateau_chains=())), target
    if target.score != state.target.score or not tail.plateau_chains:
        tail = replace(tail, plateau_chains=())
    walks = records[len(records) - len(tail.plateau_chains) :]
    tries = sum(walk.steps * walk.acceptance * min(walk.step_size, 1.0) ** 2 for walk in walks if walk.steps)
    log_tie = -math.inf if len(walks) >= h.PLATEAU_LEVELS else max(target.log_tie, -math.log(3.0 + tries))
    tail = replace(tail, plateau_chains=(*tail.plateau_chains, chains))
    return replace(state, tail=tail), replace(target, log_tie=log_tie)
