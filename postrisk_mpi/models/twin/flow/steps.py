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


class Steps:
    def __init__(self, equations: Equations, table: Floats, tolerance: float) -> None:
        self.equations, self.newton = equations, Newton(equations, tolerance)
        nodes, edges = equations.nodes, equations.edges.shape[1]
        solver = Solver(nodes, *equations.edges)
        self._factors, self._factors_back = (Factors(solver, nodes, edges, equations.symmetric) for _ in "12")
        self._balance = Balance(table, *map(zeros, (equations.size, nodes, nodes, edges, edges)))
        self._nodes, self._by_state = self._balance.state[:nodes], zeros(equations.size)
        self._by_residual, self._by_nodes, self._by_before = zeros(nodes), zeros(nodes), zeros(nodes)
        self._unused = zeros(len(table)), zeros(nodes)
        self._start, self._guess = _first_nodes(equations)
        count = len(equations.steps)
        self._stride = 1 if count * nodes * LANES * 8 <= KEPT_BYTES else math.isqrt(count) + 1
        self._kept, self._between = zeros(count // self._stride, nodes), zeros(self._stride - 1, nodes)
        self._solved: list[int] = []
        self._evaluated = -1  # the step whose flows and Jacobian are in the balance

    def needed(self, wanted: Iterable[int]) -> list[int]:
        """These steps, and those that must be solved before them."""
        steps, chosen = self.equations.steps, set(wanted)
        for index in range(len(steps) - 1, 0, -1):
            if index in chosen and steps[index].length:
                chosen.add(index - 1)
        return sorted(chosen)

    def run(
        self, sets: int, steps: list[int], with_flows: Collection[int], read: Callable[[int, Floats], None]
    ) -> None:
        """Solve the `needed` steps, and let each state be read. Only some have their flows."""
        self._solved, last = steps, -1
        self._factors.clear(sets)
        self._factors_back.clear(sets)
        for index in steps:
            if last >= 0 and self.equations.steps[index].repeats(self.equations.steps[last]):
                self._evaluated = index if self._evaluated == last else -1
                self._slot(index)[:] = self._nodes
            else:
                self._solve(index, self._factors)
            if index in with_flows:
                self._evaluate(index)
            read(index, self._balance.state)
            last = index

    def pull_back(self, weigh: Callable[[int, Floats, Floats], bool], by_table: Floats) -> None:
        """`weigh(step, state, by_state)` adds a step's weights, and tells whether any flow has one."""
        equations, balance, factors = self.equations, self._balance, self._factors
        by_state, by_nodes, by_before = self._by_state, self._by_nodes, self._by_before
        adjoint = Adjoint(balance.table, balance.state, by_state, self._by_residual, by_nodes, by_table)
        # A second call must find the same factors.
        if len(self._solved) > 1 or not equations.piecewise_linear:
            factors = self._factors_back
            factors.take(self._factors)
        by_before.fill(0.0)
        block = -1
        for index in reversed(self._solved):
            step = equations.steps[index]
            if self._stride > 1 and index // self._stride != block:
                block = index // self._stride
                self._solve_again(block, factors)
            before = self._slot(index - 1)
            if self._evaluated != index:
                self._nodes[:] = self._slot(index)
                self._evaluate(index)
            by_state[: equations.nodes], by_state[equations.nodes :] = by_before, 0.0
            of_flows = weigh(index, balance.state, by_state)
            by_nodes[:] = by_state[: equations.nodes]
            if of_flows:
                self._by_residual.fill(0.0)
                equations.pull_back(step, before, self._unused[1], adjoint._replace(by_table=self._unused[0]))
            if len(step.stress.fixed.cells):
                by_nodes[step.stress.fixed.cells] = 0.0
            np.negative(self.newton.solve_transposed(step, by_nodes, balance, factors), out=self._by_residual)
            by_nodes[:] = by_state[: equations.nodes]
            by_before.fill(0.0)
            equations.pull_back(step, before, by_before, adjoint)
            if len(step.stress.given):
                step.levels.pull_back(by_nodes, by_table)

    def _slot(self, index: int) -> Floats:
        """Where the nodes at the end of a step are."""
        block, place = divmod(index, self._stride)
        if index < 0:
            return self._start
        return self._kept[block] if place == self._stride - 1 else self._between[place]

    def _solve(self, index: int, factors: Factors) -> None:
        step, before = self.equations.steps[index], self._slot(index - 1)
        self._nodes[:] = before if step.length else self._guess
        if len(step.stress.given):
            self._nodes[step.stress.given] = 0.0
            step.levels.add(self._balance.table, self._nodes)
        self._evaluated = index if self.newton.solve(step, before, self._balance, factors) else -1
        self._slot(index)[:] = self._nodes

    def _solve_again(self, block: int, factors: Factors) -> None:
        """The steps between two that were kept."""
        for index in self._solved:
            if block * self._stride <= index < (block + 1) * self._stride - 1:
                self._solve(index, factors)
        self._evaluated = -1

    def _evaluate(self, index: int) -> None:
        if self._evaluated != index:
            self.equations.evaluate(self.equations.steps[index], self._slot(index - 1), self._balance)
            self._evaluated = index


def _first_nodes(equations: Equations) -> tuple[Floats, Floats]:
    """The initial nodes, and the guess for a steady step, in which no cell is nearly dry."""
    cells, start, guess = equations.network.cells, zeros(equations.nodes), zeros(equations.nodes)
    heads = np.where(np.abs(cells.start) < 1e20, cells.start, cells.bottom) * cells.active
    wet = np.maximum(heads, cells.bottom + 0.3 * (cells.top - cells.bottom))
    start[: equations.cells] = heads[:, None]
    guess[: equations.cells] = np.where(equations.convertible, wet, heads)[:, None]
    start[equations.cells :] = guess[equations.cells :] = 1e4 * equations.trickles[:, None]
    return start, guess
