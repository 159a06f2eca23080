"""The aquifer computed by the real executables: `engine = "modflow"`.

Transport is always set up to run to the horizon, and is watched through the receptor's observation file. Once
that shows a breakthrough, or a time past the caller's limit, the program is killed. Its steps are therefore
the same whatever the limit, and so is the breakthrough time, to the last bit.

The general MODFLOW model gives the same results on these files. But it takes longer over so short a run, and
has no second solver for the fields that defeat the first.
"""

import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Final

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.control import binary_array
from postrisk_mpi.formats.modflow.solvers import Gcg, GcgLog
from postrisk_mpi.models import runner
from postrisk_mpi.models.aquifer2d import files
from postrisk_mpi.models.aquifer2d.aquifer import DAY, Aquifer
from postrisk_mpi.models.base import Runs
from postrisk_mpi.models.failures import Interrupted, RunFailed, TimedOut
from postrisk_mpi.models.modflow import outputs, programs
from postrisk_mpi.models.modflow.programs import Programs, Until
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.models.twin.base import Twin

_FLOW_OUTPUTS = (files.HEADS, files.FLOW_LISTING)
_TRANSPORT_OUTPUTS = (files.LINK, files.BREAKTHROUGH, files.CONCENTRATIONS, files.TRANSPORT_LISTING)


class ModflowAquifer:
    batch = 1
    code: Final = "executable"

    def __init__(
        self, aquifer: Aquifer, inputs: files.Files, executables: Programs, scratch: Scratch
    ) -> None:
        self.aquifer = aquifer
        self.grid = aquifer.grid
        self.description = aquifer.description
        self._inputs = inputs
        self._programs = executables
        self._scratch = scratch
        self._filled: int | None = None  # the scratch folder's generation
        self._input_names: set[str] = set()
        self._observed = np.array([row * aquifer.columns + col for row, col in aquifer.observations], int)

    @property
    def executables(self) -> tuple[Path, ...]:
        return tuple(self._programs.paths)

    def quantity_runs(self, after_forward: bool) -> int:
        """The data come from a pumping test, and the plume moves in the flow without it."""
        return 1

    def forward(self, parameters: Floats) -> Runs:
        def heads(row: Floats) -> Floats:
            return self._flow(row, files.PUMPING).take(self._observed)

        return self._scratch.each(parameters, self._observed.shape, heads)

    def quantity(self, parameters: Floats, limit: float = math.inf) -> Runs:
        return self._scratch.each(parameters, (), lambda row: self._breakthrough(row, limit))

    def plume(self, parameters: Floats, time: float | None) -> Floats | None:
        """The map is NaN for a run that fails. Without a breakthrough, None stands for the horizon."""
        transport = self.aquifer.transport
        if transport is None:
            return None

        def concentrations() -> Floats:
            days = min(self._breakthrough(parameters, math.inf), transport.horizon) if time is None else time
            if days <= 0:
                return np.where(np.indices(self.aquifer.shape)[1] == 0, transport.source_concentration, 0.0)
            run, _ = self._transport(parameters, days)
            run(None)
            arrays = outputs.read_arrays(self._folder / files.CONCENTRATIONS)
            outputs.require_time(arrays.times[-1], days * DAY)
            return arrays.values[-1, 0].astype(float)

        try:
            return self._scratch.attempt(concentrations)
        except RunFailed:
            return np.full(self.aquifer.shape, np.nan)

    def twin(self) -> Twin:
        from postrisk_mpi.models.aquifer2d.twin import AquiferTwin  # the executables need no compiler

        return AquiferTwin(self.aquifer)

    def export(self, parameters: Floats, folder: Path) -> None:
        files.export_folder(self.aquifer, parameters, folder)

    def close(self) -> None:
        self._scratch.close()

    @property
    def _folder(self) -> Path:
        if self._filled != self._scratch.generation:
            self._inputs.write(self._scratch.folder)
            self._filled = self._scratch.generation
            self._input_names = self._input_names or set(os.listdir(self._scratch.folder))
        return self._scratch.folder

    def _flow(self, parameters: Floats, name_file: str) -> Floats:
        """Return the heads as (row, column), by DE4 or, if that fails, by PCG."""
        folder = self._folder
        array = binary_array(files.transmissivity(self.aquifer, parameters))
        # Always the same length, so written in place: truncating a file costs more than writing it.
        descriptor = os.open(f"{folder}/{files.TRANSMISSIVITY}", os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            while array:
                array = array[os.write(descriptor, array) :]
        finally:
            os.close(descriptor)
        try:
            return self._solve(folder, name_file)
        except RunFailed as failure:
            # Chance must not choose the solver.
            if isinstance(failure, Interrupted | TimedOut) or self._input_names - set(os.listdir(folder)):
                raise
            return self._solve(folder, files.with_pcg(name_file))

    def _solve(self, folder: Path, name_file: str) -> Floats:
        programs.remove(folder, _FLOW_OUTPUTS)
        programs.run_modflow(self._programs.flow, name_file, folder, self._programs.time_limit)
        heads = outputs.read_arrays(folder / files.HEADS).values[-1, 0]
        if not np.isfinite(heads).all():
            raise RunFailed("heads are not finite")
        return heads

    def _transport(self, parameters: Floats, days: float) -> tuple[Callable[[Until], None], GcgLog]:
        """Run the flow without wells. Return what runs transport on it for so many days, and its log."""
        assert self._programs.transport and self.aquifer.transport
        folder = self._folder
        programs.remove(folder, _TRANSPORT_OUTPUTS)
        self._flow(parameters, files.FLOW)
        self._inputs.write_period(folder, self.aquifer.transport, days)
        log = GcgLog(
            folder / runner.OUTPUT, Gcg(1, files.GCG_ITERATIONS, self.aquifer.transport.solver_tolerance)
        )
        arguments = (self._programs.transport, files.TRANSPORT, folder, self._programs.time_limit)
        return partial(programs.run_mt3d, *arguments, files.TRANSPORT_LISTING, log=log), log

    def _breakthrough(self, parameters: Floats, limit: float) -> float:
        """Return the time in days; +inf if it is past the limit or the horizon."""
        transport = self.aquifer.transport
        if transport is None:
            raise InputError("A breakthrough time needs a [model.transport] table. Add it to the case file.")

        def deciding(seconds: Floats, values: Floats) -> Bools:
            return ~(values < transport.detection_limit).all(axis=1) | (seconds / DAY > limit)

        run, log = self._transport(parameters, transport.horizon)
        file = outputs.ObservationFile(self._folder / files.BREAKTHROUGH, len(transport.receptor))
        seconds, values = programs.follow_mt3d(
            run, file, log, transport.horizon * DAY, lambda *series: bool(deciding(*series).any())
        )
        # Steps after the deciding one are there or not by chance, so they must not fail the run.
        count = min(np.flatnonzero(deciding(seconds, values)) + 1, default=len(seconds))
        values = np.vstack([np.zeros(file.points), values[:count]])
        if not np.isfinite(values).all():
            raise RunFailed("concentrations are not finite")
        days = outputs.first_crossing(
            np.append(0.0, seconds[:count] / DAY), values, transport.detection_limit
        )
        return days if days <= min(limit, transport.horizon) else math.inf
