"""The one loop that runs every method: begin a step of the phase that is due, and finish it.

A *recipe* is a method, such as the paper's. It has a kind of state and a list of *phases*. A phase does one
part of the work, such as tempering, in one or more *steps*. A step has two halves:

    begin    decide what to run, and set `state.work`
    finish   make those runs on all ranks, take in their results, and add a `Record` to the history

A step can be paused between any two model runs. All that it needs to go on is in the state, so a checkpoint
is the state and nothing else. `recipes` lists the phases of each method.

Every method of these classes is collective over the recipe's team. Particles are changed in place, because
two populations may not fit in memory. So a state that has been stepped must not be used again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import Field, replace
from typing import ClassVar, Generic, Protocol, TypeVar, cast

from postrisk_mpi.smc.records import Outcome, Record
from postrisk_mpi.smc.state import Context, History, Work

Pause = Callable[[], bool]  # is asked between model runs whether this rank wants to stop


class RunState(Protocol):
    """What the states of all recipes have. Each is a dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Field[object]]]

    @property
    def work(self) -> Work | None:
        """The step that is under way; None between steps."""

    @property
    def history(self) -> History: ...


S = TypeVar("S", bound=RunState)


class Unfinished(Exception):
    """A step has ended without a record: it was paused, or its recipe has handed over to another."""

    def __init__(self, state: RunState) -> None:
        self.state = state  # from which the run goes on


class Phase(ABC, Generic[S]):
    """One part of a recipe. It keeps nothing between calls, since the next call may be in another job."""

    name: str  # unique in its recipe. Checkpoints store it, so it must never change

    @abstractmethod
    def is_due(self, state: S) -> bool:
        """Return whether the phase has a step to take. This is asked only between steps."""

    @abstractmethod
    def begin(self, state: S) -> S:
        """Return the state with the next step planned, and its `work` set.

        A phase that puts its runs off leaves `work` at None, and the next phase that is due begins.
        """

    @abstractmethod
    def finish(self, state: S, pause: Pause) -> tuple[S, Record]:
        """Make the step's remaining runs. Return the state after it, with the record in its history.

        Raises Unfinished if `pause` interrupts.
        """


class Recipe(ABC, Generic[S]):
    """A method. Between two steps, the first of its `phases` that is due takes the next."""

    state_type: type[S]

    def __init__(self, context: Context, phases: Sequence[Phase[S]]) -> None:
        self.context = context
        self.phases = list(phases)

    @abstractmethod
    def start(self) -> S:
        """Return the state before any model run."""

    def resume(self, state: S) -> S | None:
        """Return the state from which a stored one goes on; None if starting again is better."""
        return state

    def reuse(self, state: S) -> S | None:
        """Like `resume`, for a posterior that was made for another quantity or budget."""
        return state

    @abstractmethod
    def finished(self, state: S) -> bool: ...

    @abstractmethod
    def outcome(self, state: S) -> Outcome:
        """Return what the repeat has found so far."""

    def step(self, state: S, pause: Pause) -> tuple[S, Record]:
        """Take the next step, or the rest of the one that is under way. Raises Unfinished."""
        while state.work is None:
            phase = next(phase for phase in self.phases if phase.is_due(state))
            state = phase.begin(state)
            if state.work is not None:
                state = replace(state, work=replace(state.work, phase=phase.name))
        by_name = {phase.name: phase for phase in self.phases}
        return by_name[state.work.phase].finish(state, pause)


class Engine:
    """Runs one repeat by its `recipe`. If that gives up, it hands a state to the `fallback`."""

    def __init__(self, recipe: Recipe[S], fallback: "Engine | None" = None) -> None:
        # A state reaches only the recipe whose `state_type` it has.
        self.recipe = cast(Recipe[RunState], recipe)
        self.context = recipe.context
        self._fallback = fallback

    def _recipe_of(self, state: RunState) -> Recipe[RunState]:
        if self._fallback is None or isinstance(state, self.recipe.state_type):
            return self.recipe
        return self._fallback.recipe

    def start(self) -> RunState:
        """Return the state before any model run."""
        return self.recipe.start()

    def resume(self, state: RunState) -> RunState | None:
        """Return the state from which a stored one goes on; None if the run must start again."""
        recipe = self._recipe_of(state)
        return recipe.resume(state) if isinstance(state, recipe.state_type) else None

    def reuse(self, state: RunState) -> RunState | None:
        """Like `resume`, for another question. The first recipe then gets another try, if it gave up."""
        return self.recipe.reuse(state) if isinstance(state, self.recipe.state_type) else None

    def step(self, state: RunState, pause: Pause = lambda: False) -> tuple[RunState, Record | None]:
        """Take one step. There is no record if it was paused, or if the recipe has changed."""
        try:
            return self._recipe_of(state).step(state, pause)
        except Unfinished as unfinished:
            return unfinished.state, None

    def finished(self, state: RunState) -> bool:
        return self._recipe_of(state).finished(state)

    def outcome(self, state: RunState) -> Outcome:
        """Return what the repeat has found so far."""
        return self._recipe_of(state).outcome(state)
