"""All time steps forwards, and then backwards for the adjoint.

Only the steps that are needed are solved: those that are asked for, and those on which they depend through
storage. The way back needs each step's nodes. If they would take too much memory, only some are kept, and the
others are solved again from those.
"""

import math
from collections.abc import Callable, Collection, Iterable

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.twin.flow.balance import Adjoint, Balance
from postrisk_mpi.models.twin.flow.equations import Equations
from postrisk_mpi.models.twin.flow.factors import Factors
from postrisk_mpi.models.twin.flow.newton import Newton
from postrisk_mpi.models.twin.lanes import LANES, zeros
from postrisk_mpi.numerics.sparse.solver import Solver

KEPT_BYTES = 2**28  # for the nodes of all time steps

Weigh = Callable[[int, Floats, Floats], None]  # given a step and its state, adds to the state's weights


class TimeStepper:
    """Solves a batch through time. `table` is (rows, lanes), and its owner fills it before each run."""

    def __init__(self, equations: Equations, table: Floats, tolerance: float) -> None:
        nodes = equations.nodes
        edges = equations.edges.shape[1]
        solver = Solver(nodes, *equations.edges)
        self._equations = equations
        self._newton = Newton(equations, tolerance)
        self._factors = Factors(solver, nodes, edges, equations.symmetric)
        self._factors_back = Factors(solver, nodes, edges, equations.symmetric)
        self._start, self._guess = _first_nodes(equations)

        self._table = table
        self._state = zeros(equations.size)
        self._nodes = self._state[:nodes]
        self._system = (zeros(nodes), zeros(nodes), zeros(edges), zeros(edges))  # the end of a `Balance`
        self._by_state = zeros(equations.size)
        self._by_residual = zeros(nodes)
        self._by_nodes = zeros(nodes)
        self._by_before = zeros(nodes)
        self._discarded = zeros(len(table))

        count = len(equations.steps)
        self._stride = 1 if count * nodes * LANES * 8 <= KEPT_BYTES else math.isqrt(count) + 1
        self._kept = zeros(count // self._stride, nodes)  # the last step of each block of `_stride` steps
        self._between = zeros(self._stride - 1, nodes)  # the other steps of one block
        self._solved: list[int] = []
        self._with_flows: Collection[int] = ()
        self._evaluated = -1  # the step whose values and Jacobian are in the arrays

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
        self._solved = steps
        self._with_flows = with_flows
        self._factors.clear(sets)
        self._factors_back.clear(sets)
        last = -1
        for index in steps:
            if last >= 0 and every_step[index].repeats(every_step[last]):
                self._evaluated = index if self._evaluated == last else -1
                self._slot(index)[:] = self._nodes
            else:
                self._solve(index, self._factors)
            if index in with_flows and self._evaluated != index:
                self._evaluate(index, self._balance(index))
            read(index, self._state)
            last = index

    def pull_back(self, weigh: Weigh, by_table: Floats) -> None:
        """Go back through the steps of the last run, and add to `by_table`."""
        factors = self._factors
        if len(self._solved) > 1 or not self._equations.piecewise_linear:
            factors = self._factors_back  # a second call must find the same factors as the first
            factors.take(self._factors)
        self._by_before.fill(0.0)
        block = -1
        for index in reversed(self._solved):
            if self._stride > 1 and index // self._stride != block:
                block = index // self._stride
                self._solve_again(block, factors)
            self._pull_back_step(index, weigh, factors, by_table)

    def _pull_back_step(self, index: int, weigh: Weigh, factors: Factors, by_table: Floats) -> None:
        """`_by_before` comes with the weights that later steps give this one, and leaves with its own."""
        equations = self._equations
        step = equations.steps[index]
        balance = self._balance(index)
        if self._evaluated != index:
            self._nodes[:] = self._slot(index)
            self._evaluate(index, balance)
        by_state = self._by_state
        by_nodes = self._by_nodes
        by_state[: equations.nodes] = self._by_before
        by_state[equations.nodes :] = 0.0
        weigh(index, self._state, by_state)
        solved = (step.length, balance.before, self._table, self._state)
        adjoint = Adjoint(*solved, by_state, self._by_residual, by_nodes, by_table, self._by_before)

        # The whole weight of the nodes, also through the values, gives that of the residuals.
        by_nodes[:] = by_state[: equations.nodes]
        if index in self._with_flows:
            self._by_residual.fill(0.0)
            equations.pull_back(step, adjoint._replace(by_table=self._discarded))
        if len(step.stress.fixed.cells):
            by_nodes[step.stress.fixed.cells] = 0.0
        np.negative(self._newton.solve_transposed(step, by_nodes, balance, factors), out=self._by_residual)

        # Both together give those of the table and of the step before.
        by_nodes[:] = by_state[: equations.nodes]
        self._by_before.fill(0.0)
        equations.pull_back(step, adjoint)
        if len(step.stress.given.cells):
            step.levels.pull_back(by_nodes, by_table)

    def _balance(self, index: int) -> Balance:
        length = self._equations.steps[index].length
        return Balance(length, self._slot(index - 1), self._table, self._state, *self._system)

    def _slot(self, index: int) -> Floats:
        """Return the array for the nodes at the end of a step."""
        block, place = divmod(index, self._stride)
        if index < 0:
            return self._start
        return self._kept[block] if place == self._stride - 1 else self._between[place]

    def _solve(self, index: int, factors: Factors) -> None:
        step = self._equations.steps[index]
        balance = self._balance(index)
        self._nodes[:] = balance.before if step.length else self._guess
        if len(step.stress.given.cells):
            self._nodes[step.stress.given.cells] = 0.0
            step.levels.add(self._table, self._nodes)
        self._evaluated = index if self._newton.solve(step, balance, factors) else -1
        self._slot(index)[:] = self._nodes

    def _solve_again(self, block: int, factors: Factors) -> None:
        """Solve the steps between two that were kept."""
        for index in self._solved:
            if block * self._stride <= index < (block + 1) * self._stride - 1:
                self._solve(index, factors)
        self._evaluated = -1

    def _evaluate(self, index: int, balance: Balance) -> None:
        self._equations.evaluate(self._equations.steps[index], balance)
        self._evaluated = index


def _first_nodes(equations: Equations) -> tuple[Floats, Floats]:
    """Return the initial nodes, and the guess for a steady step, in which no cell is nearly dry."""
    cells = equations.network.cells
    heads = np.where(np.abs(cells.start) < 1e20, cells.start, cells.bottom) * cells.active
    wet = np.maximum(heads, cells.bottom + 0.3 * (cells.top - cells.bottom))
    start = zeros(equations.nodes)
    start[:] = np.append(heads, equations.package_start)[:, None]
    guess = zeros(equations.nodes)
    guess[:] = np.append(np.where(equations.convertible, wet, heads), equations.package_start)[:, None]
    return start, guess
