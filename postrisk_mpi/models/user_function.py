"""One call of a user's Python function, with its time limit.

A function gets a private copy of the parameters: the field in the grid's shape, the scalars, or the field and
then the scalars as two arguments. Any exception but `RunFailed` is taken for a mistake in the code, and ends
the job with its file and line.
"""

import inspect
import sysconfig
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import ModelCodeError
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.models.deadline import Deadline
from postrisk_mpi.models.failures import RunFailed

Function = Callable[..., Any]
REMEDY = "Find out why it hangs, or raise model.time_limit."

_LIBRARY_PATHS = (
    str(Path(__file__).parent.parent),
    *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")),
    "<",
)


class UserFunction:
    """As text, it is the function's file, line and name, with which messages begin."""

    def __init__(self, name: str, function: Function, grid: Grid | None, time_limit: float | None) -> None:
        code = getattr(inspect.unwrap(function), "__code__", None)
        self.name = name
        self._place = f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""
        self._function = function
        self._grid = grid
        self.too_late = f"{self} passed the time limit of {time_limit or 0:g} s"
        stuck = f"postrisk: {self.too_late} and could not be interrupted. {REMEDY}"
        self._deadline = Deadline(time_limit, stuck) if time_limit else None

    def __str__(self) -> str:
        return f"{self._place}{self.name}()"

    def call(self, parameters: Floats, *more: Floats) -> Any:
        """Return the result for one set or a block. Raises RunFailed, Expired or ModelCodeError."""
        grid = self._grid
        arguments: tuple[Floats, ...]
        if grid is None:
            arguments = (parameters.copy(),)
        else:
            field = parameters[..., : grid.size].copy().reshape(*parameters.shape[:-1], *grid.shape)
            scalars = parameters[..., grid.size :]
            arguments = (field, scalars.copy()) if scalars.size else (field,)
        arguments += more
        try:
            if self._deadline:
                return self._deadline.call(self._function, *arguments)
            return self._function(*arguments)
        except RunFailed:
            raise
        except (Exception, SystemExit) as error:
            raise ModelCodeError(
                f"{describe(error, self._place)}\nThis happened in {self.name}(), given an array of shape "
                f"{arguments[0].shape}. To count a run as failed instead, return NaN or raise RunFailed."
            ) from error

    def close(self) -> None:
        if self._deadline:
            self._deadline.close()


def describe(error: BaseException, place: str = "") -> str:
    """Return an exception in a user's code with their deepest file and line, and the calls that led there."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    user_frames = [frame for frame in frames if not frame.filename.startswith(_LIBRARY_PATHS)]
    if user_frames:
        place = f"{user_frames[-1].filename}, line {user_frames[-1].lineno}: "
    calls = "".join(traceback.format_list(user_frames[-8:])).rstrip()
    return f"{place}{type(error).__name__}: {error}\n{calls}".rstrip()
