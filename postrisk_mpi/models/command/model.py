"""One run of a user's simulator: restore its folder, write the inputs, run the commands, read the outputs."""

import math
import os
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Final, Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.pest.instructions import Instructions
from postrisk_mpi.formats.pest.templates import Space, Template, fit
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.models import runner
from postrisk_mpi.models.base import Description, Runs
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

    templates: Sequence[Template]
    spaces: Sequence[tuple[Space, int]]  # each name's narrowest, and the index of its value
    derived: Callable[[Floats], Floats] = np.copy  # gives those values from the parameters, as a new array
    decimal: bool = False  # no number has an exponent
    zeros: bool = False  # zeros fill a space, and not blanks
    grid: Grid | None = None  # of the field that leads the values
    transform: Transform = "none"  # of that field
    arrays: Sequence[Path] = ()  # one file for the field, or one for each layer

    def transformed(self, parameters: Floats) -> Floats:
        """Return the values that the simulator gets."""
        values = self.derived(parameters)
        if self.grid is not None and self.transform != "none":
            cells = values[: self.grid.size]
            with np.errstate(over="ignore"):
                cells[:] = np.exp(cells) if self.transform == "exp" else np.power(10.0, cells)
        return values

    def write(self, parameters: Floats, folder: Path) -> None:
        values = self.transformed(parameters)
        if not np.isfinite(values).all():
            raise RunFailed("a parameter is not finite")
        listed = values.tolist() if self.spaces else []
        numbers = {}
        for space, index in self.spaces:
            if (text := fit(listed[index], space.width, self.decimal)) is None:
                raise RunFailed("a value does not fit its template", f"{space.name} = {values[index]:g}")
            numbers[space.name] = text
        for template in self.templates:
            (folder / template.target).write_bytes(template.fill(numbers, self.zeros).encode(ENCODING))
        if self.grid is not None and self.arrays:
            cells = values[: self.grid.size].reshape(self.grid.shape)
            for path, part in zip(self.arrays, cells if len(self.arrays) > 1 else [cells], strict=True):
                if path.suffix == ".npy":
                    np.save(folder / path, part)
                else:
                    np.savetxt(folder / path, part.reshape(-1, part.shape[-1]), fmt="%.16e")


class Job:
    """Commands to run in turn, and the observations to read afterwards.

    A program with a relative path is one of the copied folder. `readers` has each name's instruction file.
    """

    def __init__(
        self, commands: list[Command], names: list[str], readers: Mapping[str, Instructions]
    ) -> None:
        self.commands = commands
        self.names = names
        self.outputs = list({id(readers[name]): readers[name] for name in names}.values())


@dataclass(frozen=True)
class Setup:
    """All that the user's files say of a run. It is the same on every rank."""

    mirror: Mirror
    inputs: Inputs
    forward: Job
    quantity: Job | None  # its commands begin with those of `forward`
    working_folder: Path = Path()  # of the commands, within the mirror


class CommandModel:
    """A quantity that is asked for straight after the predictions goes on from the files of their run."""

    batch = 1
    code: Final = "executable"

    def __init__(self, setup: Setup, scratch: Scratch, time_limit: float, description: Description) -> None:
        self.grid = setup.inputs.grid
        self.description = description
        self._setup = setup
        self._scratch = scratch
        self._time_limit = time_limit
        self._predicted: Floats | None = None  # the set whose run for the data is in the folder

    @property
    def executables(self) -> tuple[Path, ...]:
        commands = (self._setup.quantity or self._setup.forward).commands
        folder = self._setup.mirror.source / self._setup.working_folder
        return tuple(dict.fromkeys(path for command in commands for path in named_in(command, folder)))

    def quantity_runs(self, after_forward: bool) -> int:
        return 0 if after_forward else 1

    @property
    def runs_once(self) -> bool:
        """Whether one run gives both the predictions and the quantity."""
        job = self._setup.quantity
        return job is not None and job.commands == self._setup.forward.commands

    def forward(self, parameters: Floats) -> Runs:
        if not self._setup.forward.names:
            return Runs(np.empty((len(parameters), 0)))
        return self._scratch.each(parameters, (len(self._setup.forward.names),), self._predict)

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
        values = self._run(self._setup.forward)
        if not np.isfinite(values).all():
            raise RunFailed("an output is not finite", self._printed())
        self._predicted = parameters.copy()
        return values

    def _measure(self, parameters: Floats) -> float:
        if self._setup.quantity is None:
            return math.nan
        if self._predicted is not None and np.array_equal(parameters, self._predicted):
            self._predicted = None
            return self._run(self._setup.quantity, done=len(self._setup.forward.commands))[0]
        self._prepare(parameters)
        return self._run(self._setup.quantity)[0]

    def _prepare(self, parameters: Floats) -> None:
        self._predicted = None
        self._setup.mirror.restore(self._scratch.folder)
        self._setup.inputs.write(parameters, self._scratch.folder)

    def _run(self, job: Job, done: int = 0) -> Floats:
        """Return the job's numbers, after running its commands but for the first `done`."""
        folder = self._scratch.folder / self._setup.working_folder
        start = time.monotonic()
        for program, *arguments in job.commands[done:]:
            left = self._time_limit - (time.monotonic() - start)
            runner.run([folder / program, *arguments], folder, max(left, 1e-3))
        values: dict[str, float] = {}
        for instructions in job.outputs:
            values |= self._read(instructions)
        return np.array([values[name] for name in job.names])

    def _read(self, instructions: Instructions) -> dict[str, float]:
        path = instructions.target
        try:
            # As for PEST++, only a line feed ends a line: a progress counter writes carriage returns.
            with open(_as_written(self._scratch.folder / path), encoding=ENCODING, newline="\n") as output:
                return instructions.read(output)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            raise RunFailed(f"{path} was not written", self._printed()) from None
        except ValueError as error:
            raise RunFailed(f"cannot read {path}", f"{self._printed()}\n{error}".lstrip()) from None

    def _printed(self) -> str:
        """Return the last lines of the run, which often say why its output is missing or cut short."""
        return runner.tail(self._scratch.folder / self._setup.working_folder / runner.OUTPUT).rstrip()


def _as_written(path: Path) -> Path:
    """Return the file, in whichever letter case the simulator chose: on Windows that made no difference."""
    if path.exists():
        return path
    alike = [name for name in os.listdir(path.parent) if name.lower() == path.name.lower()]
    return path.with_name(alike[0]) if len(alike) == 1 else path
