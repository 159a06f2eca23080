"""Packages that the twin lacks, as simple boundaries with the flows of one run of the user's own model.

The run is made only if such a package is there, and by one rank for all. Each stress period gets the mean
over its time steps.
"""

import shutil
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.flows.gauges import Flows
from postrisk_mpi.models.modflow.flows.mf6 import budget_key
from postrisk_mpi.models.modflow.fortran import Lines
from postrisk_mpi.models.modflow.grid_model import GridModel
from postrisk_mpi.models.modflow.inputs.mf6_lists import PackageList, read_cell
from postrisk_mpi.models.modflow.layout import HUGE
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.modflow.project import Project, Workspace
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.models.twin.formulas import Formulas
from postrisk_mpi.models.twin.network import Boundary, Cells

_REPLACED = ("MAW6", "LAK6", "UZF6", "API6", "RCH6", "EVT6")


class RealFlows:
    def __init__(self, project: Project, scratch: Scratch) -> None:
        self._project, self._scratch = project, scratch

    @cached_property
    def _run(self) -> tuple[list[Flows], Floats, Floats]:
        """The packages' flows, the length of each step, and the heads as (steps, cells)."""
        project = self._project
        flow = project.flow

        def run() -> tuple[list[Flows], Floats, Floats]:
            files = project.bundle.patched(*flow.saving(range(flow.layout.shape[0]), budgets=True))
            folder = self._scratch.folder / "twin"
            try:
                Workspace(project, folder, files).run_flow(None)
                terms, times, heads = self._read(folder)
            finally:
                shutil.rmtree(folder, ignore_errors=True)
            return terms, np.diff(times, prepend=0.0) + 1e-300, heads

        try:
            return self._scratch.attempt_for_all(run)
        except RunFailed as failure:
            raise NoTwin(
                f"the run that gives the flows of the packages that it lacks has failed: {failure.cause}"
            ) from None

    def _read(self, folder: Path) -> tuple[list[Flows], Floats, Floats]:
        """The flows, the times and the heads that the run has saved."""
        flow = self._project.flow
        assert isinstance(flow, Modflow6)
        packages = [(model.member.name, one) for model in flow.group.models for one in model.member.entries]
        keys = frozenset(budget_key(model, one.name) for model, one in packages if one.kind in _REPLACED)
        heads = flow.saved_heads(folder, flow.heads)
        values = heads.values.reshape(len(heads.times), -1)
        return flow.saved_terms(folder, keys, heads.times), heads.times, values

    def _means(self, key: str) -> Iterator[tuple[Ints, Ints, Floats, Floats] | None]:
        """For each stress period: the cells, the boundaries' numbers, the inflows and the heads."""
        terms, lengths, heads = self._run
        by_period: dict[int, list[Flows]] = {}
        for one in terms:
            if one.key == key and len(one.cells):
                by_period.setdefault(one.period, []).append(one)
        for period in range(len(self._project.flow.layout.timeline.periods)):
            if not (own := by_period.get(period)):
                yield None
                continue
            steps = sorted({one.step for one in own})
            pairs = np.hstack([[one.cells, one.cells if one.others is None else one.others] for one in own])
            (cells, numbers), at = np.unique(pairs.astype(np.int64), axis=1, return_inverse=True)
            volumes = np.bincount(
                at.ravel(), np.concatenate([-one.leaving * lengths[one.step] for one in own])
            )
            mean = np.average(heads[np.ix_(steps, cells)], 0, lengths[steps])
            yield cells, numbers, volumes / lengths[steps].sum(), mean

    def as_rates(self, key: str, formulas: Formulas) -> list[Boundary | None]:
        return [
            own and Boundary("wel", key, own[0], {"rate": formulas.certain(own[2])}, own[1])
            for own in self._means(key)
        ]

    def as_heads(self, key: str, conductances: Floats, formulas: Formulas) -> list[Boundary | None]:
        """General heads with these conductances, by cell, and the levels that give the run's flows."""
        found: list[Boundary | None] = []
        for own in self._means(key):
            if own is None:
                found.append(None)
                continue
            cells, numbers, inflows, heads = own
            acts = (inflows != 0) & (np.abs(heads) < HUGE / 1e6) & (conductances[cells] > 0)
            cond = (conductances / np.maximum(np.bincount(cells, minlength=len(conductances)), 1))[
                cells[acts]
            ]
            columns = {
                "cond": formulas.certain(cond),
                "level": formulas.certain(heads[acts] + inflows[acts] / cond),
            }
            found.append(Boundary("ghb", key, cells[acts], columns, numbers[acts]))
        return found


def lake_conductances(model: GridModel, source: Lines, lakes: PackageList, cells: Cells) -> Floats:
    """By cell: those of the lake's bed, in series with the aquifer as the user has it."""
    found, size, arrays = np.zeros(len(cells.area)), len(model.part.shape), model.arrays("NPF6")
    k, k33 = arrays["K"].values.ravel(), arrays.get("K33", arrays["K"]).values.ravel()
    if "K33OVERK" in blocks.settings(model.stage, model.open("NPF6"), "OPTIONS"):
        k33 = k33 * k
    for words in map(blocks.keywords, lakes.other_blocks.get("CONNECTIONDATA", [])):
        cell, kind = read_cell(model, source, words[2:]), words[2 + size]
        leakance = 1e30 if words[3 + size] == "NONE" else source.value(words[3 + size], "BEDLEAK")
        low, high, length, width = (
            source.value(word, "the lake's connection") for word in words[4 + size : 8 + size]
        )
        thickness, own = cells.top[cell] - cells.bottom[cell], cell - model.part.first
        area, resistance = cells.area[cell], thickness / 2 / k33[own]
        if kind == "HORIZONTAL":
            area, resistance = width * (high - low or thickness), length / k[own]
        found[cell] += area * leakance / (1.0 + leakance * resistance)
    return found
