"""The linear systems of Newton's method and of the adjoint, by the method that suits the network.

A small or flat network is factorised whole. With several layers the factor grows much faster than the cells.
Then only a coarse level is factorised, and a smoother mends the rest. Either way the factors may be those of
an earlier Jacobian, and iterations make up for that. A lane in which they fail gets new factors.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.models.twin.flow.balance import Balance
from postrisk_mpi.models.twin.flow.coarse import CoarseLevel
from postrisk_mpi.models.twin.flow.equations import Equations, TimeStep
from postrisk_mpi.models.twin.flow.factors import Factors
from postrisk_mpi.models.twin.flow.kept import Shelf
from postrisk_mpi.models.twin.flow.krylov import Goal, Krylov
from postrisk_mpi.models.twin.flow.matrix import Matrix, Pattern
from postrisk_mpi.models.twin.lanes import ALL_LANES, any_lane, nonzero_lanes
from postrisk_mpi.numerics.sparse.solver import Solver

# A network is factorised whole if the factor has no more than so many entries for each node. Piecewise linear
# equations may have more, as one solve with their factor is exact.
DIRECT_ENTRIES = 30
DIRECT_LINEAR_ENTRIES = 70
_DIRECT_EDGES = 250_000  # a larger network is not even ordered
_RESCUED_EDGES = 500_000  # up to this size, a system on which the iterations fail is factorised whole

_OLD_WHOLE_ITERATIONS = 5  # the most, before a lane gets new factors
OLD_COARSE_ITERATIONS = 15
NEW_COARSE_ITERATIONS = 60
_FORCING = 0.05  # the relative error of a Newton step


class System(NamedTuple):
    """The Jacobian of a time step, or its transpose, with factors that are close to it."""

    step: TimeStep
    balance: Callable[[], Balance]  # returns the Jacobian, which it may first have to evaluate
    factors: Factors
    transposed: bool


class Systems:
    """`typical` has a Jacobian in its first lane, from which the coarse level is chosen.

    If they are `exact`, the caller keeps the factors up to date, and needs nothing but them.
    """

    def __init__(self, equations: Equations, typical: Balance) -> None:
        self._equations = equations
        self._whole = self._solver = Solver(equations.nodes, *equations.edges)
        self._flows = equations.cells + np.flatnonzero(equations.flow_scales)  # the nodes that are no heads
        self.coarse = None
        most = DIRECT_LINEAR_ENTRIES if equations.piecewise_linear else DIRECT_ENTRIES
        if self._whole.connections > _DIRECT_EDGES or self._whole.entries > most * equations.nodes:
            self.coarse = CoarseLevel(equations, typical)
            self._solver = Solver(self.coarse.nodes, *self.coarse.edges)
        self.exact = equations.piecewise_linear and not self.coarse
        self.matrices = Shelf(lambda: Matrix(self._pattern))  # transposed Jacobians, by time step

    def new_factors(self) -> Factors:
        return Factors(self._solver, self._equations.symmetric)

    def renew(self, factors: Factors, step: TimeStep, balance: Balance, lanes: Bools) -> None:
        """Factorise the Jacobian of `balance` in these lanes."""
        if any_lane(lanes):
            coarse = self.coarse
            factors.renew(coarse.jacobian(step.stress.fixed, balance) if coarse else balance.jacobian, lanes)

    def newton_step(
        self, factors: Factors, step: TimeStep, balance: Balance, going: Bools, tolerance: float
    ) -> Floats:
        """Return about J^-1 times the residuals. No head needs to be closer than the tolerance."""
        if not self.coarse:
            return factors.solve(
                balance.residual, False, None if step.length or self.exact else balance.diagonal
            )
        matrix, _ = self.matrices.get(None, keep=False)
        matrix.load(balance, transposed=False)
        system = System(step, lambda: balance, factors, transposed=False)
        return self._solve(system, matrix, balance.residual, Goal(going, tolerance, _FORCING))

    def solve_transposed(self, system: System, rhs: Floats, goal: Goal, keep: bool) -> Floats:
        """Return x with J^T x = rhs. `keep` asks that the matrices of other steps stay on their shelf."""
        matrix, is_new = self.matrices.get(system.step, keep)
        if is_new:
            matrix.load(system.balance(), transposed=True)
        if len(self._flows):
            goal = goal._replace(driven=nonzero_lanes(rhs[self._flows]))
        return self._solve(system, matrix, rhs, goal)

    def _solve(self, system: System, matrix: Matrix, rhs: Floats, goal: Goal) -> Floats:
        """Return the solution, which the next call may overwrite."""
        most = OLD_COARSE_ITERATIONS if self.coarse else _OLD_WHOLE_ITERATIONS
        invert = partial(self._invert, system, matrix)
        solution, failed = self._krylov.conjugate_gradients(matrix, invert, rhs, goal, most)
        if self.coarse and any_lane(failed):
            renewed = failed
            if system.transposed:  # other steps share its factors, and later pull-backs must find the same
                system = system._replace(factors=self._spare_factors)
                renewed = ALL_LANES
            self.renew(system.factors, system.step, system.balance(), renewed)
            invert = partial(self._invert, system, matrix)
            goal = goal._replace(going=failed)
            again, failed = self._krylov.bicgstab(matrix, invert, rhs, goal, NEW_COARSE_ITERATIONS)
            solution[:, goal.going] = again[:, goal.going]
        if any_lane(failed) and self._whole.connections <= _RESCUED_EDGES:
            chosen = np.flatnonzero(failed)
            for lanes in np.array_split(chosen, math.ceil(len(chosen) / self._whole.batch)):
                factor = self._whole.factor(*(part[:, lanes] for part in system.balance().jacobian))
                solution[:, lanes] = factor.solve(rhs[:, lanes], system.transposed)
        return solution

    def _invert(self, system: System, matrix: Matrix, residual: Floats, change: Floats) -> None:
        """Set the change that about removes a residual."""
        step = system.step
        if self.coarse:
            sums = self.coarse.restrict(step.stress.fixed, residual)
            self.coarse.prolong(step.stress.fixed, system.factors.solve(sums, system.transposed), change)
            matrix.smooth(residual, change)
        else:
            diagonal = None if step.length else system.balance().diagonal
            change[:] = system.factors.solve(residual, system.transposed, diagonal)

    @cached_property
    def _spare_factors(self) -> Factors:
        return self.new_factors()

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self._equations.nodes, self._equations.edges)

    @cached_property
    def _krylov(self) -> Krylov:
        heads = np.ones(self._equations.nodes)
        heads[self._flows] = 0.0
        return Krylov(heads)
