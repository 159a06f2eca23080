"""The rows of the data table as places and times of a MODFLOW model, and what it gives there as it stands."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from pydantic import ValidationError

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.case.data.calendar import Calendar
from postrisk_mpi.case.data.cells import locate, numbered
from postrisk_mpi.case.data.times import model_times
from postrisk_mpi.case.modflow.folder import ModelFolder
from postrisk_mpi.case.modflow.keys import OutputSection
from postrisk_mpi.case.modflow.outputs import model_time, record, units_of
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.layout import Timeline
from postrisk_mpi.formats.numerals import is_number
from postrisk_mpi.formats.tables.headers import ROLES
from postrisk_mpi.formats.tables.kinds import read_kinds
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.models.base import Placement
from postrisk_mpi.models.modflow.proof import Baseline
from postrisk_mpi.models.modflow.protocols import Transport
from postrisk_mpi.models.modflow.quantities import OF_FLOWS, Probes

_PLACE_COLUMNS = ("model", "package", "boundname", "reach", "segment")


class DataRows:
    """Has the model record what each row needs: a cell, a flow, or one of `model.outputs`."""

    def __init__(self, data: Table, model: ModelFolder) -> None:
        self._model = model
        self._names = data.texts("name", blank="")
        for name in sorted(set(map(str.lower, model.section.outputs)) - set(map(str.lower, self._names))):
            raise InputError(
                f"model.outputs.{name}: no row of {', '.join(str(file.path) for file in data.files)} that is "
                "used has this name. Correct the name, or delete the output."
            )
        calendar = model.calendar()
        recorded: dict[str, tuple[int, int]] = {}
        files = [_FileRows(file, model, calendar, recorded) for file in data.files]
        variables = tuple(variable for file in files for variable in file.variables)
        self._places = tuple(place for file in files for place in file.places)
        self._of_cells = np.concatenate([file.of_cells for file in files])
        self._ends = np.concatenate([file.ends for file in files])
        self.probes = Probes(
            variables,
            np.concatenate([file.columns for file in files]),
            np.concatenate([file.times for file in files]),
            np.concatenate([file.minus for file in files]),
            np.concatenate([file.since for file in files]),
            model.drawdown_from() if "drawdown" in variables else None,
        )

    def named_cells(self) -> list[tuple[int, str]]:
        """Each observed cell, with the name of its first row."""
        rows = np.flatnonzero(self._of_cells)[::-1].tolist()
        return list(reversed({int(self.probes.columns[row]): self._names[row] for row in rows}.items()))

    def placement(self, baseline: Baseline | None) -> Placement:
        """Return where and when each row is read, and its value in the model as it stands."""
        model = self._model
        probes = self.probes
        calendar = self._model.calendar()
        layout = model.layout
        grid = model.layout.whole
        ends = self._ends
        start = ""
        if calendar.start:
            start = f", and time 0 is {calendar.start.isoformat(' ').removesuffix(' 00:00:00')}"
        unit = "" if layout.time_units == "1" else f" {layout.time_units}"
        lasts = f"{layout.timeline.end:.10g}{unit}"
        if len(other := ends[~np.isclose(ends, layout.timeline.end, rtol=1e-6, atol=0.0)]):
            lasts += f", its transport for {other[0]:.10g}{unit}"
        cells = np.where(self._of_cells, probes.columns, 0)
        centres = np.column_stack(grid.to_map(*grid.face_centres()))[cells % grid.faces]
        return Placement(
            kinds=probes.variables,
            cells=np.where(self._of_cells[:, None], numbered(cells, grid), 0),
            times=probes.times,
            ends=ends,
            units=tuple(units_of(variable, model) for variable in probes.variables),
            untouched=probes.read(baseline) if baseline else np.full(len(cells), np.nan),
            time_units=layout.time_units,
            summary=f"The model runs for {lasts}{start}.",
            places=self._places,
            centres=np.where(self._of_cells[:, None], centres, np.nan),
            map_scale=grid.map_scale,
            start=calendar.start,
        )


class _FileRows:
    """The rows of one file. `recorded` has the columns of the outputs that earlier rows have asked for."""

    def __init__(
        self, data: Table, model: ModelFolder, calendar: Calendar, recorded: dict[str, tuple[int, int]]
    ) -> None:
        self._data = data
        self._model = model
        self._calendar = calendar
        self._names = data.texts("name", blank="")
        count = len(data)
        by_name = {name.lower(): output for name, output in model.section.outputs.items()}
        outputs = [by_name.get(name.lower()) for name in self._names]
        variables = read_kinds(data, [output.kind if output else "" for output in outputs])
        if "kind" not in data.settled and set(variables) != {"head"}:
            model.context.corrections.add("kinds")
        self.of_cells = np.array([variable not in OF_FLOWS for variable in variables])
        solute = np.array(variables) == "concentration"
        columns = np.zeros(count, np.int64)
        minus = np.full(count, -1)
        self.places = [""] * count
        plain = np.flatnonzero(self.of_cells & [output is None for output in outputs])
        for row in (row for row in plain.tolist() if variables[row] == "head_difference"):
            raise data.error(
                row, "a head difference needs two cells. Give them in model.outputs, under its name."
            )
        if len(plain):
            columns[plain] = locate(data.take(plain) if len(plain) < count else data, model.layout.grid())
        since = np.full(count, np.nan)
        for row in np.setdiff1d(np.arange(count), plain).tolist():
            section = outputs[row] or self._flow_of(row, variables[row])
            if (place := repr(section)) not in recorded:
                recorded[place] = self._record(row, section, named=outputs[row] is not None)
            columns[row], minus[row] = recorded[place]
            self.places[row] = self._names[row] if outputs[row] else f"{variables[row]} {columns[row] + 1}"
            if section.since is not None:
                key = f"model.outputs.{self._names[row]}.since"
                since[row] = model_time(section.since, key, model, self._timeline(solute[row]))
        for row in np.flatnonzero(self.of_cells).tolist():
            self.places[row] = self.places[row] or model.layout.numbering.name(columns[row])

        self.variables = variables
        self.columns = columns
        self.minus = minus
        self.times = self._times(solute, columns)
        since_in_table = self._since(solute)
        self.since = np.where(np.isnan(since_in_table), since, since_in_table)
        model.record(columns[self.of_cells & ~solute], columns[solute])

    @cached_property
    def _flow_columns(self) -> dict[str, Sequence[int | str]]:
        data = self._data
        return {
            key: data.integers(key, blank=0).tolist()
            if key in ("reach", "segment")
            else data.texts(key, blank="")
            for key in _PLACE_COLUMNS
            if key in data.columns and (key != "model" or len(self._model.layout.numbering.parts) > 1)
        }

    def _flow_of(self, row: int, variable: str) -> OutputSection:
        """The place of a flow, from the row's own columns."""
        data = self._data
        keys: dict[str, object] = {key: texts[row] for key, texts in self._flow_columns.items() if texts[row]}
        cells = dict(zip(data.columns, data.cells[row], strict=False))
        if any(map(cells.get, ("column", "cell", "node", "x"))) and not {"boundname", "reach"} & set(keys):
            layout = self._model.layout
            part, numbers = layout.numbering.numbers(locate(data.take(np.array([row])), layout.grid())[0])
            keys |= {"cells": [list(numbers)], "model": part.name or None}
        try:
            return OutputSection.model_validate({"kind": variable, **keys})
        except ValidationError as error:
            problem = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise data.error(
                row, f"{problem}. Use the columns, or give the place in model.outputs."
            ) from None

    def _record(self, row: int, section: OutputSection, named: bool) -> tuple[int, int]:
        key = f"model.outputs.{self._names[row]}" if named else str(self._data.error(row, section.kind))
        columns, others = record(section, section.kind, key, self._model)
        if len(columns) != 1:
            raise InputError(f"{key}: an observation is of one cell, and this has {len(columns)}.")
        return int(columns[0]), -1 if others is None else int(others[0])

    def _timeline(self, solute: bool) -> Timeline:
        return _transport(self._model).timeline if solute else self._model.layout.timeline

    def _times(self, solute: Bools, cells: Ints) -> Floats:
        """Return each row's time, and set `ends`, the end of the model that it is compared with."""
        data = self._data
        flow = self._model.layout.timeline
        without_since = data.renamed("since", "") if "since" in data.columns else data
        times = _times(without_since, solute, self._model, self._calendar)
        self.ends = np.full(len(data), flow.end)
        times[~solute] = flow.meant(times[~solute])
        if solute.any():
            transport = _transport(self._model)
            self.ends[solute] = transport.timeline.end
            times[solute] = transport.timeline.meant(times[solute])
            for row in np.flatnonzero(solute)[~transport.active.ravel()[cells[solute]]].tolist():
                raise data.place_error(
                    row, "the cell is inactive in the transport model. Move the point or delete the row."
                )
            species = self._model.section.species
            given = data.integers("species", blank=species) if "species" in data.columns else species
            for row in np.flatnonzero(solute & (given != species)).tolist():
                raise data.error(row, f"only one species is supported, and model.species is {species}.")
        _require_within_run(data, times, self.ends, self._model)
        return times

    def _since(self, solute: Bools) -> Floats:
        """The column "since", which holds times or dates. NaN where it is blank."""
        data = self._data
        since = np.full(len(self._data), np.nan)
        if "since" not in data.columns or not len(rows := np.flatnonzero(data.given("since"))):
            return since
        self._model.context.corrections.add("differences in time")
        texts = [[text] for text in data.take(rows).texts("since")]
        role = "time" if all(is_number(text) for (text,) in texts) else "date"
        units = {role: data.units[role]} if role in data.units else {}
        table = replace(
            data.take(rows), columns=(role,), headers=("since",), cells=texts, units=units, used=set()
        )
        since[rows] = model_times(replace(table, settled=frozenset([role])), self._calendar)
        _require_within_run(data, since, self.ends, self._model)
        for row in rows:
            since[row] = self._timeline(solute[row]).meant(np.array(since[row]))
        return since


def _transport(model: ModelFolder) -> Transport:
    return model.need_transport("a concentration in the data")


def _has_plain_times(data: Table) -> bool:
    """Whether a column is called "time" and holds numbers."""
    return "time" in data.settled and all(map(is_number, filter(None, data.texts("time", blank=""))))


def _times(data: Table, solute: Bools, model: ModelFolder, calendar: Calendar) -> Floats:
    """Heads have the flow model's stress periods, and concentrations the transport model's."""
    flow = transport = model.layout.timeline
    steady = len(flow.periods) == 1 and flow.periods[0].steady  # the heads are the same at all times
    if solute.any():
        transport = _transport(model).timeline
    elif steady and ("date" in data.columns or not _has_plain_times(data)):
        return np.full(len(data), math.inf)
    ends = (_step_ends(transport if steady else flow), _step_ends(transport))
    times = model_times(data, replace(calendar, step_ends=[ends[row] for row in solute.tolist()]))
    plain = data.numbers("time", blank=math.inf) if _has_plain_times(data) else math.inf
    if (times != plain).any():
        model.context.corrections.add("times")
    ends_differ = not math.isclose(flow.end, transport.end, rel_tol=1e-4)
    log = logging.getLogger("postrisk")
    source = data.path.name
    if steady and solute.any():
        times[~solute & ((times != plain) | (times > flow.end))] = math.inf
    elif "date" in data.used and 0 < solute.mean() < 1 and ends_differ:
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
    known = ("", "species", "cell", "node", "since", *_PLACE_COLUMNS, *ROLES)
    return [name for column, name, text in cells if column not in known and is_number(text)]


def _require_within_run(data: Table, times: Floats, ends: Floats, model: ModelFolder) -> None:
    for at in np.flatnonzero((times < 0) | (np.isfinite(times) & (times > ends * (1 + 1e-6)))):
        remedy = "Give the time since the model's start, in its own units."
        start = model.calendar().start
        if start and ("date" in data.used or "year" in data.used):
            remedy = f"Dates count from {start:%Y-%m-%d}. Check model.start and data.date_order."
        raise data.error(
            int(at),
            f"time {times[at]:.10g} is outside the run, which lasts from 0 to {ends[at]:.10g}. {remedy}",
        )
