"""Particles that MODPATH 7 tracks forwards through the flows of each run. Its input is written here.

MODPATH 7.2.001 refuses a grid of MODFLOW 6 whose rows or columns are uneven. But the time that a particle
takes through a cell depends only on the flows and the volume of its pores. So such a grid is handed over with
cells of unit area, and with each cell's true area as its retardation factor.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models import runner
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.bundle import Edit
from postrisk_mpi.models.modflow.flows.budget import with_unit_cells, without_single_nans
from postrisk_mpi.models.modflow.fortran import join_lines, number
from postrisk_mpi.models.modflow.inputs.arrays import ArrayFiles, as_text, control_record
from postrisk_mpi.models.modflow.inputs.base import Input, Wanted, choose
from postrisk_mpi.models.modflow.layout import Flow

_TARGET = 2  # the zone in which particles stop
_ARRIVED = (2, 3, 4, 5, 6)  # the statuses of a particle that has left the aquifer, or has reached that zone
_FROM_ABOVE = ("RECHARGE", "ET", "RCH", "RCHA", "EVT", "EVTA")  # budget terms that cross a cell's top


@dataclass(frozen=True, eq=False)
class ParticleRelease:
    starts: Ints  # one particle starts at the centre of each of these cells
    targets: Ints | None  # None: wherever a particle leaves the aquifer
    porosity: float
    release: float = 0.0
    stop_at_weak_sinks: bool = True


class Tracking:
    """Adds MODPATH's files to the flow model's."""

    def __init__(self, flow: Flow, particles: ParticleRelease) -> None:
        self.particles, self._active, bundle = particles, flow.layout.active, flow.stage.bundle
        self._simulation, name_file, self._basic, self._ends, self._listing = (
            bundle.fresh(f"postrisk.{end}") for end in ("mpsim", "mpnam", "mpbas", "mpend", "mplst")
        )
        self._model, self._grid = flow.for_modpath(), bundle.fresh("postrisk_mp.grb")
        entries = [f"GRBDIS {self._grid}"] * bool(self._model.uneven_grid) + self._model.entries
        faces = [line for label in _FROM_ABOVE for line in (label, "6")]
        basic = [
            "# postrisk",
            *self._model.before_faces,
            str(len(_FROM_ABOVE)),
            *faces,
            *self._model.after_faces,
        ]
        self._first_porosity = len(basic)
        bundle.files[self._basic] = join_lines(
            basic + [f"CONSTANT {particles.porosity!r}"] * len(self._active)
        )
        bundle.files[name_file] = join_lines(["# postrisk", f"MPBAS {self._basic}", *entries])
        bundle.files[self._simulation] = join_lines(self._lines(name_file))
        self.porosity = [
            self._porosity(bundle.fresh(f"postrisk_mp_{k + 1}.arr"), k) for k in range(len(self._active))
        ]

    def _lines(self, name_file: str) -> list[str]:
        particles = self.particles
        lines = [
            "# postrisk",
            name_file,
            self._listing,
            f"1 1 {1 + particles.stop_at_weak_sinks} 1 0 0",
            self._ends,
        ]
        lines += [
            "0",
            "1",
            repr(particles.release),
            "2",
        ]  # no budgets; the time of release; go on past the end
        if particles.targets is None:
            lines.append("1")
        else:
            zones = np.ones(self._active.shape, int)
            zones.flat[particles.targets] = _TARGET
            lines += ["2", str(_TARGET)]
            for layer in zones:
                lines += ["INTERNAL 1 (FREE) -1", *as_text(layer).decode().splitlines()]
        if (areas := self._model.areas) is None:
            lines.append("1")
        else:
            lines += [
                "2",
                *["INTERNAL 1.0 (FREE) -1", *as_text(areas).decode().splitlines()] * len(self._active),
            ]
        lines += ["1", "particles", "1", "0.0", "INTERNAL", "1", "2", f"{len(particles.starts)} 0"]
        return lines + [f"{cell + 1} 0.5 0.5 0.5 0.0 0" for cell in particles.starts.tolist()]

    def _porosity(self, file: str, layer: int) -> Input:
        line, values = self._first_porosity + layer, np.full(self._active.shape[1:], self.particles.porosity)
        edit = Edit(self._basic, line, line + 1, (control_record("modpath", file),))
        writer, cells = (
            ArrayFiles("modpath", [edit], {file: values}),
            layer * values.size + np.arange(values.size),
        )
        return Input(
            "porosity",
            Path("MODPATH"),
            writer,
            file,
            values.ravel(),
            cells,
            self._active[layer].ravel(),
            layer,
        )

    def find(self, wanted: Wanted) -> list[Input]:
        choose(wanted.array, ["porosity"], "MODPATH")
        return self.porosity

    def travel_times(self, program: Path, folder: Path, time_limit: float) -> Floats:
        """Of each particle; +inf for one that does not arrive."""
        if self._model.double_budget:
            without_single_nans(folder / self._model.double_budget)
        if self._model.uneven_grid:
            (folder / self._grid).write_bytes(with_unit_cells(folder / self._model.uneven_grid))
        output = runner.run([program, self._simulation], folder, time_limit, shielded=True).output
        if "normal termination" not in output.lower():
            raise RunFailed("MODPATH stopped early", "\n".join(output.strip().splitlines()[-12:]))
        try:
            text = (folder / self._ends).read_text("latin-1").partition("END HEADER")[2]
            rows = [line.split() for line in text.splitlines() if line.strip()]
            ends = [(int(row[3]), number(row[5]) - number(row[4]), int(row[16]) - 1) for row in rows]
        except (OSError, ValueError, IndexError) as error:
            raise RunFailed("unreadable output", f"{self._ends}: {error}") from None
        if len(ends) < len(self.particles.starts):
            raise RunFailed("particle starts in a dry cell", "MODPATH did not release all the particles.")
        targets = self.particles.targets
        arrived = [status in _ARRIVED and (targets is None or cell in targets) for status, _, cell in ends]
        return np.where(arrived, [time for _, time, _ in ends], math.inf)
