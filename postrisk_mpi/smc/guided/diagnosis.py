"""The warnings that the levels of a guided run can give rise to."""

import math

import numpy as np

from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.comparison import Compared
from postrisk_mpi.smc.guided.guide import PLACES
from postrisk_mpi.smc.guided.hamiltonian import Trajectory
from postrisk_mpi.smc.guided.scales import Pairs
from postrisk_mpi.smc.guided.state import Design, GuidedState
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.records import CodedWarning


def model_warnings(state: GuidedState, plan: Design, last: Compared) -> tuple[CodedWarning, ...]:
    """Of real runs that differ from the twin in kind."""
    table = state.tail.table
    ratios = table["log_ratio"]
    working = ~np.isnan(table["real"])
    usual = np.quantile(ratios[working], 0.9, method="lower") if working.any() else -math.inf
    fitting = ratios >= usual - h.JUMP
    pathways = state.aim.pathways
    pairs = state.pilot.pairs
    if pathways is not None:  # the twin is known to be a poor guide towards these, and the pilot had none
        pairs = Pairs(np.empty(0), np.empty(0))
        fitting &= ~pathways.towards(("new", "hidden"), table["marks"][:, PLACES])
    pairs = pairs.with_runs(table["score"][fitting], table["real"][fitting])
    unforeseen = pairs.unforeseen(plan.score_scale, plan.goals[-1]) if len(pairs.real) else 0
    lacking = unforeseen >= h.FEWEST_UNFORESEEN
    jumped = np.count_nonzero((last.log_ratios < usual - h.JUMP) & ~np.isnan(last.quantity))
    jumps = int(jumped) > h.JUMPED_SHARE * len(last.numbers)
    return (warnings.TWIN_LACKS_PATHWAY,) * lacking + (warnings.MODEL_JUMPS,) * jumps


def more_work(steps: Steps) -> str:
    """Return the advice that gives the chains more gradients. The run's own folder takes that change."""
    if steps.twin.is_model:
        return f"A sampler.budget above {steps.whole_plan.budget:,} makes the chains longer."
    return f"A sampler.twin_budget above {steps.whole_plan.gradients:,} makes the chains longer."


def chain_warnings(steps: Steps, state: GuidedState, plan: Design) -> tuple[CodedWarning, ...]:
    slow = [
        record
        for record in state.history.records
        if record.stage == "risk" and record.autocorrelation > h.SLOW_LEVEL
    ]
    done = state.history.counts
    failed = done.get("twin failed", 0) > h.TWIN_FAILURES * done.get("hamiltonian tried", 0)
    trajectory = Trajectory.of(float(np.median(plan.steps)))
    stiff = trajectory.step * trajectory.leaps < h.SHORT_TRAJECTORY
    raised = []
    if len(slow) > 1:
        raised.append(warnings.SLOW_TWIN.followed_by(more_work(steps)))
    elif stiff:
        raised.append(warnings.STIFF_TWIN)
    if failed:
        raised.append(warnings.TWIN_FAILS)
    return tuple(raised)
