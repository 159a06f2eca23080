"""The rows of the data table as cells and times of a MODFLOW model, and what it gives there as it stands."""

import logging
import math
from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.case.cells import locate, numbered
from postrisk_mpi.case.headers import ROLES
from postrisk_mpi.case.kinds import read_kinds
from postrisk_mpi.case.modflow_folder import ModelFolder
from postrisk_mpi.case.numerals import is_number
from postrisk_mpi.case.table import Table
from postrisk_mpi.case.times import model_times
from postrisk_mpi.models.base import Placement
from postrisk_mpi.models.modflow.layout import Timeline
from postrisk_mpi.models.modflow.model import CONCENTRATION, DRAWDOWN, HEAD, Probes
from postrisk_mpi.models.modflow.proof import Baseline

KINDS = {"head": HEAD, "drawdown": DRAWDOWN, "concentration": CONCENTRATION}


def read_probes(data: Table, model: ModelFolder) -> Probes:
    kinds = np.array([KINDS[name] for name in read_kinds(data)])
    if "kind" not in data.settled and (kinds != HEAD).any():
        model.context.corrections.add("kinds")
    cells, solute = locate(data, model.layout.grid()), kinds == CONCENTRATION
    flow, times = model.layout.timeline, _times(data, solute, model)
    ends = np.full(len(data), flow.end)
    times[~solute] = flow.meant(times[~solute])
    if solute.any():
        transport, species = model.need_transport("a concentration in the data"), model.section.species
        ends[solute], times[solute] = transport.timeline.end, transport.timeline.meant(times[solute])
        for at in np.flatnonzero(solute & ~transport.active.ravel()[cells]):
            raise data.place_error(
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
    lasts = f"{layout.timeline.end:.10g}{unit}"
    if solute.any() and not math.isclose(ends[solute][0], layout.timeline.end, rel_tol=1e-6):
        lasts += f", its transport for {ends[solute][0]:.10g}{unit}"
    return Placement(
        kinds=tuple(names[kind] for kind in probes.kinds.tolist()),
        cells=numbered(probes.cells, layout.grid()),
        times=probes.times,
        ends=ends,
        units=tuple(model.concentration_units if is_solute else layout.length_units for is_solute in solute),
        untouched=probes.read(baseline.heads, baseline.concentrations),
        time_units=layout.time_units,
        summary=f"The model runs for {lasts}{start}.",
    )


def _has_plain_times(data: Table) -> bool:
    """Whether a column is called "time" and holds numbers."""
    return "time" in data.settled and all(map(is_number, filter(None, data.texts("time", blank=""))))


def _times(data: Table, solute: Bools, model: ModelFolder) -> Floats:
    """Heads have the flow model's stress periods, and concentrations the transport model's."""
    flow = transport = model.layout.timeline
    steady = len(flow.periods) == 1 and flow.periods[0].steady  # the heads are the same at all times
    if solute.any():
        transport = model.need_transport("a concentration in the data").timeline
    elif steady and ("date" in data.columns or not _has_plain_times(data)):
        return np.full(len(data), math.inf)
    ends = (_step_ends(transport if steady else flow), _step_ends(transport))
    times = model_times(data, replace(model.calendar(), step_ends=[ends[row] for row in solute.tolist()]))
    plain = data.numbers("time", blank=math.inf) if _has_plain_times(data) else math.inf
    if (times != plain).any():
        model.context.corrections.add("times")
    log, source = logging.getLogger("postrisk"), data.path.name
    if steady and solute.any():
        times[~solute & ((times != plain) | (times > flow.end))] = math.inf
    elif (
        "date" in data.used
        and 0 < solute.mean() < 1
        and not math.isclose(flow.end, transport.end, rel_tol=1e-4)
    ):
        log.warning(
            f"The flow model lasts {flow.end:g} and the transport model {transport.end:g}, but the dates of "
            f"{source} count from the same start in both. Give the column 'time' if that is not meant."
        )
    if np.isinf(times).all() and sum(map(len, ends[1])) > 1 and (unused := _unused_numbers(data)):
        log.warning(
            f"{source} has no times, so every row is compared with the end of the run. If the column "
            f"{unused[0]!r} gives the time, name it in data.columns; if not, list it in data.ignore."
        )
    return times


def _step_ends(timeline: Timeline) -> list[Floats]:
    return np.split(timeline.step_ends(), np.cumsum([period.steps for period in timeline.periods])[:-1])


def _unused_numbers(data: Table) -> list[str]:
    """The headers of the columns without a role that begin with a number."""
    cells = zip(data.columns, data.headers, data.cells[0], strict=True)
    return [name for column, name, text in cells if column not in ("", "species", *ROLES) and is_number(text)]


def _require_within_run(data: Table, times: Floats, ends: Floats, model: ModelFolder) -> None:
    for at in np.flatnonzero((times < 0) | (np.isfinite(times) & (times > ends * (1 + 1e-6)))):
        remedy, start = "Give the time since the model's start, in its own units.", model.calendar().start
        if start and ("date" in data.used or "year" in data.used):
            remedy = f"Dates count from {start:%Y-%m-%d}. Check model.start and data.date_order."
        raise data.error(
            int(at),
            f"time {times[at]:.10g} is outside the run, which lasts from 0 to {ends[at]:.10g}. {remedy}",
        )
