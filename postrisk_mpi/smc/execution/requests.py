"""Make the model runs that a program on rank 0 asks for, on all ranks.

The program must be a function of the model's outputs alone. These are kept in the state, so that after a
pause it can be run again from its start, and is then answered from them as far as they go.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar, cast

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc import counts
from postrisk_mpi.smc.engine import Unfinished
from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.execution.tasks import SearchRuns
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.search.runs import Request
from postrisk_mpi.smc.state import State, StepInfo, Work

T = TypeVar("T")
Program = Callable[
    [Callable[[Request], Particles], int], T
]  # is given the model, and the runs that it may use


class _Diverged(Exception):
    """The program has asked for other runs than before the pause, as it may on another kind of processor."""


class Requests:
    def __init__(self, executor: Executor, pause: Callable[[], bool]) -> None:
        self._executor = executor
        self._team = executor.team
        self._pause = pause

    def serve(self, state: State, program: Program[T]) -> tuple[State, StepInfo, T]:
        """Run the program to its end. Collective. Raises Unfinished if it is paused."""
        self._state = state
        self._asked = 0
        self._executor.reruns.note_working(state.particles[:, -1], with_quantity=True)
        try:
            result = self._lead(program) if self._team.leads else cast(T, self._follow())
        except _Diverged:
            search = self._state.search
            spent = sum(int(table[:, 0].sum()) for table in search.outputs.values())
            search = replace(search, runs=(search.runs or 0) - spent, outputs={})
            return self.serve(replace(self._state, search=search), program)
        work = self._state.work or Work()
        seconds = work.seconds or (0.0,) * self._team.size
        return replace(self._state, work=None), StepInfo(work.counts, seconds, (), 1), result

    def _lead(self, program: Program[T]) -> T:
        def evaluate(request: Request) -> Particles:
            name = request.digest(self._executor.problem.prior)
            return self._outputs(*self._team.once(lambda: (request, name)))

        result = program(evaluate, self._state.search.runs or 0)
        self._team.once(lambda: (None, result))
        return result

    def _follow(self) -> object:
        while True:
            message: tuple[Request | None, str] = self._team.once(lambda: (None, ""))
            request, other = message
            if request is None:
                return other
            self._outputs(request, other)

    def _outputs(self, request: Request, digest: str) -> Particles:
        """A stored table has a row for each run: 1 once it is done, log likelihood, quantity, predictions."""
        name = f"{self._asked:05d}-{digest}"
        stored = self._state.search.outputs
        if name not in stored and self._asked < len(stored):
            raise _Diverged
        self._asked += 1
        table = stored.get(name)
        if table is None or not table[:, 0].all():
            table = self._run(request, name, table)
        return Particles(table[:, :0], table[:, 3:], table[:, 1], table[:, 2])

    def _run(self, request: Request, name: str, table: Floats | None) -> Floats:
        state = self._state
        team = self._team
        problem = self._executor.problem
        share = team.share(len(request.points))
        likelihood = problem.simulator.likelihood
        outputs = Particles.blank((share.stop - share.start, 1), 0, likelihood.size if likelihood else 0)
        chains = Chains.fresh(outputs, share.start)
        if table is not None:
            rows = table[share]
            chains.ticks[:] = rows[:, 0]
            outputs[:, 0] = Particles(rows[:, :0], rows[:, 3:], rows[:, 1], rows[:, 2])
        task = SearchRuns(partial(request.points.states, problem.prior), self._executor.model(request.target))
        work, done = self._executor.run(
            task, chains, state.work or Work(), counts.Allowance(1.0, {}), self._pause
        )
        mine = chains.particles[:, 0]
        table = team.gather(
            np.column_stack([chains.ticks, mine.log_likelihood, mine.quantity, mine.predictions])
        )
        search = replace(state.search, outputs=state.search.outputs | {name: table})
        self._state = replace(state, search=search, work=work)
        if not done or team.largest(self._pause()):  # a small request is done before any rank has asked
            raise Unfinished(self._state)
        return table
