"""A model made of a user's Python functions.

A function gets a private copy of the parameters: the field in the grid's shape, the scalars, or the field and
then the scalars as two arguments. A result with a NaN, a `RunFailed` and a call that passes the time limit
are failed runs. Any other exception is taken for a mistake in the code, and ends the job with its file and
line.
"""

import contextlib
import inspect
import math
import sysconfig
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, Final

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import TIME_LIMIT, InputError, ModelCodeError, RunError
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.models.base import Description, Runs
from postrisk_mpi.models.blocks import REFERENCE, Blocks
from postrisk_mpi.models.children import undisturbed
from postrisk_mpi.models.deadline import Deadline, Expired
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.python_gradient import PythonGradient, flat_gradient
from postrisk_mpi.models.twin.base import NoTwin, Twin

Function = Callable[..., Any]
PROBE_SETS = REFERENCE

_BATCH_SECONDS = 0.2
_BATCH_NUMBERS = 1 << 22
_LIBRARY_PATHS = (
    str(Path(__file__).parent.parent),
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    "<",
)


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
        self._forward = forward and _Caller(
            "forward", forward, (observations,), grid, probe, time_limit, used
        )
        self._quantity = quantity and _Caller("quantity", quantity, (), grid, probe, time_limit)
        self._callers = [caller for caller in (self._forward, self._quantity) if caller]
        self._gradients = [
            function and owner and _Caller(name, function, (), grid, None, time_limit)
            for name, function, owner in (
                ("forward_gradient", forward_gradient, forward if observations else None),
                ("quantity_gradient", quantity_gradient, quantity),
            )
        ]
        self._observations, self._used = observations or 0, used

    @property
    def batch(self) -> int:
        """Follows the measured speed, so that a job can stop soon after it is asked to."""
        paces = [caller.pace for caller in self._callers]
        return min(filter(None, paces), default=REFERENCE if any(c.vectorized for c in self._callers) else 1)

    def forward(self, parameters: Floats) -> Runs:
        return self._forward(parameters) if self._forward else Runs(np.empty((len(parameters), 0)))

    def quantity(self, parameters: Floats, limit: float = math.inf) -> Runs:
        if not self._quantity:
            return Runs(np.full(len(parameters), np.nan), ("no quantity()",) * len(parameters))
        return self._quantity(parameters)

    def twin(self) -> Twin:
        of_forward, of_quantity = self._gradients
        if not (of_forward if self._observations else of_quantity):
            raise NoTwin(
                f"the Python model has no {'forward' if self._observations else 'quantity'}_gradient()"
            )

        def by_predictions(parameters: Floats, weights: Floats) -> Floats:
            assert of_forward
            every = np.zeros((len(weights), self._observations))
            every[:, slice(None) if self._used is None else self._used] = weights
            return of_forward.gradients(parameters, every)

        return PythonGradient(
            self, by_predictions if of_forward else None, of_quantity.gradients if of_quantity else None
        )

    def close(self) -> None:
        for caller in filter(None, [*self._callers, *self._gradients]):
            if caller.deadline:
                caller.deadline.close()


class _Caller:
    """One of the user's functions. `shape` is that of one set's result; a None in it is learnt."""

    def __init__(
        self,
        name: str,
        function: Function,
        shape: tuple[int | None, ...],
        grid: Grid | None,
        probe: Floats | None,
        time_limit: float | None,
        used: Ints | None = None,
    ) -> None:
        code = getattr(inspect.unwrap(function), "__code__", None)
        self.place = f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""
        self.name, self.function, self.shape, self.grid, self.probe = name, function, shape, grid, probe
        self.vectorized, self.used = probe is not None, used
        self.pace = 0  # the sets that fit in a batch; 0 until measured
        self.blocks: Blocks | None = None
        self.causes: dict[bytes, str] = {}  # by parameter set, for the batch in hand
        self.timeout_text = f"{self.place}{name}() passed the time limit of {time_limit or 0:g} s"
        remedy = "and could not be interrupted. Find out why it hangs, or raise model.time_limit."
        self.deadline = (
            Deadline(time_limit, f"postrisk: {self.timeout_text} {remedy}") if time_limit else None
        )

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
        plain = f"{self.name}() returned NaN" + (" or infinity" if self.shape else "")
        return Runs(values, tuple(self.causes.get(parameters[row].tobytes(), plain) for row in failed))

    def gradients(self, parameters: Floats, *weights: Floats) -> Floats:
        """For a function that returns the derivatives by its arguments. NaN where it fails."""
        return undisturbed(lambda: self._gradients(parameters, *weights)).values

    def _gradients(self, parameters: Floats, *weights: Floats) -> Runs:
        rows = np.full_like(parameters, np.nan)
        for row, *arguments in zip(rows, parameters, *weights, strict=True):
            with contextlib.suppress(RunFailed, Expired):
                row[:] = flat_gradient(self._invoke(*arguments), len(row), f"{self.place}{self.name}()")
        return Runs(rows, ("no gradient",) * int(np.isnan(rows[:, 0]).sum()))

    def _each(self, parameters: Floats) -> Floats:
        results = []
        for row in parameters:
            try:
                results.append(self._checked(self._invoke(row), None))
            except RunFailed as failure:
                results.append(self._failed(row, str(failure.cause)))
            except Expired:
                results.append(self._failed(row, TIME_LIMIT))
        values = np.empty((len(parameters), *(count or 0 for count in self.shape)))
        if None in self.shape:  # every run so far has failed
            return np.full((len(parameters), 1), np.nan)
        for index, result in enumerate(results):
            values[index] = result
        return values

    def _many(self, block: Floats) -> Floats:
        """A RunFailed does not say which set it is about, so each is then tried in a block of its copies."""
        try:
            return self._checked(self._invoke(block), len(block))
        except Expired:
            raise RunError(
                f"{self.timeout_text} on {len(block)} sets. Find out why it hangs, or raise model.time_limit."
            ) from None
        except RunFailed as failure:
            if (block == block[0]).all():
                return np.full(
                    (len(block), *(n or 1 for n in self.shape)), self._failed(block[0], failure.cause)
                )
        rows = [self._many(block[[index] * len(block)])[index] for index in range(len(block))]
        return np.array(np.broadcast_arrays(*rows))

    def _failed(self, row: Floats, cause: str) -> Floats:
        self.causes[row.tobytes()] = cause
        return np.array(np.nan)

    def _invoke(self, parameters: Floats, *more: Floats) -> Any:
        arguments: tuple[Floats, ...] = (parameters.copy(),)
        if self.grid is not None:
            field, scalars = parameters[..., : self.grid.size].copy(), parameters[..., self.grid.size :]
            field = field.reshape(*field.shape[:-1], *self.grid.shape)
            arguments = (field, scalars.copy()) if scalars.size else (field,)
        arguments += more
        try:
            return (
                self.deadline.call(self.function, *arguments) if self.deadline else self.function(*arguments)
            )
        except RunFailed:
            raise
        except (Exception, SystemExit) as error:
            raise ModelCodeError(
                f"{describe(error, self.place)}\nThis happened in {self.name}(), given an array of shape "
                f"{arguments[0].shape}. To count a run as failed instead, return NaN or raise RunFailed."
            ) from error

    def _checked(self, result: Any, sets: int | None) -> Floats:
        try:
            values = np.ma.filled(result.astype(float), np.nan) if np.ma.isMA(result) else np.asarray(result)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "fiub":
            raise InputError(
                f"{self.place}{self.name}() returned {repr(result)[:60]}. It must return real numbers."
            )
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
            f"{self.place}{self.name}() returned an array of shape {values.shape}, but it must be "
            f"{(*lead, *self.shape)}: {wanted}{'' if sets is None else ', for each set'}. {how}"
        )


def describe(error: BaseException, place: str = "") -> str:
    """An exception in a user's code: their deepest file and line, and the calls that led there."""
    frames = traceback.extract_tb(error.__traceback__)
    user_frames = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_PATHS)]
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    if user_frames:
        place = f"{user_frames[-1].filename}, line {user_frames[-1].lineno}: "
    calls = "".join(traceback.format_list(user_frames[-8:])).rstrip()
    return f"{place}{type(error).__name__}: {error}\n{calls}".rstrip()
