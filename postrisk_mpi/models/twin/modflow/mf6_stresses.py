"""The boundary packages of MODFLOW 6, as lists or as arrays, in each stress period."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.modflow.blocks import BlockFile
from postrisk_mpi.formats.modflow.grid_model import GridModel
from postrisk_mpi.formats.modflow.inputs.arrays import PeriodArrays
from postrisk_mpi.formats.modflow.inputs.mf6_lists import COLUMNS, MULTIPLIED
from postrisk_mpi.formats.modflow.layout import read_cell
from postrisk_mpi.formats.modflow.simulation import Package
from postrisk_mpi.models.modflow.flows.mf6 import budget_key
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.mf6_movers import with_movers
from postrisk_mpi.models.twin.modflow.mf6_series import TimeSeries
from postrisk_mpi.models.twin.modflow.mf6_streams import read_streams
from postrisk_mpi.models.twin.modflow.stresses import (
    Periods,
    Site,
    Stress,
    by_period,
    from_arrays,
    from_list,
    shared,
)
from postrisk_mpi.models.twin.network import Boundary, Cells

_IN_TWIN = ("WEL6", "RCH6", "GHB6", "RIV6", "DRN6", "EVT6", "CHD6", "SFR6")
_FROM_A_RUN = ("MAW6", "LAK6", "UZF6", "API6")


def real_keys(flow: Modflow6) -> frozenset[str]:
    """Return the terms of the budget that the twin may have to take from a run."""
    return frozenset(
        budget_key(model.member.name, package.name)
        for model in flow.group.models
        for package in model.member.entries
        if package.kind in (*_FROM_A_RUN, "RCH6", "EVT6")
    )


def read_stresses(site: Site[Modflow6]) -> list[Periods]:
    packages = [
        shared(_boundaries(site, model, package))
        for model in site.flow.group.models
        for package in model.member.entries
        if package.kind in (*_IN_TWIN, *_FROM_A_RUN)
    ]
    return with_movers(site.flow, packages)


def multiplied(kind: str, options: Mapping[str, str], rows: Stress) -> Stress:
    """Return the rows with the factor that AUXMULTNAME names."""
    if not (factor := options.get("AUXMULTNAME", "").lower()):
        return rows
    name = MULTIPLIED[kind]
    return Stress(rows.cells, rows.columns | {name: rows.columns[name] * rows.columns[factor]})


def _boundaries(site: Site[Modflow6], model: GridModel, package: Package) -> Iterator[Boundary | None]:
    """Return one package's boundary in each stress period."""
    key = budget_key(model.member.name, package.name)
    source = BlockFile(model.stage, package.file)
    options = source.settings()
    if package.kind == "LAK6":
        return site.real.as_heads(key, _lake_conductances(model, source, site.cells), site.sources.formulas)
    if package.kind in _FROM_A_RUN or "TAS6" in options:
        return site.real.as_rates(key, site.sources.formulas)
    given = site.flow.inputs.stresses(model, package)
    if isinstance(given, PeriodArrays):
        names = [*COLUMNS[package.kind], *source.auxiliary()]
        stacks = model.part.first + np.arange(model.part.size).reshape(model.shape[0], -1)
        periods = from_arrays(given, names, site.periods, site.sources, stacks, np.zeros_like(stacks[0]))
    else:
        series = TimeSeries(source, site.flow.layout.timeline, site.notes)
        if package.kind == "SFR6":
            return read_streams(site, given, source, key, series)
        periods = from_list(given, given.keys + given.auxiliary, site.periods, site.sources, series)
        if "SURF_RATE_SPECIFIED" in options and "pxdp:1" not in given.keys:
            site.notes.append(
                f"SURF_RATE_SPECIFIED in {source.origin.name} is left out, since there is one segment."
            )
    ramp = source.value(options.get("AUTO_FLOW_REDUCE") or "0", "AUTO_FLOW_REDUCE")

    def build(rows: Stress) -> Boundary | None:
        if not len(rows.cells):
            return None
        shares = _reduced_share(options, ramp, rows.columns, site.cells.thickness[rows.cells])
        rows = multiplied(package.kind, options, rows)
        boundary = site.boundary(package.kind[:-1].lower(), key, rows, COLUMNS[package.kind], shares)
        if depth := options.get("AUXDEPTHNAME", "").lower():
            level = boundary.columns["level"] + rows.columns[depth] * 0.5
            boundary = replace(boundary, columns={**boundary.columns, "level": level})
        segments = 1 + sum(name.startswith("pxdp:") for name in rows.columns)
        return _in_segments(boundary, segments) if segments > 1 else boundary

    return by_period(periods, build)


def _reduced_share(
    options: Mapping[str, str], ramp: float | Floats, given: dict[str, Numbers], thickness: Floats
) -> float | Floats:
    """Return the lowest share of each well's cell, over which its rate is reduced."""
    if "AUTO_FLOW_REDUCE" not in options:
        return 0.0
    if variable := options.get("AUTO_FLOW_REDUCE_AUXNAME", "").lower():
        ramp = given[variable].scales
    if "FLOW_REDUCTION_LENGTH" in options:
        return ramp / thickness
    return np.where(np.greater(ramp, 0), np.minimum(ramp, 1.0), 0.1)


def _in_segments(boundary: Boundary, segments: int) -> Boundary:
    """Evapotranspiration that falls in several straight lines, as the sum of one row for each."""
    given = boundary.columns
    count = len(boundary.cells)
    formulas = given["rate"].formulas
    zero, one = formulas.certain(np.zeros(count)), formulas.certain(np.ones(count))
    depths = [zero, *(given[f"pxdp:{at}"] for at in range(1, segments)), one]
    rates = [given.get("petm:0", one), *(given[f"petm:{at}"] for at in range(1, segments)), zero]
    parts = [
        {
            **given,
            "rate": given["rate"] * (rates[at] - rates[at + 1]),
            "level": given["level"] - given["depth"] * depths[at],
            "depth": given["depth"] * (depths[at + 1] - depths[at]),
        }
        for at in range(segments)
    ]
    columns = {name: formulas.joined([part[name] for part in parts]) for name in given}
    numbers = np.tile(np.arange(1, count + 1), segments)
    return replace(boundary, cells=np.tile(boundary.cells, segments), columns=columns, numbers=numbers)


def _lake_conductances(model: GridModel, source: BlockFile, cells: Cells) -> Floats:
    """Return for each cell that of the lake's bed, in series with the aquifer as the user has it."""
    conductances = np.zeros(len(cells.area))
    arrays = model.arrays("NPF6")
    k = arrays["K"].values.ravel()
    k33 = arrays.get("K33", arrays["K"]).values.ravel()
    if "K33OVERK" in model.options("NPF6"):
        k33 = k33 * k
    for text, line in source.block("CONNECTIONDATA"):
        cell = read_cell(text, model.part, line[2:])
        kind, bed, *sizes = line[2 + len(model.part.shape) :]
        leakance = 1e30 if bed == "NONE" else text.value(bed, "BEDLEAK")
        low, high, length, width = (text.value(word, "the lake's connection") for word in sizes[:4])
        thickness = cells.top[cell] - cells.bottom[cell]
        if kind == "HORIZONTAL":
            area = width * (high - low or thickness)
            resistance = length / k[cell - model.part.first]
        else:
            area = cells.area[cell]
            resistance = thickness / 2 / k33[cell - model.part.first]
        conductances[cell] += area * leakance / (1.0 + leakance * resistance)
    return conductances
