"""How the baseline starts, and what it has found."""

import logging
import math
from collections.abc import Sequence

from postrisk_mpi.smc import counts
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.baseline.chain_sums import ChainSums
from postrisk_mpi.smc.baseline.schedule import Schedule
from postrisk_mpi.smc.baseline.state import BaselineState
from postrisk_mpi.smc.engine import Phase, Recipe
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.kernels import registry
from postrisk_mpi.smc.records import Outcome
from postrisk_mpi.smc.settings import Settings


class McmcRecipe(Recipe[BaselineState]):
    state_type = BaselineState

    def __init__(self, schedule: Schedule, phases: Sequence[Phase[BaselineState]]) -> None:
        super().__init__(schedule.context, phases)
        self._schedule = schedule

    def start(self) -> BaselineState:
        self._note_unused_settings()
        problem = self.context.problem
        schedule = self._schedule
        chains = schedule.executor.blank_chains(schedule.chains)
        stored = max(min(schedule.samples, h.LARGEST_SAMPLE // schedule.chains, schedule.most_states), 1)
        return BaselineState(
            chains,
            chains.particles.like(len(chains.slots), stored),
            ChainSums.blank(len(chains.slots), problem.prior.size),
            registry.choose_for_mcmc(problem, self.context.settings),
        )

    def _note_unused_settings(self) -> None:
        given = self.context.settings
        default = Settings()
        unused = [f"sampler.{key}" for key in ("particles", "chains", "target_cov") if getattr(given, key)]
        unused += [f"[{name}]" for name in ("posterior", "risk") if given.stage(name) != default.stage(name)]
        if given.move and (registry.KERNELS[given.move].needs_population or not self._schedule.has_data):
            unused.append("sampler.move")
        if unused and self.context.team.leads and self.context.repeat == 0:
            logging.getLogger("postrisk").warning(
                "The baseline takes its sizes from [mcmc], and does not use %s.", ", ".join(unused)
            )

    def finished(self, state: BaselineState) -> bool:
        return state.stretches_done == len(self._schedule.stretches)

    def outcome(self, state: BaselineState) -> Outcome:
        estimates = state.estimates
        hazard = self.context.problem.hazard
        points = dict(zip(estimates.scores, estimates.curve, strict=True))
        hazards = tuple(points.get(goal) for goal in (hazard.goals if hazard else ()))
        raised = state.history.warnings
        if (estimates.r_hat or 0.0) > h.HIGHEST_R_HAT:
            raised += (warnings.UNCONVERGED,)
        if any(point and point.upper_bound is not None for point in hazards):
            raised += (warnings.NO_HITS,)
        runs = counts.evaluations(state.history.counts)
        return Outcome(
            finished=self.finished(state),
            hazards=hazards,
            curve=tuple(point for point in estimates.curve if point.log_probability > -math.inf),
            log_evidence=None,
            evaluations=runs,
            history=state.history.records,
            warnings=raised,
            diagnostics={} if estimates.r_hat is None else {"r_hat": estimates.r_hat},
            failing=min(runs.failed / runs.runs, 1.0) if runs.failed else None,
            rank_seconds=state.history.rank_seconds,
        )
