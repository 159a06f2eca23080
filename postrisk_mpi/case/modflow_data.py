"""The rows of the data table as cells and times of a MODFLOW model, and what it gives there as it stands."""

import math

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case import headers
from postrisk_mpi.case.cells import locate, numbered
from postrisk_mpi.case.modflow_folder import ModelFolder
from postrisk_mpi.case.numerals import is_number
from postrisk_mpi.case.table import Table
from postrisk_mpi.case.times import model_times
from postrisk_mpi.models.base import Placement
from postrisk_mpi.models.modflow.model import CONCENTRATION, DRAWDOWN, HEAD, Probes
from postrisk_mpi.models.modflow.proof import Baseline

KINDS = {"head": HEAD, "drawdown": DRAWDOWN, "concentration": CONCENTRATION}

_OTHER_KIND_COLUMNS = ("type", "obs type", "obs_type", "obstype", "parameter", "variable")


def read_probes(data: Table, model: ModelFolder) -> Probes:
    kinds = np.array([KINDS[name] for name in _kinds(data)])
    cells, solute = locate(data, model.layout.grid()), kinds == CONCENTRATION
    flow = model.layout.timeline
    timeless = len(flow.periods) == 1 and flow.periods[0].steady and not solute.any()
    if timeless and ("date" in data.columns or not _has_plain_times(data)):
        times = np.full(len(data), math.inf)  # the heads are the same at all times, so dates do not matter
    else:
        times = model_times(data, model.calendar())
        plain = data.numbers("time", blank=math.inf) if _has_plain_times(data) else math.inf
        if (times != plain).any():
            model.context.corrections.add("times")
    ends = np.full(len(data), flow.end)
    times[~solute] = flow.meant(times[~solute])
    if solute.any():
        transport, species = model.need_transport("a concentration in the data"), model.section.species
        ends[solute], times[solute] = transport.timeline.end, transport.timeline.meant(times[solute])
        for at in np.flatnonzero(solute & ~transport.active.ravel()[cells]):
            raise data.error(
                int(at), "the cell is inactive in the transport model. Move the point or delete the row."
            )
        if "species" in data.columns:
            for at in np.flatnonzero(solute & (data.integers("species", blank=species) != species)):
                raise data.error(int(at), f"only one species is supported, and model.species is {species}.")
    _require_within_run(data, times, ends, model)
    model.record(cells[~solute], cells[solute])
    return Probes(kinds, cells, times, model.drawdown_from() if DRAWDOWN in kinds else None)


def placement(probes: Probes, model: ModelFolder, baseline: Baseline) -> Placement:
    names, layout, calendar = {number: name for name, number in KINDS.items()}, model.layout, model.calendar()
    solute = probes.kinds == CONCENTRATION
    ends = np.where(solute, model.transport.timeline.end if model.transport else 0.0, layout.timeline.end)
    start = (
        f", and time 0 is {calendar.start.isoformat(' ').removesuffix(' 00:00:00')}" if calendar.start else ""
    )
    unit = "" if layout.time_units == "1" else f" {layout.time_units}"
    return Placement(
        kinds=tuple(names[kind] for kind in probes.kinds.tolist()),
        cells=numbered(probes.cells, layout.grid()),
        times=probes.times,
        ends=ends,
        units=tuple(model.concentration_units if is_solute else layout.length_units for is_solute in solute),
        untouched=probes.read(baseline.heads, baseline.concentrations),
        time_units=layout.time_units,
        summary=f"The model runs for {layout.timeline.end:.10g}{unit}{start}.",
    )


def _has_plain_times(data: Table) -> bool:
    """Whether a column is called "time" and holds numbers."""
    return "time" in data.settled and all(map(is_number, filter(None, data.texts("time", blank=""))))


def _kinds(data: Table) -> list[str]:
    """From the column "kind", or else from one such as "type" if that has more than heads."""
    texts = data.texts("kind", blank="")
    for column in _OTHER_KIND_COLUMNS if "kind" not in data.settled else ():
        at = data.columns.index(column) if column in data.columns else None
        if at is not None and any(headers.parse(row[at]).kind not in ("", "head") for row in data.cells):
            texts = data.texts(column, blank="")
    names = [headers.parse(text or "head") for text in texts]
    for row, name in enumerate(names):
        if not name.kind or name.unit:
            raise data.error(
                row, f"there is no kind {texts[row][:40]!r}. Use head, drawdown or concentration."
            )
    return [name.kind for name in names]


def _require_within_run(data: Table, times: Floats, ends: Floats, model: ModelFolder) -> None:
    for at in np.flatnonzero((times < 0) | (np.isfinite(times) & (times > ends * (1 + 1e-6)))):
        remedy, start = "Give the time since the model's start, in its own units.", model.calendar().start
        if start and ("date" in data.used or "year" in data.used):
            remedy = f"Dates count from {start:%Y-%m-%d}. Check model.start and data.date_order."
        raise data.error(
            int(at),
            f"time {times[at]:.10g} is outside the run, which lasts from 0 to {ends[at]:.10g}. {remedy}",
        )
