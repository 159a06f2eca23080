"""All time steps forwards, and then backwards for the adjoint.

Only the steps that are needed are solved: those that are asked for, and those on which they depend through
storage. Likewise the way back starts at the last step that has a weight.

On the way back, a few similar steps share the factors of the last of them, their *leader*. From a run's
second pull-back on, factors and Jacobians stay on shelves for further ones. Many runs have only one, and
filling the shelves would slow that.
"""

from collections.abc import Callable, Collection, Iterable
from functools import partial

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.twin.flow import kept
from postrisk_mpi.models.twin.flow.balance import Adjoint, Balance
from postrisk_mpi.models.twin.flow.equations import Equations
from postrisk_mpi.models.twin.flow.factors import Factors, serves
from postrisk_mpi.models.twin.flow.guesses import Guesses
from postrisk_mpi.models.twin.flow.krylov import Goal
from postrisk_mpi.models.twin.flow.newton import Newton
from postrisk_mpi.models.twin.flow.systems import System, Systems
from postrisk_mpi.models.twin.lanes import ALL_LANES, LANES, nonzero_lanes, zeros

_ADJOINT = 1000.0  # times the tolerance of heads is the relative one of the adjoint
_SHARING = 12  # the most steps that have one leader

Weigh = Callable[[int, Floats, Floats], None]  # given a step and its state, adds to the state's weights


class TimeStepper:
    """Solves a batch through time.

    `table` is (rows, lanes). It comes with the model as it stands, and its owner fills it before each run.
    """

    def __init__(self, equations: Equations, table: Floats, tolerance: float) -> None:
        nodes = equations.nodes
        edges = equations.edges.shape[1]
        self._equations = equations
        self._table = table
        self._state = zeros(equations.size)
        self._nodes = self._state[:nodes]
        self._before = zeros(nodes)
        self._system = (zeros(nodes), zeros(nodes), zeros(edges), zeros(edges))  # the end of a `Balance`
        self._by_state = zeros(equations.size)
        self._by_residual = zeros(nodes)
        self._by_nodes = zeros(nodes)
        self._by_before = zeros(nodes)
        self._discarded = zeros(len(table))
        self._adjoint_tolerance = _ADJOINT * tolerance
        self._peak = zeros()  # see `Goal`

        self._kept = kept.KeptNodes(len(equations.steps), nodes)
        self._solved: list[int] = []
        self._with_flows: Collection[int] = ()
        self._leaders: dict[int, int] = {}
        self._evaluated = -1  # the step whose values and Jacobian are in the arrays
        self._sets = 1
        self._pull_backs = 0  # of the last run

        self._guesses = Guesses(equations)
        self._nodes[:] = self._before[:] = self._guesses.plain
        self._systems = Systems(equations, self._evaluate(0))
        self._newton = Newton(equations, self._systems, tolerance)
        self._factors = self._systems.new_factors()
        self._shelf = kept.Shelf(self._systems.new_factors)
        if not self._systems.exact:
            learned = min(len(equations.steps), kept.SHELF_BYTES // (8 * nodes))
            self.run(1, list(range(learned)), (), self._learn)

    def needed(self, wanted: Iterable[int]) -> list[int]:
        """Return these steps, and those that must be solved before them."""
        steps = self._equations.steps
        chosen = set(wanted)
        for index in range(len(steps) - 1, 0, -1):
            if index in chosen and steps[index].length:
                chosen.add(index - 1)
        return sorted(chosen)

    def run(
        self, sets: int, steps: list[int], with_flows: Collection[int], read: Callable[[int, Floats], None]
    ) -> None:
        """Solve the `needed` steps, and call `read(step, state)` after each.

        The state's nodes are always the solution. Its other values are only in the steps `with_flows`.
        """
        every_step = self._equations.steps
        if steps is not self._solved:
            self._leaders = self._choose_leaders(steps)
        self._solved = steps
        self._with_flows = with_flows
        self._sets = sets
        self._pull_backs = 0
        self._factors.clear(sets)
        self._shelf.clear()
        self._systems.matrices.clear()
        if every_step[0].length:
            self._guesses.forget()
            self._nodes[:] = self._guesses.start
        last = -1
        for index in steps:
            if last >= 0 and every_step[index].repeats(every_step[last]):
                self._evaluated = index if self._evaluated == last else -1
            else:
                self._solve(index, self._factors)
            if len(steps) > 1:
                if last < 0:
                    self._kept.origin[:] = self._nodes
                self._kept.keep(index, self._nodes)
            if index in with_flows:
                self._evaluate(index)
            read(index, self._state)
            last = index

    def pull_back(self, weighted: Iterable[int], weigh: Weigh, by_table: Floats) -> None:
        """Go back through the last run from the steps that have weights, and add to `by_table`."""
        stride = self._kept.stride
        self._by_before.fill(0.0)
        self._peak.fill(0.0)
        block = -1
        for index in reversed(self.needed(self._leaders.keys() & weighted)):
            if stride > 1 and index // stride != block and len(self._solved) > 1:
                block = index // stride
                self._solve_again(block * stride, (block + 1) * stride - 1)
            self._pull_back_step(index, weigh, by_table)
        self._pull_backs += 1

    def _pull_back_step(self, index: int, weigh: Weigh, by_table: Floats) -> None:
        """`_by_before` comes with the weights that later steps give this one, and leaves with its own."""
        equations = self._equations
        step = equations.steps[index]
        factors = self._prepare_adjoint(index)
        by_state = self._by_state
        by_nodes = self._by_nodes
        by_state[: equations.nodes] = self._by_before
        weigh(index, self._state, by_state)
        solved = (step.length, self._before, self._table, self._state)
        adjoint = Adjoint(*solved, by_state, self._by_residual, by_nodes, by_table, self._by_before)

        # The whole weight of the nodes, also through the values, gives that of the residuals.
        by_nodes[:] = by_state[: equations.nodes]
        if index in self._with_flows:
            self._by_residual.fill(0.0)
            equations.pull_back(step, adjoint._replace(by_table=self._discarded))
        if len(step.stress.fixed.cells):
            by_nodes[step.stress.fixed.cells] = 0.0
            self._by_before[step.stress.fixed.cells] = 0.0
        np.negative(self._solve_transposed(index, factors, by_nodes), out=self._by_residual)

        # Both together give those of the table and of the step before.
        by_nodes[:] = by_state[: equations.nodes]
        self._by_before.fill(0.0)
        equations.pull_back(step, adjoint)
        if len(step.stress.given.cells):
            step.levels.pull_back(by_nodes, by_table)
        if index in self._with_flows:
            by_state[equations.nodes :] = 0.0

    def _solve_transposed(self, index: int, factors: Factors, rhs: Floats) -> Floats:
        steps = self._equations.steps
        going = nonzero_lanes(rhs)
        if self._systems.exact:
            solution = factors.solve(rhs, True)
        else:
            goal = Goal(going, 0.0, self._adjoint_tolerance, self._peak)
            of_heads = index not in self._with_flows and index + 1 not in self._with_flows
            if self._systems.coarse and steps[index].length and of_heads:
                # Without a weight of its own, a step's solution is much like that of the step after it.
                same_cells = steps[index].stress.fixed is steps[min(index + 1, len(steps) - 1)].stress.fixed
                alike = going & same_cells & ~nonzero_lanes(rhs, less=self._by_before)
                goal = goal._replace(alike=alike, last=self._by_residual)
            keep = self._pull_backs > 0 and self._systems.matrices.holds(len(self._solved))
            system = System(steps[index], partial(self._evaluate, index), factors, transposed=True)
            solution = self._systems.solve_transposed(system, rhs, goal, keep)
        if np.count_nonzero(going) < LANES:  # as if the step had been skipped, even if a factor has failed
            solution[:, ~going] = 0.0
        return solution

    def _prepare_adjoint(self, index: int) -> Factors:
        """Put the nodes of a step into the state, and return the factors for its adjoint."""
        steps = self._equations.steps
        leader = self._leaders[index]
        if self._systems.exact:
            self._restore(index)
            balance = self._evaluate(index)
            factors = self._exact_factors(index)
            self._systems.renew(factors, steps[index], balance, factors.differ(balance.diagonal))
            return factors
        factors, is_new = self._factors, False
        if leader != self._solved[-1]:
            factors, is_new = self._shelf.get(leader, keep=self._pull_backs > 0)
        if is_new:
            factors.clear(self._sets)
            self._restore(leader)
            self._systems.renew(factors, steps[leader], self._evaluate(leader), ALL_LANES)
        if not is_new or leader != index:
            self._restore(index)
        return factors

    def _exact_factors(self, index: int) -> Factors:
        """Return those of all the steps that have the same Jacobian as long as no boundary switches."""
        step = self._equations.steps[index]
        factors, is_new = self._shelf.get((step.stress.fixed, step.length))
        if is_new:
            factors.clear(self._sets)
        return factors

    def _choose_leaders(self, solved: list[int]) -> dict[int, int]:
        steps = self._equations.steps
        stride = self._kept.stride
        leaders = {}
        leader = max(solved, default=0)
        for index in reversed(solved):
            in_block = stride == 1 or leader // stride == index // stride
            if not (in_block and leader - index < _SHARING and serves(steps[leader], steps[index])):
                leader = index
            leaders[index] = leader
        return leaders

    def _solve(self, index: int, factors: Factors) -> None:
        """The state comes with the nodes of the step before, if this one is transient."""
        step = self._equations.steps[index]
        if step.length:
            self._before[:] = self._nodes
        self._guesses.guess(index, self._nodes)
        if len(step.stress.given.cells):
            self._nodes[step.stress.given.cells] = 0.0
            step.levels.add(self._table, self._nodes)
        if self._systems.exact:
            factors = self._exact_factors(index)
        self._evaluated = index if self._newton.solve(step, self._balance(index), factors) else -1
        self._guesses.note(index, self._before, self._nodes)

    def _solve_again(self, first: int, stop: int) -> None:
        """Solve the steps between two that were kept."""
        factors, _ = self._shelf.get(None)
        factors.clear(self._sets)
        self._guesses.forget()
        self._recall(first - 1, self._nodes)
        for index in self._solved:
            if first <= index < stop:
                self._solve(index, factors)
                self._kept.keep(index, self._nodes)

    def _learn(self, index: int, state: Floats) -> None:
        self._guesses.learn(index, self._before[:, 0], state[: self._equations.nodes, 0])

    def _recall(self, index: int, nodes: Floats) -> None:
        if index < 0:
            nodes[:] = self._guesses.start
        else:
            self._kept.recall(index, nodes)

    def _restore(self, index: int) -> None:
        """Put the nodes of a step and of the one before into the arrays. An only step is there already."""
        if len(self._solved) > 1:
            self._recall(index, self._nodes)
            self._recall(index - 1, self._before)
            self._evaluated = -1

    def _balance(self, index: int) -> Balance:
        length = self._equations.steps[index].length
        return Balance(length, self._before, self._table, self._state, *self._system)

    def _evaluate(self, index: int) -> Balance:
        """Return the balance of a step whose nodes are in the state."""
        balance = self._balance(index)
        if self._evaluated != index:
            self._equations.evaluate(self._equations.steps[index], balance)
            self._evaluated = index
        return balance
