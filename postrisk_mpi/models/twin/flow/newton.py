"""One time step: Newton's method for the nodes, and the transposed equations for the adjoint.

Without convertible cells and streams the equations are linear between the points at which boundaries switch,
so a solution is exact once its residuals vanish. Otherwise an old Jacobian serves until the heads change
much or converge slowly. No convertible cell loses most of its water in one iteration, and if the iterations
go on, a head that swings to and fro takes shorter steps.

Every decision is made for each lane alone, and a lane that has converged is left as it is.
"""

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.twin.flow.balance import Balance
from postrisk_mpi.models.twin.flow.equations import Equations, Step
from postrisk_mpi.models.twin.flow.factors import Factors, largest_ratio, transposed_residual
from postrisk_mpi.models.twin.lanes import LANES, vectors, zeros
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, magnitude, smaller

TOLERANCE = 1e-6  # of heads, as a share of the usual thickness of a cell
_LOOSEST = 100.0  # times that is allowed in a transient step, ...
_OF_CLOSURE = 1 / 30  # ... but only up to this share of the model's own closure
_ADJOINT = 100.0  # times the tolerance is the relative one of the adjoint, which only steers the sampler
_MOST_ITERATIONS = 80
_REFINEMENTS = 3
_UNDAMPED = 8  # iterations
_SLOW = 0.25  # the ratio of two successive changes above which an old Jacobian is replaced
_LARGE = 0.1  # a change, as a share of the usual thickness, after which it is replaced too
_KEPT = 0.2  # the share of its saturated thickness that a cell keeps in an iteration ...
_THIN = 1e-3  # ... unless its saturation is below this
_ALL = np.ones(LANES, bool)


class Newton:
    def __init__(self, equations: Equations, tolerance: float) -> None:
        self.equations, cells = equations, equations.network.cells
        thickness = np.maximum(cells.top - cells.bottom, 1e-30)
        self._scale = float(np.median(thickness[cells.active]))
        loose = np.clip(_OF_CLOSURE * equations.network.closure / self._scale / TOLERANCE, 1.0, _LOOSEST)
        self._steady, self._transient = tolerance, tolerance * float(loose)
        self._cells = np.column_stack([cells.bottom, thickness * equations.convertible])
        self._last, self._damping, self._left = (zeros(equations.nodes) for _ in range(3))

    def solve(self, step: Step, before: Floats, balance: Balance, factors: Factors) -> bool:
        """Start from the state's nodes. Returns whether the rest of `balance` belongs to the solution."""
        equations, going, previous = self.equations, _ALL, np.zeros(LANES)
        tolerance, renewed = self._transient if step.length else self._steady, ~_ALL
        if not factors.serve(step):
            factors.step, renewed = step, _ALL
        for iteration in range(_MOST_ITERATIONS):
            equations.evaluate(step, before, balance)
            if equations.piecewise_linear and iteration:
                left = largest_ratio(balance.residual, None, balance.diagonal)
                going = going & (left > 1e-4 * self._steady * self._scale)
                if iteration >= _REFINEMENTS:  # with the same boundaries on, only rounding is left
                    going &= factors.differ(balance)
                if not going.any():
                    return True
            if equations.piecewise_linear and renewed is not _ALL:
                renewed = going & factors.differ(balance)
            factors.renew(balance, renewed)
            change, size = self._approximate(step, balance, factors, balance.residual, False), np.empty(LANES)
            arrays = change, balance.state, self._last, self._damping
            _update(
                self._cells, equations.trickles, self._scale, iteration, going.astype(float), size, *arrays
            )
            if equations.piecewise_linear:
                renewed = ~_ALL
                continue
            ratio = np.where(size < previous, size / (previous + 1e-300), 1.0)
            going = going & (size * np.minimum(2.0 * ratio, 1.0) > tolerance)
            if not going.any():
                break
            renewed, previous = going & (((ratio > _SLOW) & (iteration > 0)) | (size > _LARGE)), size
        return False

    def solve_transposed(self, step: Step, rhs: Floats, balance: Balance, factors: Factors) -> Floats:
        """With the Jacobian in `balance`, of which the factors may hold an approximation."""
        if factors.step is not step and not factors.serve(step):
            factors.renew(balance, _ALL)
            factors.step = step
        elif self.equations.piecewise_linear:
            factors.renew(balance, factors.differ(balance))
        elif rhs.any():
            return self._refined(step, rhs, balance, factors)
        return factors.solve(rhs, transposed=True) if rhs.any() else np.zeros_like(rhs)

    def _refined(self, step: Step, rhs: Floats, balance: Balance, factors: Factors) -> Floats:
        """Correct an approximate solution until it is close. A lane that converges slowly is solved anew."""
        solution, going, previous = self._approximate(step, balance, factors, rhs, True), _ALL, None
        tolerance = _ADJOINT * (self._transient if step.length else self._steady)
        while going.any():
            transposed_residual(self.equations.edges, rhs, solution, self._left, *balance[3:])
            size, whole = np.empty(LANES), np.empty(LANES)
            correction = self._approximate(step, balance, factors, self._left, True)
            _correct(going.astype(float), correction, solution, size, whole)
            ratio = size / ((whole if previous is None else previous) + 1e-300)
            going = going & (size > 1e-12 * whole)
            if (slow := going & ~(ratio <= _SLOW)).any():
                factors.renew(balance, slow)
                solution[:, slow] = factors.solve(rhs, transposed=True)[:, slow]
            going, previous = going & ~slow & (2.0 * size * ratio > tolerance * whole), size
        return solution

    def _approximate(
        self, step: Step, balance: Balance, factors: Factors, rhs: Floats, transposed: bool
    ) -> Floats:
        if step.length or self.equations.piecewise_linear:
            return factors.solve(rhs, transposed)
        return factors.solve_scaled(balance, rhs, transposed)


@kernel()
def _update(
    cells: Floats,
    trickles: Floats,
    scale: float,
    iteration: int,
    lanes: Floats,
    size: Floats,
    *arrays: Floats,
) -> None:
    """Take Newton's step in the chosen lanes. `size` gets its largest part, relative to the nodes' scales."""
    steps, nodes, last, damping = (
        vectors(arrays[0]),
        vectors(arrays[1]),
        vectors(arrays[2]),
        vectors(arrays[3]),
    )
    going, largest = vectors(lanes)[0], filled(nodes, 0.0)
    for node in range(len(cells) + len(trickles)):
        old, change = nodes[node], -steps[node]
        change = if_above(magnitude(change), 1e30, 0.0, if_above(magnitude(change), 0.0, change, 0.0))
        if node < len(cells):
            largest = larger(magnitude(change) * (1.0 / scale), largest)
        else:
            flow = magnitude(old) + 1e4 * trickles[node - len(cells)]
            largest = larger(0.01 * magnitude(change) / flow, largest)
        if iteration >= _UNDAMPED:
            share = damping[node] if iteration > _UNDAMPED else filled(nodes, 1.0)
            damping[node] = if_above(change * last[node], 0.0, smaller(1.4 * share, 1.0), 0.5 * share)
            change *= damping[node]
        if iteration >= _UNDAMPED - 1:
            last[node] = change
        new = old + change
        if node < len(cells) and cells[node, 1] > 0.0:
            bottom, thickness = cells[node, 0], cells[node, 1]
            wet = smaller(old - bottom, thickness)
            lowest = if_above(wet, _THIN * thickness, bottom + _KEPT * wet, old - thickness)
            highest = if_above(wet, 0.3 * thickness, 1e30, bottom + 3.0 * larger(wet, 0.0) + 0.1 * thickness)
            new = smaller(larger(new, lowest), highest)
        nodes[node] = if_above(going, 0.0, new, old)
    vectors(size)[0] = largest


@kernel()
def _correct(lanes: Floats, correction: Floats, solution: Floats, *sizes: Floats) -> None:
    """Add a correction in the chosen lanes. `sizes` gets its largest part, and that of the solution."""
    going, change, x = vectors(lanes)[0], vectors(correction), vectors(solution)
    size, whole = filled(x, 0.0), filled(x, 0.0)
    for node in range(len(solution)):
        size, whole = larger(magnitude(change[node]), size), larger(magnitude(x[node]), whole)
        x[node] += if_above(going, 0.0, change[node], 0.0)
    vectors(sizes[0])[0], vectors(sizes[1])[0] = size, whole
