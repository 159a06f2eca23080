"""One time step: Newton's method for the nodes.

If no cell is convertible and all packages are `linear`, the equations are linear between the points at which
boundaries switch, so a direct solution is exact once its residuals vanish. Otherwise old factors serve until
the heads change much or converge slowly. No convertible cell at the base or at a well loses most of its water
in one iteration, and if the iterations go on, a head that swings to and fro takes shorter steps.

Every decision is made for each lane alone, and a lane that has converged is left as it is.
"""

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.models.twin.flow.balance import Balance
from postrisk_mpi.models.twin.flow.equations import Equations, TimeStep
from postrisk_mpi.models.twin.flow.factors import Factors, largest_ratio, serves
from postrisk_mpi.models.twin.flow.systems import Systems
from postrisk_mpi.models.twin.lanes import ALL_LANES, LANES, NO_LANES, any_lane, vectors, zeros
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import filled, if_above, larger, magnitude, smaller

TOLERANCE = 1e-6  # of heads, as a share of the usual thickness of a cell
_LOOSEST = 100.0  # times that is allowed in a transient step, ...
_OF_CLOSURE = 1 / 30  # ... but only up to this share of the model's own closure
_MOST_ITERATIONS = 80
_REFINEMENTS = 3
_UNDAMPED = 8  # iterations
_SLOW = 0.25  # the ratio of two successive changes above which an old Jacobian is replaced
_LARGE = 0.1  # a change, as a share of the usual thickness, after which it is replaced too
_KEPT = 0.2  # the share of its saturated thickness that a cell keeps in an iteration ...
_THIN = 1e-3  # ... unless its saturation is below this
_FLOW_SCALE, _BOTTOM, _THICKNESS, _AT_BASE = range(4)  # the columns of `limits`


class Newton:
    """`tolerance` is that of the heads in a steady step, as a share of the usual thickness of a cell."""

    def __init__(self, equations: Equations, systems: Systems, tolerance: float) -> None:
        cells = equations.network.cells
        head_scale = cells.usual_thickness
        looser = np.clip(_OF_CLOSURE * equations.network.closure / head_scale / TOLERANCE, 1.0, _LOOSEST)
        self._equations = equations
        self._systems = systems
        self._steady_tolerance = tolerance
        self._transient_tolerance = tolerance * float(looser)
        self._head_scale = head_scale
        self._limits = np.zeros((equations.nodes, 4))  # a thickness marks a convertible cell
        self._limits[equations.cells :, _FLOW_SCALE] = equations.flow_scales
        self._limits[: equations.cells, _BOTTOM] = cells.bottom
        self._limits[: equations.cells, _THICKNESS] = np.where(equations.convertible, cells.thickness, 0.0)
        self._limits[: equations.cells, _AT_BASE] = equations.at_base
        self._last_change = zeros(equations.nodes)
        self._damping = zeros(equations.nodes)  # the share of its change that a node takes

    def solve(self, step: TimeStep, balance: Balance, factors: Factors) -> bool:
        """Improve the state's nodes in place. Return whether the rest of `balance` belongs to the result."""
        if self._systems.exact:
            return self._solve_piecewise_linear(step, balance, factors)
        stale = NO_LANES  # the lanes that take a new Jacobian
        if not serves(factors.step, step):
            factors.step = step
            stale = ALL_LANES
        tolerance = self._tolerance(step)
        going = ALL_LANES
        previous = np.zeros(LANES)
        for iteration in range(_MOST_ITERATIONS):
            self._equations.evaluate(step, balance)
            self._systems.renew(factors, step, balance, stale)
            size = self._iterate(step, balance, factors, iteration, going)
            ratio = np.where(size < previous, size / (previous + 1e-300), 1.0)
            going = going & (size * np.minimum(2.0 * ratio, 1.0) > tolerance)
            if not any_lane(going):
                break
            stale = going & (((ratio > _SLOW) & (iteration > 0)) | (size > _LARGE))
            previous = size
        return False

    def _tolerance(self, step: TimeStep) -> float:
        return self._transient_tolerance if step.length else self._steady_tolerance

    def _solve_piecewise_linear(self, step: TimeStep, balance: Balance, factors: Factors) -> bool:
        """Like `solve`. Each iteration is exact for the boundaries that are switched on at its start."""
        going = ALL_LANES
        for iteration in range(_MOST_ITERATIONS):
            self._equations.evaluate(step, balance)
            if iteration:
                error = largest_ratio(balance.residual, None, balance.diagonal)
                going = going & (error > 1e-4 * self._steady_tolerance * self._head_scale)
                if iteration >= _REFINEMENTS:  # with the same boundaries on, only rounding is left
                    going &= factors.differ(balance.diagonal)
                if not any_lane(going):
                    return True
            self._systems.renew(factors, step, balance, going & factors.differ(balance.diagonal))
            self._iterate(step, balance, factors, iteration, going)
        return False

    def _iterate(
        self, step: TimeStep, balance: Balance, factors: Factors, iteration: int, going: Bools
    ) -> Floats:
        """Move the nodes of the lanes that are going. Return each lane's largest relative change."""
        tolerance = self._tolerance(step) * self._head_scale
        excess = self._systems.newton_step(factors, step, balance, going, tolerance)
        size = np.empty(LANES)
        arrays = (excess, balance.state, self._last_change, self._damping)
        _update(self._limits, self._head_scale, iteration, going.astype(float), size, *arrays)
        return size


@kernel()
def _update(
    limits: Floats, head_scale: float, iteration: int, lanes: Floats, size: Floats, *arrays: Floats
) -> None:
    """Take the excess off the nodes of the chosen lanes. `size` gets its largest part, by their scales."""
    excess, nodes, last_change, damping = vectors(arrays)
    going = vectors(lanes)[0]
    per_head_scale = 1.0 / head_scale
    largest = filled(nodes, 0.0)
    for node in range(len(limits)):
        old = nodes[node]
        change = -excess[node]  # the next line makes it 0 if it is huge or NaN
        change = if_above(magnitude(change), 1e30, 0.0, if_above(magnitude(change), 0.0, change, 0.0))
        flow_scale = limits[node, _FLOW_SCALE]
        if flow_scale == 0.0:
            largest = larger(magnitude(change) * per_head_scale, largest)
        else:
            largest = larger(0.01 * magnitude(change) / (magnitude(old) + flow_scale), largest)
        if iteration >= _UNDAMPED:
            share = damping[node] if iteration > _UNDAMPED else filled(nodes, 1.0)
            damping[node] = if_above(change * last_change[node], 0.0, smaller(1.4 * share, 1.0), 0.5 * share)
            change *= damping[node]
        if iteration >= _UNDAMPED - 1:
            last_change[node] = change
        new = old + change
        thickness = limits[node, _THICKNESS]
        if thickness > 0.0:
            bottom = limits[node, _BOTTOM]
            wet = smaller(old - bottom, thickness)
            highest = if_above(wet, 0.3 * thickness, 1e30, bottom + 3.0 * larger(wet, 0.0) + 0.1 * thickness)
            new = smaller(new, highest)
            if limits[node, _AT_BASE]:
                deepest = old - larger(-2.0 * wet, thickness)
                new = larger(new, if_above(wet, _THIN * thickness, bottom + _KEPT * wet, deepest))
        nodes[node] = if_above(going, 0.0, new, old)
    vectors(size)[0] = largest
