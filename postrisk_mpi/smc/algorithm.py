"""PostRisk-SMC (Friedli and Linde): sequential Monte Carlo to the posterior, and on into its tail.

A population of particles, each a possible parameter set, follows a sequence of targets

    p_k(x)  ~  prior(x) * likelihood(x) ** alpha_k * [quantity(x) has reached the level T_k].

Stage one raises the exponent alpha from 0 to 1, which turns draws from the prior into draws from the
posterior. Stage two moves the level T to the hazard's threshold. The hazard's probability is the product of
the shares of the particles that survive each level. Both stages repeat one step:

    1. choose the next target, as far ahead as the particles can follow;
    2. reweight each particle by the ratio of the new target to the old;
    3. resample: copy the particles of high weight, and drop those of low weight;
    4. move each copy by Metropolis-Hastings steps that leave the new target invariant.

A `Stage` does the first three, in `select`, and `state.kernel` proposes the moves of `move`. `ChainRunner`
does all that needs the model. `recipes.paper` puts the stages in order.
"""

from dataclasses import replace

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.engine import Pause
from postrisk_mpi.smc.execution.runner import ChainRunner
from postrisk_mpi.smc.kernels.schedule import tuned
from postrisk_mpi.smc.stage import Stage
from postrisk_mpi.smc.state import State, StepInfo


def select(state: State, stage: Stage, runner: ChainRunner) -> State:
    """Return the state at the next target, reweighted and resampled."""
    state, log_weights = stage.next_target(state.next_step(stage.name))
    if state.step.gave_up:  # no particle can reach a further level
        return state
    return resample(state, log_weights, stage, runner)


def resample(state: State, log_weights: Floats, stage: Stage, runner: ChainRunner) -> State:
    """Return the state with a chain at each resampled particle, and with the kernel adapted to them."""
    state, offspring = stage.resample(state, log_weights)
    if state.step.shape.steps:
        state = runner.adapt(state, offspring.sample)
    return runner.start(state, offspring)


def move(state: State, runner: ChainRunner, pause: Pause) -> tuple[State, StepInfo]:
    """Move the particles, then tune the kernel's step sizes for the next target."""
    state, info = runner.finish(state, pause)
    return replace(state, kernel=tuned(state.kernel, info.turns, info.counts, state.step.stage)), info
