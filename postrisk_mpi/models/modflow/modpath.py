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
from postrisk_mpi.formats.modflow.bundle import Edit
from postrisk_mpi.formats.modflow.fortran import Shape, join_lines, number
from postrisk_mpi.formats.modflow.inputs.arrays import ArrayFiles, internal_arrays
from postrisk_mpi.formats.modflow.inputs.base import Input, Wanted, named
from postrisk_mpi.models import runner
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.flows.budget import with_unit_cells, without_single_nans
from postrisk_mpi.models.modflow.protocols import Flow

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
        bundle = flow.stage.bundle
        self.particles = particles
        self._simulation, name_file, basic_file, self._ends, listing = (
            bundle.fresh(f"postrisk.{end}") for end in ("mpsim", "mpnam", "mpbas", "mpend", "mplst")
        )
        self._model = model = flow.for_modpath()
        self._grid = bundle.fresh("postrisk_mp.grb")
        grid = [f"GRBDIS {self._grid}"] if model.uneven_grid else []
        bundle.files[name_file] = join_lines(["# postrisk", f"MPBAS {basic_file}", *grid, *model.entries])
        settings = self._settings(flow.layout.shape)
        bundle.files[self._simulation] = join_lines(["# postrisk", name_file, listing, *settings])
        faces = [line for label in _FROM_ABOVE for line in (label, "6")]
        basic = ["# postrisk", *model.before_faces, str(len(_FROM_ABOVE)), *faces, *model.after_faces]
        self.porosity: list[Input] = []
        for layer, active in enumerate(flow.layout.active):
            writer = ArrayFiles("modpath", flow.stage, Path("MODPATH"))
            array = writer.add("porosity", np.full(active.shape, particles.porosity), active, layer)
            writer.edits.append(Edit(basic_file, len(basic), len(basic) + 1, (writer.record(array),)))
            basic.append(f"CONSTANT {particles.porosity!r}")
            self.porosity.append(array)
        bundle.files[basic_file] = join_lines(basic)

    def _settings(self, shape: Shape) -> list[str]:
        """Return the lines of the simulation file, after the names of the name file and the listing."""
        particles = self.particles
        lines = [f"1 1 {2 if particles.stop_at_weak_sinks else 1} 1 0 0", self._ends]  # end points, forwards
        lines += ["0", "1", repr(particles.release), "2"]  # no budgets; the release; go on past the end
        if particles.targets is None:
            lines.append("1")
        else:
            zones = np.ones(shape, int)
            zones.flat[particles.targets] = _TARGET
            lines += ["2", str(_TARGET), *internal_arrays(*zones)]
        areas = self._model.areas  # as retardation factors
        lines += ["1"] if areas is None else ["2", *internal_arrays(areas) * shape[0]]
        lines += ["1", "particles", "1", "0.0", "INTERNAL", "1", "2", f"{len(particles.starts)} 0"]
        return lines + [f"{cell + 1} 0.5 0.5 0.5 0.0 0" for cell in particles.starts.tolist()]

    def find(self, wanted: Wanted) -> list[Input]:
        return named(wanted.array, self.porosity, "MODPATH")

    def travel_times(self, program: Path, folder: Path, time_limit: float) -> Floats:
        """Run MODPATH, and return the time of each particle; +inf for one that does not arrive."""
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
