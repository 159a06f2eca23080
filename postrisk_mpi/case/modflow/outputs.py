"""From the keys of an output or a quantity to what a MODFLOW model must record."""

import math
from datetime import datetime

import numpy as np

from postrisk_mpi.amounts import SECONDS
from postrisk_mpi.arrays import Ints
from postrisk_mpi.case.data.calendar import NO_UNIT
from postrisk_mpi.case.modflow.cells import Chooser
from postrisk_mpi.case.modflow.folder import NO_CELLS, ModelFolder
from postrisk_mpi.case.modflow.keys import CellsSection, PlaceSection, QuantitySection
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.inputs.base import Missing
from postrisk_mpi.formats.modflow.layout import Timeline
from postrisk_mpi.models.base import Label
from postrisk_mpi.models.modflow.boundaries import Place, find_gauge
from postrisk_mpi.models.modflow.flows.gauges import Between, Exchange
from postrisk_mpi.models.modflow.modpath import ParticleRelease, Tracking
from postrisk_mpi.models.modflow.quantities import KINDS, OF_FLOWS, Quantity

_BOUNDARIES = {
    "riv": "the river",
    **dict.fromkeys(("sfr", "str"), "the stream"),
    **dict.fromkeys(("drn", "drt"), "the drains"),
    **dict.fromkeys(("wel", "maw", "mnw2"), "the wells"),
    "lak": "the lake",
    "ghb": "the general-head boundary",
    "chd": "the fixed heads",
}


def model_time(given: float | datetime, key: str, model: ModelFolder, timeline: Timeline) -> float:
    """A time or a date of the case, which must lie within the run."""
    time = given
    if isinstance(time, datetime):
        calendar = model.calendar()
        if calendar.start is None or calendar.unit not in SECONDS:
            problem = NO_UNIT if calendar.start else f"{calendar.no_start}. Set model.start"
            raise InputError(f"{key}: this is a date, but {problem}.")
        zone = calendar.start.tzinfo or time.tzinfo
        moment, start = (
            date if date.tzinfo else date.replace(tzinfo=zone) for date in (time, calendar.start)
        )
        time = (moment - start).total_seconds() / SECONDS[calendar.unit]
    if not 0 <= time <= timeline.end * (1 + 1e-6):
        raise InputError(
            f"{key}: time {time:.10g} is outside the run, which lasts from 0 to {timeline.end:.10g}."
        )
    return min(float(timeline.meant(np.array(time))), timeline.end)


def _chooser(section: CellsSection, key: str, model: ModelFolder, variable: str = "head") -> Chooser:
    active = model.layout.active
    if variable == "concentration":
        active = active & model.need_transport("a concentration").active
    return Chooser(section, key, model.layout, model.context, active)


def record(
    section: PlaceSection, variable: str, key: str, model: ModelFolder, by_cell: bool = False
) -> tuple[Ints, Ints | None]:
    """Have the model record an output. Returns its columns and its `Quantity.others`."""
    chooser = _chooser(section, key, model, variable)
    if variable == "head_difference":
        model.record(cells := chooser.listed(), NO_CELLS)
        return cells[:1], cells[1:]
    if variable not in OF_FLOWS:
        cells = chooser.cells()
        model.record(*((NO_CELLS, cells) if variable == "concentration" else (cells, NO_CELLS)))
        return cells, None
    if section.to is not None:
        cells, to = chooser.cells(), _chooser(section.to, f"{key}.to", model).cells()
        if len(shared := np.intersect1d(cells, to)):
            name = model.layout.numbering.name(shared[0])
            raise InputError(f"{key}.to: the cell at {name} is in both zones.")
        return model.add_gauge(Between(cells, to), key), None
    chosen = chooser.cells() if section.has_cells else None
    package = section.package or "sfr"
    place = Place(variable, package, section.boundname, chosen, section.reach, section.segment, by_cell)
    try:
        gauge = find_gauge(model.flow.flows.packages(package, section.model), place)
    except Missing as error:
        raise InputError(f"{key}: {error}") from None
    return model.add_gauge(gauge, key), gauge.cells if by_cell and isinstance(gauge, Exchange) else None


def _track_particles(section: QuantitySection, key: str, model: ModelFolder) -> Ints:
    """Have each run track the quantity's particles, and return the cells that they start in."""
    timeline = model.layout.timeline
    release = model_time(section.release or 0.0, f"{key}.release", model, timeline)
    latest = release + max(model.context.thresholds, default=0.0)
    ends_too_soon = not timeline.periods[-1].steady and latest > timeline.end * (1 + 1e-6)
    if section.kind == "travel_time" and ends_too_soon:
        raise InputError(
            f"{key}: the hazard's travel time reaches to {latest:g}, past the end of the model, "
            f"{timeline.end:g}, so later arrivals would be missed. Lengthen the model, or end it with a "
            "steady period."
        )
    starts = _chooser(section, key, model).cells()
    targets = _chooser(section.to, f"{key}.to", model).cells() if section.to else None
    particles = ParticleRelease(
        starts, targets, section.porosity or 0.0, release, section.weak_sinks != "pass"
    )
    try:
        model.tracking = Tracking(model.flow, particles)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    return starts


def read_quantity(section: QuantitySection, model: ModelFolder) -> Quantity:
    """Return the quantity, and have the model record what it needs."""
    key = "model.quantity"
    reduction = KINDS[section.kind][0]
    variable = section.variable
    timeline = model.layout.timeline
    if variable == "particles":
        return Quantity(reduction, variable, _track_particles(section, key, model))
    if variable == "concentration" or reduction == "mass":
        timeline = model.need_transport(section.kind).timeline
    if reduction == "first":
        _check_breakthrough(timeline, model)
    columns, others = record(section, variable, key, model, by_cell=reduction == "mass")
    if reduction == "mass" and others is not None:
        model.record(NO_CELLS, others)
    since = None if section.since is None else model_time(section.since, f"{key}.since", model, timeline)
    if variable == "drawdown" and since is None:
        since = model.drawdown_from()
    during = None
    if section.during:
        first, last = (model_time(time, f"{key}.during", model, timeline) for time in section.during)
        if last < first or (last == first and reduction in ("above", "below", "mass")):
            raise InputError(f"{key}.during: give [first, last], with the earlier time first.")
        during = (first, last)
    limit = next((given for given in (section.detection_limit, section.limit) if given is not None), math.nan)
    return Quantity(reduction, variable, columns, limit, since, during, others)


def _check_breakthrough(timeline: Timeline, model: ModelFolder) -> None:
    if any(period.steady for period in timeline.periods):
        raise InputError("model.quantity: steady-state transport (SSTATE) has no breakthrough time.")
    if (latest := max(model.context.thresholds, default=0.0)) > timeline.end * (1 + 1e-6):
        raise InputError(
            f"model.quantity: the hazard's time {latest:g} lies past the end of the transport model, "
            f"{timeline.end:g}, so later arrivals would be missed. Lengthen the model, or give the time in "
            "its units."
        )


def units_of(variable: str, model: ModelFolder) -> str:
    length, time = model.layout.length_units, model.layout.time_units
    if variable == "concentration":
        return model.concentration_units
    if variable in OF_FLOWS and variable != "stage":
        return "1" if "1" in (length, time) else f"{length}3/{time}"
    return length


def quantity_label(section: QuantitySection, model: ModelFolder) -> Label:
    name = section.kind.replace("_", " ")
    reduction = KINDS[section.kind][0]
    units = units_of(section.variable, model)
    length = model.layout.length_units
    if reduction in ("above", "below"):
        name = f"time with the {section.variable.replace('_', ' ')} {reduction} {section.limit:g}"
    if reduction in ("first", "above", "below", "least"):
        units = model.layout.time_units
    elif reduction == "mass":
        solute = model.concentration_units
        units = "1" if "1" in (length, solute) else f"{solute} {length}3"
    elif reduction == "share":
        units = "1"
    one_step = sum(period.steps for period in model.layout.timeline.periods) == 1
    if one_step and section.variable in OF_FLOWS:  # a flow is one number for each step
        name = name.removeprefix(f"{reduction} ")
    return Label(name + _boundary_words(section), units)


def _boundary_words(section: QuantitySection) -> str:
    """As in ' to the river "lower"' or ' at reach 12'."""
    text = ""
    if section.package and (section.variable == "outflow" or section.package != "sfr"):
        boundary = _BOUNDARIES.get(section.package, section.package.upper())
        text = f" {'to' if section.variable == 'outflow' else 'of'} {boundary}"
    if section.boundname:
        return f'{text or " at"} "{section.boundname}"'
    return f"{text} at reach {section.reach}" if section.reach else text
