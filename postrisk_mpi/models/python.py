"""A model made of a user's Python functions.

A result with a NaN, a `RunFailed` and a call that passes the time limit are failed runs.
"""

import math
import time
from typing import Any, Final

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import TIME_LIMIT, InputError, RunError
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.models.base import Description, Runs
from postrisk_mpi.models.blocks import REFERENCE, Blocks
from postrisk_mpi.models.children import undisturbed
from postrisk_mpi.models.deadline import Expired
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.python_gradient import PythonGradient
from postrisk_mpi.models.twin.base import NoTwin, Twin
from postrisk_mpi.models.user_function import REMEDY, Function, UserFunction

PROBE_SETS = REFERENCE

_BATCH_SECONDS = 0.2
_BATCH_NUMBERS = 1 << 22


class PythonModel:
    """`forward` returns `observations` numbers for a parameter set and `quantity` one; either may be None.

    Of those numbers only the ones at the places `used` are predictions, if that is given.
    With `vectorized`, they take and return a first axis that counts sets. `probe` must then hold PROBE_SETS
    typical parameter sets, the same on every rank, to find out how the functions can be called reproducibly.
    The two gradients are always called for one set at a time.
    """

    code: Final = "python"

    def __init__(
        self,
        forward: Function | None,
        quantity: Function | None,
        observations: int | None = None,
        *,
        used: Ints | None = None,
        grid: Grid | None = None,
        vectorized: bool = False,
        probe: Floats | None = None,
        time_limit: float | None = None,
        description: Description | None = None,
        forward_gradient: Function | None = None,
        quantity_gradient: Function | None = None,
    ) -> None:
        if vectorized and (probe is None or len(probe) != PROBE_SETS):
            raise ValueError(f"a vectorized model needs a probe of {PROBE_SETS} parameter sets")
        self.grid = grid
        self.description = description or Description()
        probe = probe if vectorized else None
        given = {
            "forward": forward,
            "quantity": quantity,
            "forward_gradient": forward_gradient if forward and observations else None,
            "quantity_gradient": quantity_gradient if quantity else None,
        }
        self._functions = {
            name: UserFunction(name, function, grid, time_limit)
            for name, function in given.items()
            if function
        }
        self._forward = forward and _Caller(self._functions["forward"], (observations,), probe, used)
        self._quantity = quantity and _Caller(self._functions["quantity"], (), probe)
        self._first_batch = REFERENCE if vectorized and (forward or quantity) else 1
        self._observations = observations or 0
        self._used = used

    @property
    def batch(self) -> int:
        """Follows the measured speed, so that a job can stop soon after it is asked to."""
        paces = [caller.pace for caller in (self._forward, self._quantity) if caller and caller.pace]
        return min(paces, default=self._first_batch)

    def forward(self, parameters: Floats) -> Runs:
        return self._forward(parameters) if self._forward else Runs(np.empty((len(parameters), 0)))

    def quantity(self, parameters: Floats, limit: float = math.inf) -> Runs:
        if not self._quantity:
            return Runs(np.full(len(parameters), np.nan), ("no quantity()",) * len(parameters))
        return self._quantity(parameters)

    def twin(self) -> Twin:
        needed = "forward_gradient" if self._observations else "quantity_gradient"
        if needed not in self._functions:
            raise NoTwin(f"the Python model has no {needed}()")
        of_forward = self._functions.get("forward_gradient")
        of_quantity = self._functions.get("quantity_gradient")
        return PythonGradient(self, of_forward, of_quantity, self._observations, self._used)

    def close(self) -> None:
        for function in self._functions.values():
            function.close()


class _Caller:
    """Turns a function's results into `Runs`. `shape` is that of one set's result; a None in it is learnt."""

    def __init__(
        self,
        function: UserFunction,
        shape: tuple[int | None, ...],
        probe: Floats | None,
        used: Ints | None = None,
    ) -> None:
        self.function = function
        self.shape = shape
        self.probe = probe  # None unless the function is vectorized
        self.used = used
        self.pace = 0  # the sets that fit in a batch; 0 until measured
        self.blocks: Blocks | None = None
        self.causes: dict[bytes, str] = {}  # by parameter set, for the batch in hand

    def __call__(self, parameters: Floats) -> Runs:
        return undisturbed(lambda: self._runs(parameters))

    def _runs(self, parameters: Floats) -> Runs:
        if self.probe is not None and self.blocks is None:
            self.blocks = Blocks(self._many, self.probe)
        self.causes.clear()
        start = time.perf_counter()
        values = self.blocks(parameters) if self.blocks else self._each(parameters)
        fitting = _BATCH_SECONDS * len(parameters) / (time.perf_counter() - start + 1e-9)
        least = REFERENCE if self.blocks and self.blocks.position_free else 1
        self.pace = max(least, int(min(fitting, _BATCH_NUMBERS / parameters.shape[1])))
        if self.used is not None:
            values = np.ascontiguousarray(values[:, self.used])
        good = np.isfinite(values) if self.shape else ~np.isnan(values)
        if good.all():
            return Runs(values)
        failed = np.flatnonzero(~good.reshape(len(values), -1).all(axis=1))
        values[failed] = np.nan
        plain = f"{self.function.name}() returned NaN" + (" or infinity" if self.shape else "")
        return Runs(values, tuple(self.causes.get(parameters[row].tobytes(), plain) for row in failed))

    def _each(self, parameters: Floats) -> Floats:
        """Return the values from one call for each set."""
        results = []
        for row in parameters:
            try:
                results.append(self._checked(self.function.call(row), None))
            except RunFailed as failure:
                results.append(self._failed(row, str(failure.cause)))
            except Expired:
                results.append(self._failed(row, TIME_LIMIT))
        # The shape is still unknown if every run so far has failed.
        values = np.empty((len(parameters), *(1 if count is None else count for count in self.shape)))
        for index, result in enumerate(results):
            values[index] = result
        return values

    def _many(self, block: Floats) -> Floats:
        """Return the values from one call for the block.

        A RunFailed does not say which set it is about, so each is then tried in a block of its copies.
        """
        try:
            return self._checked(self.function.call(block), len(block))
        except Expired:
            raise RunError(f"{self.function.too_late} on {len(block)} sets. {REMEDY}") from None
        except RunFailed as failure:
            if (block == block[0]).all():
                shape = (len(block), *(count or 1 for count in self.shape))
                return np.full(shape, self._failed(block[0], failure.cause))
        rows = [self._many(block[[index] * len(block)])[index] for index in range(len(block))]
        return np.array(np.broadcast_arrays(*rows))

    def _failed(self, row: Floats, cause: str) -> Floats:
        self.causes[row.tobytes()] = cause
        return np.array(np.nan)

    def _checked(self, result: Any, sets: int | None) -> Floats:
        """Return a result as an array of the right shape. `sets` is None if the call was for a single one."""
        try:
            values = np.ma.filled(result.astype(float), np.nan) if np.ma.isMA(result) else np.asarray(result)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "fiub":
            raise InputError(f"{self.function} returned {repr(result)[:60]}. It must return real numbers.")
        values = values.astype(np.float64)  # a copy: the function may reuse its array
        lead = () if sets is None else (sets,)
        if values.shape == (*lead, *self.shape):
            return values
        if not values.ndim and sets is None and np.isnan(values):
            return values
        if self.shape == (None,) and values.shape[: len(lead)] == lead and values.ndim <= len(lead) + 1:
            self.shape = values.shape[len(lead) :] or (1,)
        if values.shape == (*lead, *self.shape) or (
            self.shape in ((), (1,)) and values.shape in (lead, (*lead, 1))
        ):
            return values.reshape(*lead, -1) if self.shape else values.reshape(lead)
        wanted = "one number for each row of the data table" if self.shape else "one number"
        if sets is None:
            how = "If it works on many parameter sets at once, set vectorized = true."
        else:
            how = "With vectorized = true the first axis counts parameter sets, going in and coming out."
        raise InputError(
            f"{self.function} returned an array of shape {values.shape}, but it must be "
            f"{(*lead, *self.shape)}: {wanted}{'' if sets is None else ', for each set'}. {how}"
        )
