"""Before stage one: fit a twin that has no equations to runs of the model, in rounds.

The first runs are on draws from the prior. Each later round is on the posterior of the twin so far, widened
by its error, so that the slopes are learned where they are needed. None of these runs enters the estimate.

A twin that ends close to the model guides the run. One that does not would give very uneven weights. It is
given up, and its slopes start the proposals of the plain sampler, in which the model judges every step.
"""

from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.correction import widening
from postrisk_mpi.smc.guided.plan import TwinUnfit, learning_runs
from postrisk_mpi.smc.guided.state import GuidedState, Moves, Posterior, Training
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.guided.target import Aim
from postrisk_mpi.smc.guided.tasks import runs_in
from postrisk_mpi.smc.particles import gathered_sample


def _enough_for_linear(steps: Steps) -> int:
    """A linear model is known after a few more runs than it has unknowns, so one round ends there."""
    return steps.problem.prior.size + h.FIRST_LEARNING_RUNS


def round_size(steps: Steps, state: GuidedState) -> int:
    done = steps.spent(state)[0]
    most = learning_runs(steps.problem, steps.plan(state))
    total = max(h.LEARNING_GROWTH * done, h.FIRST_LEARNING_RUNS)
    stop = min(_enough_for_linear(steps), most) if done < _enough_for_linear(steps) else most
    total = stop if stop < h.LEARNING_OVERSHOOT * total else total
    return max(int(total) - done, h.FEWEST_RUNS)


def run_model(steps: Steps, state: GuidedState) -> GuidedState:
    return steps.run_model_evenly(state, "learning runs", round_size(steps, state))


def conclude(steps: Steps, state: GuidedState) -> GuidedState:
    """Fit the twin to all runs so far. Tempering then starts again, for a further round or for stage one."""
    learner = steps.problem.learner
    errors = steps.twin.errors
    old = state.training
    assert learner is not None and old is not None and state.chosen is not None
    rows = state.chosen[state.chains.slots] > 0.0
    runs = runs_in(state.chains.totals[rows])
    outputs = runs.predictions
    if steps.problem.hazard is not None:
        outputs = np.column_stack([outputs, runs.quantity])
    working = np.isfinite(outputs).all(axis=1)
    states, outputs = map(
        steps.team.gather, (state.chains.particles.states[rows, 0][working], outputs[working])
    )
    latest = len(states)
    if old.states is not None and old.outputs is not None:
        states = np.vstack([old.states, states])
        outputs = np.vstack([old.outputs, outputs])
    if len(states) < h.FEWEST_RUNS // 2:
        raise TwinUnfit(
            "the model fails, or gives no finite result, on most of the runs that it is fitted to"
        )
    coefficients, missed = steps.team.once(lambda: learner.fit(states, outputs))
    last = slice(-max(latest, h.FEWEST_RUNS), None)
    data = steps.target(state).observations
    missed = missed[last]
    recent = outputs[last]
    correction = steps.team.once(lambda: widening(errors, missed[:, :data])) if errors else None
    error = _error(steps, missed, recent)
    return replace(
        state,
        step="draw",
        aim=Aim(0.0 if errors else 1.0, correction, coefficients=coefficients),
        moves=Moves(),
        chosen=None,
        training=Training(states, outputs, error) if _worth_a_round(steps, state, error) else None,
        posterior=Posterior(),
        diagnostics={
            "twin_fitted_to": steps.spent(state)[0],
            "twin_misses": _mismatch(steps, missed, recent),
        },
    )


def _error(steps: Steps, missed: Floats, outputs: Floats) -> float:
    """The mean square by which the twin misses, over what would be harmless: in the data or the quantity."""
    errors = steps.twin.errors
    data = missed[:, : 0 if errors is None else len(errors.values)]
    in_data = float(np.sum(data * errors.precision_times(data))) / len(data) if errors else 0.0
    spread = float(outputs[:, -1].var()) if steps.problem.hazard else 0.0
    in_quantity = float(np.square(missed[:, -1]).mean()) / spread if spread else 0.0
    return max(in_data / h.HARMLESS_MISMATCH, in_quantity / h.HARMLESS_SCATTER**2)


def _mismatch(steps: Steps, missed: Floats, outputs: Floats) -> float:
    """The standard deviation of the error that it makes in the log-likelihood."""
    if (errors := steps.twin.errors) is None:
        return 0.0
    real, missed = (np.ascontiguousarray(part[:, : len(errors.values)]) for part in (outputs, missed))
    lower, upper = np.quantile(
        errors.log_likelihood(real) - errors.log_likelihood(real - missed), [0.16, 0.84]
    )
    return float(upper - lower) / 2.0


def _worth_a_round(steps: Steps, state: GuidedState, error: float) -> bool:
    """The error of a linear model can stay level until the runs outnumber the unknowns, and then vanish."""
    assert state.training is not None
    done = steps.spent(state)[0]
    most = learning_runs(steps.problem, steps.plan(state))
    gaining = state.training.error is None or error < h.ROUND_GAIN * state.training.error
    within_reach = done < _enough_for_linear(steps) <= most
    return error > 1.0 and done + h.FEWEST_RUNS <= most and (gaining or within_reach)


def require_close(state: GuidedState) -> None:
    """Before stage one."""
    if state.training is None and state.diagnostics.get("twin_misses", 0.0) ** 2 > h.WORST_LEARNED_MISMATCH:
        raise TwinUnfit("the model is too far from linear")


def slopes(steps: Steps, state: GuidedState) -> tuple[Floats, Floats | None]:
    """The twin's Jacobian of the residuals and its gradient of the score, at the mean of the particles."""
    problem = steps.problem
    particles = state.chains.particles.flat()
    centre = gathered_sample(steps.team, particles)[1].states.mean(axis=0)
    likelihood = problem.simulator.likelihood
    data = steps.target(state).observations
    weights = np.eye(data + (problem.hazard is not None))
    if likelihood and (errors := steps.twin.errors):
        ahead, behind = (likelihood.residuals(errors.values + sign * np.eye(data)) for sign in (1.0, -1.0))
        weights[:data, :data] = (ahead - behind).T / 2.0
    twin = steps.target(state).twin
    states = np.tile(centre, (len(weights), 1))
    found = twin.run(states, problem.hazard is not None, lambda rows, _: weights[rows])[1]
    return found[:data], problem.hazard.sign * found[-1] if problem.hazard else None
