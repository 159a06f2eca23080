"""One run of a user's simulator: restore its folder, write the inputs, run the commands, read the outputs."""

import math
import os
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Final, Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.pest.templates import Style, Template, fit
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.models import runner
from postrisk_mpi.models.base import Description, Runs
from postrisk_mpi.models.command.instructions import Instructions
from postrisk_mpi.models.command.mirror import Mirror
from postrisk_mpi.models.executables import named_in
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.scratch import Scratch

Command = tuple[str, ...]
Transform = Literal["none", "exp", "exp10"]
ENCODING = "latin-1"  # one character a byte, so that columns count as they do for the simulator


@dataclass(frozen=True)
class Inputs:
    """How a parameter set reaches the simulator. Paths are relative to the folder that it runs in."""

    grid: Grid | None
    transform: Transform  # of the field
    arrays: tuple[Path, ...]  # one file for the field, or one for each layer
    templates: tuple[tuple[Template, Path], ...]
    spaces: tuple[tuple[str, int, int], ...]  # each name, its index among the parameters, and its least width
    derived: Callable[[Floats], Floats] = np.copy  # gives the values that `spaces` refers to, as a new array
    style: Style = field(default_factory=Style)

    def transformed(self, parameters: Floats) -> Floats:
        values = self.derived(parameters)
        if self.grid is not None and self.transform != "none":
            cells = values[: self.grid.size]
            with np.errstate(over="ignore"):
                cells[:] = np.exp(cells) if self.transform == "exp" else np.power(10.0, cells)
        return values

    def write(self, parameters: Floats, folder: Path) -> None:
        values, numbers = self.transformed(parameters), {}
        if not np.isfinite(values).all():
            raise RunFailed("a parameter is not finite")
        listed = values.tolist() if self.spaces else []
        for name, index, width in self.spaces:
            if (text := fit(listed[index], width, self.style.decimal)) is None:
                raise RunFailed("a value does not fit its template", f"{name} = {values[index]:g}")
            numbers[name] = text
        for template, path in self.templates:
            (folder / path).write_bytes(template.fill(numbers, self.style.zeros).encode(ENCODING))
        if self.grid is not None and self.arrays:
            cells = values[: self.grid.size].reshape(self.grid.shape)
            for path, part in zip(self.arrays, cells if len(self.arrays) > 1 else [cells], strict=True):
                if path.suffix == ".npy":
                    np.save(folder / path, part)
                else:
                    np.savetxt(folder / path, part.reshape(-1, part.shape[-1]), fmt="%.16e")


@dataclass(frozen=True)
class Job:
    """Commands to run in turn, and the numbers to read afterwards."""

    commands: tuple[Command, ...]  # a program with a relative path is one of the copied folder
    outputs: tuple[tuple[Instructions, Path], ...]
    names: tuple[str, ...]


class CommandModel:
    """A quantity that is asked for straight after the predictions goes on from the files of their run."""

    batch = 1
    code: Final = "executable"

    def __init__(
        self,
        mirror: Mirror,
        inputs: Inputs,
        forward: Job,
        quantity: Job | None,
        scratch: Scratch,
        time_limit: float,
        description: Description,
        working_folder: Path = Path(),  # of the commands, within the mirror
    ) -> None:
        self.grid, self.description, self.working_folder = inputs.grid, description, working_folder
        self._mirror, self._inputs, self._scratch, self._time_limit = mirror, inputs, scratch, time_limit
        self._forward, self._quantity = forward, quantity
        self._predicted: Floats | None = None  # the set whose run for the data is in the folder

    @property
    def executables(self) -> tuple[Path, ...]:
        commands = (self._quantity or self._forward).commands  # the quantity's begin with the data's
        folder = self._mirror.source / self.working_folder
        return tuple(dict.fromkeys(path for command in commands for path in named_in(command, folder)))

    def quantity_runs(self, after_forward: bool) -> int:
        return 0 if after_forward else 1

    @property
    def runs_once(self) -> bool:
        """Whether one run gives both the predictions and the quantity."""
        return self._quantity is not None and self._quantity.commands == self._forward.commands

    def forward(self, parameters: Floats) -> Runs:
        if not self._forward.names:
            return Runs(np.empty((len(parameters), 0)))
        return self._scratch.each(parameters, (len(self._forward.names),), self._predict)

    def quantity(self, parameters: Floats, limit: float = math.inf) -> Runs:
        return self._scratch.each(parameters, (), self._measure)

    def export(self, parameters: Floats, folder: Path) -> None:
        staging = self._scratch.folder
        self._prepare(parameters)
        shutil.copytree(staging, folder, dirs_exist_ok=True, copy_function=shutil.copy)

    def close(self) -> None:
        self._predicted = None
        self._scratch.close()

    def _predict(self, parameters: Floats) -> Floats:
        self._prepare(parameters)
        values = self._run(self._forward)
        if not np.isfinite(values).all():
            raise RunFailed("an output is not finite", self._printed())
        self._predicted = parameters.copy()
        return values

    def _measure(self, parameters: Floats) -> float:
        if self._quantity is None:
            return math.nan
        if self._predicted is not None and np.array_equal(parameters, self._predicted):
            self._predicted = None
            return self._run(self._quantity, done=len(self._forward.commands))[0]
        self._prepare(parameters)
        return self._run(self._quantity)[0]

    def _prepare(self, parameters: Floats) -> None:
        self._predicted = None
        self._mirror.restore(self._scratch.folder)
        self._inputs.write(parameters, self._scratch.folder)

    def _run(self, job: Job, done: int = 0) -> Floats:
        """Return the job's numbers, after running its commands but for the first `done`."""
        folder, start = self._scratch.folder / self.working_folder, time.monotonic()
        for program, *arguments in job.commands[done:]:
            left = self._time_limit - (time.monotonic() - start)
            runner.run([folder / program, *arguments], folder, max(left, 1e-3))
        return self._read(job)

    def _read(self, job: Job) -> Floats:
        values: dict[str, float] = {}
        for instructions, path in job.outputs:
            try:
                # As for PEST++, only a line feed ends a line: a progress counter writes carriage returns.
                with open(
                    _as_written(self._scratch.folder / path), encoding=ENCODING, newline="\n"
                ) as output:
                    values |= instructions.read(output, str(path))
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
                raise RunFailed(f"{path} was not written", self._printed()) from None
            except RunFailed as failure:
                raise RunFailed(failure.cause, f"{self._printed()}\n{failure.detail}".lstrip()) from None
        return np.array([values[name] for name in job.names])

    def _printed(self) -> str:
        """The last lines of the run, which often say why its output is missing or cut short."""
        return runner.tail(self._scratch.folder / self.working_folder / runner.OUTPUT).rstrip()


def _as_written(path: Path) -> Path:
    """The file, in whichever letter case the simulator chose: on Windows that made no difference."""
    if path.exists():
        return path
    alike = [name for name in os.listdir(path.parent) if name.lower() == path.name.lower()]
    return path.with_name(alike[0]) if len(alike) == 1 else path
