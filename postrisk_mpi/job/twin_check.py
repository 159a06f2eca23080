"""Compare a case's twin with its model on draws from the prior, and say what the budget will buy."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.amounts import duration
from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.load import Case
from postrisk_mpi.case.progress import tracked
from postrisk_mpi.case.twin import StateTwin
from postrisk_mpi.job.check import TwinTimes
from postrisk_mpi.job.draws import FEWEST_FOR_TWIN, Draws
from postrisk_mpi.job.memory import growing_at_most, host_memory
from postrisk_mpi.job.wording import event_text
from postrisk_mpi.models import cpu
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.guided.draws.preview import Preview, first_estimates
from postrisk_mpi.smc.guided.plan import Plan, learning_runs, tries_draws, why_unused
from postrisk_mpi.smc.particles import midpoints

_HARMLESS = 0.1  # standard errors of the data
_STEP = 1e-3
_WRONG_GRADIENT = 0.02
_SLOWEST_FOR_PREVIEW = 0.6  # seconds for a gradient. The first estimate takes the time of about 300
_TIMED_ROWS = 16


@dataclass(frozen=True)
class TwinTrial:
    times: TwinTimes
    draws: int  # on which both worked
    misfit: float | None  # the largest root-mean-square difference in a prediction, in its standard errors
    correlation: float | None  # of the quantity's ranks; None if the model's does not vary
    gradient_error: float  # of the model's own gradient: relative, against a finite difference
    failures: int = 0  # draws on which only the twin gave no result
    preview: Preview | None = None  # where weighted draws are likely to serve


def _ranks(values: Floats) -> Floats:
    ordered = np.sort(values)
    return 0.5 * (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, side="right"))


def _gradient_error(twin: StateTwin, states: Floats, direction: Floats, quantity: bool) -> float:
    """Of one sum of all outputs, along the direction. The median passes over a kink."""
    outputs = twin.run(states, quantity, None)[0]
    spreads = np.nanstd(outputs, axis=0)
    weights = np.cos(np.arange(len(spreads))) / np.where(spreads > 0.0, spreads, np.inf)
    gradient = twin.run(states, quantity, lambda rows, own: np.tile(weights, (len(own), 1)))[1]
    ahead, behind = (twin.run(states + step * direction, quantity, None)[0] for step in (_STEP, -_STEP))
    measured = (ahead - behind) @ weights / (2.0 * _STEP)
    return float(
        np.nanmedian(np.abs(gradient @ direction - measured)) / (np.nanmedian(np.abs(measured)) or 1.0)
    )


def try_twin(case: Case, draws: Draws) -> TwinTrial | None:
    """None where the run will not use one."""
    twin = case.problem.twin
    quantity = case.problem.hazard is not None
    if why_unused(case.problem, case.settings) or not isinstance(twin, StateTwin):
        return None
    states = draws.states
    direction = case.prior.draw(Streams.of([0], case.seed, "check", "twin"))[0]
    gradient_error = math.nan
    # Two batches at least, since only the last is timed: the first prepares the solver.
    count = max(math.ceil(len(states) / twin.batch), 2)
    batches = np.arange(count * twin.batch).reshape(count, -1) % len(states)
    results = []
    with np.errstate(all="ignore"), growing_at_most(host_memory()):
        if twin.is_model:
            gradient_error = _gradient_error(twin, states[:FEWEST_FOR_TWIN], direction, quantity)
        for rows in tracked("trying the twin", list(batches)):
            began = time.perf_counter()
            used = cpu.seconds()
            results.append(twin.run(states[rows], quantity, lambda _, own: np.ones_like(own))[0])
            used = (cpu.seconds() - used) / twin.batch
            seconds = (time.perf_counter() - began) / twin.batch
    outputs = np.vstack(results)[: len(states)]
    if case.problem.learner and not np.ptp(outputs, axis=0).any():  # it has no slopes yet
        return TwinTrial(TwinTimes(seconds, used, 0.0), 0, None, None, gradient_error)
    size = case.noise.size if case.noise else 0
    real = draws.outputs
    twin_failures = int(np.count_nonzero(~np.isnan(real).any(axis=1) & ~np.isfinite(outputs).all(axis=1)))
    both = ~np.isnan(real).any(axis=1) & np.isfinite(outputs).all(axis=1)
    real = real[both]
    outputs = outputs[both]
    misfit = None
    correlation = None
    if case.problem.learner and both.any():  # a Jacobian has no offsets
        outputs = outputs + (real[:, : outputs.shape[1]] - outputs).mean(axis=0)
    if case.noise and both.any():
        misfit = float(
            (np.sqrt(np.square(real[:, :size] - outputs[:, :size]).mean(axis=0)) / case.noise.stds).max()
        )
    if quantity and len(np.unique(real[:, size])) > 2:
        own = outputs[:, size:].max(axis=1) if twin.reduction == "highest" else outputs[:, size:].min(axis=1)
        correlation = float(np.corrcoef(_ranks(own), _ranks(real[:, size]))[0, 1]) if np.ptp(own) else 0.0
    trial = TwinTrial(
        TwinTimes(seconds, used, 0.0), int(both.sum()), misfit, correlation, gradient_error, twin_failures
    )
    if not (quantity and tries_draws(case.problem, case.settings)) or seconds > _SLOWEST_FOR_PREVIEW:
        return trial
    for _ in tracked("making a first estimate", [None]):
        preview = first_estimates(case.problem, case.settings)
        further = _further_share(twin, states[batches[0]], seconds)
    return replace(trial, times=TwinTimes(seconds, used, further), preview=preview)


def _further_share(twin: StateTwin, states: Floats, seconds: float) -> float:
    """Time a Jacobian's rows for outputs from first to last, since those of early times are quicker."""

    def weigh(rows: slice, outputs: Floats) -> Floats:
        return np.tile(
            np.eye(outputs.shape[1])[midpoints(outputs.shape[1], _TIMED_ROWS)], (len(outputs), 1, 1)
        )

    rows = min(_TIMED_ROWS, (twin.errors.size if twin.errors else 0) + twin.branches)
    began = time.perf_counter()
    with np.errstate(all="ignore"):
        twin.jacobians(states, True, weigh, rows)
    each = ((time.perf_counter() - began) / len(states) - seconds) / max(rows - 1, 1)
    return min(max(each / seconds, 0.0), 1.0)


def _learned_lines(case: Case, trial: TwinTrial, plan: Plan) -> list[str]:
    lines = [
        f"A linear twin is fitted to up to {learning_runs(case.problem, plan):,} of the model's runs. If "
        "it ends close to the model it guides the run, and otherwise its slopes start the proposals."
    ]
    if trial.misfit is not None:
        lines.append(
            f"  On {trial.draws} draws from the prior, the Jacobian gives the predictions to within "
            f"{trial.misfit:.2g} standard errors."
        )
    if trial.correlation:
        lines.append(f"  Its quantity has a rank correlation of {trial.correlation:.3f} with the model's.")
    return lines


def twin_lines(case: Case, trial: TwinTrial | None) -> list[str]:
    twin = case.problem.twin
    if trial is None or not isinstance(twin, StateTwin):
        return [f"No twin guides the run, because {why_unused(case.problem, case.settings)}."]
    plan = Plan.of(case.problem, case.settings)
    if case.problem.learner:
        return _learned_lines(case, trial, plan)
    if twin.is_model:
        lines = [f"The model's own gradients guide the run. One takes {duration(trial.times.seconds)}."]
        lines.append(f"  They differ from finite differences by {trial.gradient_error:.2%}.")
        if not trial.gradient_error < _WRONG_GRADIENT:
            lines.append(
                "  Warning: a gradient is wrong. That cannot bias the answer, but the chains may stall."
            )
    else:
        lines = [
            f"A twin guides the run, and the model decides. A gradient takes {duration(trial.times.seconds)}."
        ]
        lines += [f"  Approximated: {text}" for text in twin.twin.approximations]
        if trial.failures:
            worked = trial.draws + trial.failures
            lines.append(
                f"  It gave no result on {trial.failures} of {worked} draws on which the model works."
            )
        lines.append(f"  On {trial.draws} draws from the prior, before any correction:")
        if trial.misfit is not None:
            lines.append(f"    its predictions are within {trial.misfit:.2g} standard errors of the model's")
        if trial.correlation is not None:
            lines.append(
                f"    its quantity has a rank correlation of {trial.correlation:.3f} with the model's"
            )
        elif case.problem.hazard:
            lines.append("    the model's quantity hardly varies, so the two cannot be compared")
    if case.problem.hazard:
        lines.append(_expected_error(trial, plan, twin.is_model))
    if case.problem.hazard and trial.preview:
        lines.append("  A first estimate on the twin, without a search. The run may find more:")
        for threshold, probability in zip(
            case.problem.hazard.thresholds, trial.preview.probabilities, strict=True
        ):
            figure = f"about {probability:.1g}" if probability else "too rare to estimate"
            lines.append(f"    {event_text(case.problem.hazard.kind, threshold)}: {figure}")
    return lines


def _expected_error(trial: TwinTrial, plan: Plan, is_model: bool) -> str:
    """Return a forecast of the run's error, unless it depends on what the trial cannot show."""
    if not is_model and (trial.misfit or 0.0) > _HARMLESS:
        return (
            "  The run's error cannot be foreseen. It depends on how much of that difference the run can "
            "correct, and it warns if too much is left."
        )
    if not is_model and trial.correlation is None:
        return "  The run's error cannot be foreseen without that comparison."
    scatter = 0.0 if is_model else math.sqrt(2.0 * max(1.0 - (trial.correlation or 0.0), 0.0))
    way = "weighted draws" if trial.preview else f"{plan.gradients:,} gradients"
    error = plan.expected_error(scatter, bool(trial.preview))
    return f"  With {way}, expect a relative error of about {error:.0%} at one in a million."
