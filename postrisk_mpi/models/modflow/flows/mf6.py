"""The flows of MODFLOW 6: from each model's budget file, and from observations of SFR."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.modflow import blocks
from postrisk_mpi.formats.modflow.blocks import block_lines
from postrisk_mpi.formats.modflow.bundle import Patch
from postrisk_mpi.formats.modflow.fortran import join_lines
from postrisk_mpi.formats.modflow.inputs.base import Missing
from postrisk_mpi.formats.modflow.inputs.mf6 import Modflow6Inputs
from postrisk_mpi.formats.modflow.inputs.mf6_lists import ADVANCED, COLUMNS
from postrisk_mpi.formats.modflow.layout import HUGE, Timeline
from postrisk_mpi.formats.modflow.simulation import ModelExchange
from postrisk_mpi.models.modflow.boundaries import BoundaryPackage
from postrisk_mpi.models.modflow.flows import budget
from postrisk_mpi.models.modflow.flows.gauges import FACES, Flows, Gauge, Reach
from postrisk_mpi.models.modflow.outputs import read_table

# The flow out of a reach goes on downstream, out of the model or to a mover. MODFLOW gives it as negative.
_OBSERVED = {"streamflow": "downstream-flow", "stage": "stage"}
_OF_ARRAYS = re.compile(r"/(RCH|EVT|CHD|WEL|DRN|RIV|GHB)[AG]-")


def budget_key(model: str, package: str) -> str:
    """Some versions call a package of arrays without a name RCHA-1 or RIVG-1, and others RCH-1 or RIV-1."""
    return _OF_ARRAYS.sub(r"/\1-", f"{model}/{package}".upper())


class Modflow6Flows:
    """See `SavedFlows`."""

    def __init__(
        self, inputs: Modflow6Inputs, exchanges: Sequence[ModelExchange], timeline: Timeline
    ) -> None:
        self._inputs = inputs
        self._models = inputs.group.models
        self._exchanges = exchanges
        self._timeline = timeline
        fresh = inputs.group.simulation.stage.bundle.fresh
        self.budgets = [fresh("postrisk.cbc") for _ in self._models]
        packages = (package for model in self._models for package in model.member.entries)
        streams = (package.file for package in packages if package.kind == "SFR6")
        self._tables = {file: (fresh("postrisk_sfr.obs"), fresh("postrisk_sfr.csv")) for file in streams}

    def packages(self, word: str, model: str | None) -> list[BoundaryPackage]:
        packages = []
        for owner, package in self._inputs.packages(word, model):
            if package.kind not in (*COLUMNS, *ADVANCED):
                raise Missing(f"{package.kind[:-1]} is no boundary package.")
            key = budget_key(owner.member.name, package.name)
            read = partial(self._inputs.rows, owner, package)
            packages.append(BoundaryPackage(package.kind[:-1], package.file, (key,), read))
        return packages

    def saving(self, gauges: Sequence[Gauge], budgets: bool) -> Patch:
        """Return the options that make the packages give these flows. Output control is the caller's."""
        files = {}
        rewrites = {}
        for file, (name, table) in self._tables.items():
            if reaches := _reaches(gauges, file):
                lines = [
                    f"  gauge{at} {_OBSERVED[reach.variable]} {reach.numbers[0]}"
                    for at, reach in enumerate(reaches)
                ]
                options = block_lines("OPTIONS", ["  DIGITS 15"])
                files[name] = join_lines(options + block_lines(f"CONTINUOUS FILEOUT {table}", lines))
                rewrites[file] = partial(blocks.with_options, added=[f"OBS6 FILEIN {name}"], dropped="OBS6")
        if budgets:
            save_flows = partial(blocks.with_options, added=["SAVE_FLOWS"], dropped="SAVE_FLOWS")
            rewrites |= {exchange.file: save_flows for exchange in self._exchanges}
            for model in self._models:
                rewrites[model.grid_file] = partial(blocks.with_options, added=[], dropped="NOGRB")
                rewrites[model.member.name_file] = save_flows
        return Patch(files=files, rewrites=rewrites)

    def reaches(self, folder: Path, gauges: Sequence[Gauge]) -> dict[Reach, Floats]:
        values = {}
        for file, (_, table) in self._tables.items():
            if reaches := _reaches(gauges, file):
                rows = read_table(folder / table, 1 + len(reaches))
                rows = rows[: self._inputs.group.simulation.own_steps(rows[:, 0])]
                rows[np.abs(rows) >= HUGE] = np.nan  # the reach is inactive
                for reach, column in zip(reaches, rows.T[1:], strict=True):
                    values[reach] = column if reach.variable == "stage" else 0.0 - column
        return values

    def terms(self, folder: Path, keys: frozenset[str], times: Floats, double: bool) -> Iterator[Flows]:
        firsts = {model.member.name.upper(): model.part.first for model in self._models}
        for model, file in zip(self._models, self.budgets, strict=True):
            first = model.part.first
            if FACES in keys:
                cells, others = budget.read_connections(folder / model.binary_grid)
                once = np.flatnonzero(cells < others)
                pairs = first + cells[once], first + others[once]
            for term in budget.read_terms(budget.read_bytes(folder / file), double):
                key = budget_key(*term.names[2:]) if term.names else ""
                key = FACES if term.label == "FLOW-JA-FACE" else key
                if key not in keys or term.period >= model.periods:  # see `Simulation.closing`
                    continue
                step = self._timeline.step_index(term.period, term.step, term.time, times)
                flows = partial(Flows, key, step, term.period)
                if term.nodes is None or term.others is None:
                    yield flows(*pairs, -term.flows[once])
                elif key != FACES:
                    yield flows(first + term.nodes - 1, term.others, -term.flows)
                elif (other := firsts[term.names[2]]) > first:  # an exchange is in the files of both models
                    yield flows(first + term.nodes - 1, other + term.others - 1, -term.flows)


def _reaches(gauges: Sequence[Gauge], file: str) -> list[Reach]:
    return list(dict.fromkeys(gauge for gauge in gauges if isinstance(gauge, Reach) and gauge.file == file))
