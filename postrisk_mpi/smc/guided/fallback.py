"""Hand a run over to the plain recipe, with the rest of its budget, if the twin does not help."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from postrisk_mpi.smc import counts, plain
from postrisk_mpi.smc.engine import Unfinished
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.execution.runner import ChainRunner
from postrisk_mpi.smc.guided import learning
from postrisk_mpi.smc.guided.plan import TwinUnfit
from postrisk_mpi.smc.guided.state import GuidedState
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.state import History, Search, State


@contextmanager
def if_twin_is_unfit(steps: Steps, state: GuidedState) -> Iterator[None]:
    """Turn TwinUnfit into Unfinished, with the first state of the plain recipe."""
    try:
        yield
    except TwinUnfit as reason:
        raise Unfinished(_without_twin(steps, state, str(reason))) from None


def _without_twin(steps: Steps, state: GuidedState, reason: str) -> State:
    settings = steps.context.settings
    done = state.history.counts
    steps.on_twin.counts.clear()
    if settings.budget or not settings.target_cov:
        settings = replace(settings, budget=steps.whole_plan.budget - counts.evaluations(done).runs)
    runner = ChainRunner(replace(steps.context, settings=settings))
    first = replace(plain.new_pass(runner), history=History(counts=done))
    if state.aim.coefficients is None:
        return replace(first, search=Search(warnings=(warnings.without_twin(reason),)))
    # For a learned twin this is a usual course, and no cause for a warning.
    slopes = learning.slopes(steps, state)
    arrays = steps.team.once(lambda: first.kernel.first_arrays(*slopes))
    return replace(first, kernel=replace(first.kernel, arrays=arrays))
