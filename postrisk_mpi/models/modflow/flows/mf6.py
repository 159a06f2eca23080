"""The flows of MODFLOW 6: from each model's budget file, and from observations of SFR."""

import difflib
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.bundle import Patch
from postrisk_mpi.models.modflow.flows import budget
from postrisk_mpi.models.modflow.flows.gauges import FACES, Exchange, Flows, Gauge, Place, Reach, measure
from postrisk_mpi.models.modflow.fortran import join_lines, number
from postrisk_mpi.models.modflow.grid_model import ModelGroup
from postrisk_mpi.models.modflow.inputs.base import Missing
from postrisk_mpi.models.modflow.inputs.mf6 import Modflow6Inputs
from postrisk_mpi.models.modflow.inputs.mf6_lists import ADVANCED, COLUMNS
from postrisk_mpi.models.modflow.inputs.rows import Row
from postrisk_mpi.models.modflow.layout import HUGE, Timeline

# The flow out of a reach goes on downstream, out of the model or to a mover. MODFLOW gives it as negative.
_OBSERVED = {"streamflow": ("downstream-flow",), "stage": ("stage",)}
_OF_ARRAYS = re.compile(r"/(RCH|EVT|CHD|WEL|DRN|RIV|GHB)[AG]-")


def budget_key(model: str, package: str) -> str:
    """Some versions call a package of arrays without a name RCHA-1 or RIVG-1, and others RCH-1 or RIV-1."""
    return _OF_ARRAYS.sub(r"/\1-", f"{model}/{package}".upper())


def no_boundname(wanted: str, names: Sequence[str], package: str) -> Missing:
    known = sorted(set(filter(None, names)))
    near = difflib.get_close_matches(wanted, known, 1)
    listed = f"Its boundnames are {', '.join(known[:20])}." if known else "It has none: choose by cells."
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return Missing(f"no boundary of {package} has the boundname {wanted!r}. {hint}{listed}")


def find_gauge(inputs: Modflow6Inputs, place: Place) -> Exchange | Reach:
    packages = inputs.packages(place.package or "sfr", place.model)
    if stray := [one.kind for _, one in packages if one.kind not in (*COLUMNS, *ADVANCED)]:
        raise Missing(f"{stray[0][:-1]} is no boundary package.")
    require_solute_leaves(place, [one.kind[:-1] for _, one in packages])
    rows: dict[str, list[Row]] = {}
    if place.boundname or place.by_cell or place.variable != "outflow":
        for model, package in packages:
            found = inputs.rows(model, package)
            rows[budget_key(model.member.name, package.name)] = found.rows if found else []
    every = [row for own in rows.values() for row in own]
    named = [row for row in every if not place.boundname or row.boundname == place.boundname]
    if place.boundname and not named:
        raise no_boundname(place.boundname, [row.boundname for row in every], place.package or "sfr")
    if place.variable != "outflow":
        if len(packages) > 1 or packages[0][1].kind != "SFR6":
            raise Missing(
                "only SFR has a streamflow and a stage. Name one package of that type, and its model "
                "if there are several."
            )
        return Reach(place.variable, packages[0][1].file, (only_reach(place, named).number,))
    keys, cells = frozenset(budget_key(model.member.name, one.name) for model, one in packages), place.cells
    if place.by_cell and cells is None:
        cells = cells_of(named)
    numbers = {key: _numbers(own, place.boundname) for key, own in rows.items()} if place.boundname else None
    return Exchange(keys, cells, numbers, place.by_cell)


def require_solute_leaves(place: Place, kinds: Sequence[str]) -> None:
    """A mass takes the water to leave with its cell's concentration, which evaporating water does not."""
    if place.by_cell and {"EVT", "ETS", "UZF"} & set(kinds):
        raise Missing(
            "water that evaporates leaves solute behind, so this package has no mass. Name another."
        )


def cells_of(rows: Sequence[Row]) -> Ints:
    cells = np.unique([row.cell for row in rows if row.cell >= 0]).astype(np.int64)
    if not len(cells):
        raise Missing("the cells of this package are not known. Give them, or their layers.")
    return cells


def only_reach(place: Place, rows: Sequence[Row]) -> Row:
    found = [row for row in rows if place.reach in (None, row.number)]
    found = [row for row in found if place.cells is None or row.cell in place.cells]
    if len(found) != 1:
        given = f"{len(found)} reaches match" if found else "no reach matches"
        numbers = [row.number for row in found or rows] or [0]
        raise Missing(f"{given}. Give the number of one, from {min(numbers)} to {max(numbers)}, as reach.")
    return found[0]


def _numbers(rows: Sequence[Row], boundname: str) -> dict[int, Ints]:
    blocks: dict[int, list[int]] = {}
    for row in rows:
        blocks.setdefault(row.period or 0, []).extend([row.number] * (row.boundname == boundname))
    return {period: np.array(numbers, np.int64) for period, numbers in blocks.items()}


class Modflow6Flows:
    def __init__(self, group: ModelGroup, exchanges: Sequence[str], timeline: Timeline) -> None:
        self._group, self._exchanges, bundle = group, exchanges, group.models[0].stage.bundle
        self.budgets = [bundle.fresh("postrisk.cbc") for _ in group.models]
        streams = [one.file for model in group.models for one in model.member.entries if one.kind == "SFR6"]
        self._tables = {
            file: (bundle.fresh("postrisk_sfr.obs"), bundle.fresh("postrisk_sfr.csv")) for file in streams
        }
        self._timeline = timeline

    def saving(self, gauges: Sequence[Gauge], budgets: bool) -> Patch:
        """The options that make the packages give these flows. Output control is the caller's."""
        files, rewrites = {}, {}
        for file, (name, table) in self._tables.items():
            if reaches := _reaches(gauges, file):
                kinds = [(kind, one.numbers[0]) for one in reaches for kind in _OBSERVED[one.variable]]
                lines = [f"  gauge{at} {kind} {reach}" for at, (kind, reach) in enumerate(kinds)]
                options = ["BEGIN OPTIONS", "  DIGITS 15", "END OPTIONS"]
                files[name] = join_lines(
                    [*options, f"BEGIN CONTINUOUS FILEOUT {table}", *lines, "END CONTINUOUS"]
                )
                rewrites[file] = partial(blocks.with_options, added=[f"OBS6 FILEIN {name}"], dropped="OBS6")
        for model in self._group.models if budgets else ():
            rewrites[model.grid_file] = partial(blocks.with_options, added=[], dropped="NOGRB")
            rewrites[model.member.name_file] = partial(
                blocks.with_options, added=["SAVE_FLOWS"], dropped="SAVE_FLOWS"
            )
        for file in self._exchanges if budgets else ():
            rewrites[file] = partial(blocks.with_options, added=["SAVE_FLOWS"], dropped="SAVE_FLOWS")
        return Patch(files=files, rewrites=rewrites)

    def read(self, folder: Path, gauges: Sequence[Gauge], times: Floats, double: bool) -> Floats:
        reaches: dict[Reach, Floats] = {}
        for file, (_, table) in self._tables.items():
            if own := _reaches(gauges, file):
                rows = _read_table(folder / table)
                columns = iter(rows[: self._group.simulation.own_steps(rows[:, 0])].T[1:])
                for one in own:
                    total = np.sum([next(columns) for _ in _OBSERVED[one.variable]], axis=0)
                    total[np.abs(total) >= HUGE] = np.nan  # the reach is inactive
                    reaches[one] = total if one.variable == "stage" else 0.0 - total
        keys = frozenset().union(*(gauge.keys for gauge in gauges))
        return measure(gauges, self.terms(folder, keys, times) if keys else (), reaches, len(times))

    def terms(self, folder: Path, keys: frozenset[str], times: Floats) -> Iterator[Flows]:
        firsts = {model.member.name.upper(): model.part.first for model in self._group.models}
        for model, file in zip(self._group.models, self.budgets, strict=True):
            first = model.part.first
            if FACES in keys:
                cells, others = budget.read_connections(folder / model.binary_grid)
                once = np.flatnonzero(cells < others)
                pairs = first + cells[once], first + others[once]
            for term in budget.read_terms(budget.read_bytes(folder / file), double=True):
                key = (
                    FACES
                    if term.label == "FLOW-JA-FACE"
                    else budget_key(*term.names[2:])
                    if term.names
                    else ""
                )
                if key not in keys or term.period >= model.periods:  # see `Simulation.closing`
                    continue
                step = self._timeline.step_index(term.period, term.step, term.time, times)
                if term.nodes is None or term.others is None:
                    yield Flows(key, step, term.period, *pairs, -term.flows[once])
                elif key != FACES:
                    yield Flows(key, step, term.period, first + term.nodes - 1, term.others, -term.flows)
                elif (other := firsts[term.names[2]]) > first:  # an exchange is in the files of both models
                    yield Flows(
                        key, step, term.period, first + term.nodes - 1, other + term.others - 1, -term.flows
                    )


def _reaches(gauges: Sequence[Gauge], file: str) -> list[Reach]:
    return list(dict.fromkeys(one for one in gauges if isinstance(one, Reach) and one.file == file))


def _read_table(path: Path) -> Floats:
    try:
        lines = path.read_text("latin-1").splitlines()[1:]
        return np.array([[number(text) for text in line.split(",")] for line in lines], ndmin=2)
    except (OSError, ValueError) as error:
        raise RunFailed("unreadable output", f"{path.name}: {error}") from None
