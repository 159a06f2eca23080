"""The flows of MODFLOW-2005 and NWT: from one budget file, and from the GAGE package for SFR."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.failures import RunFailed
from postrisk_mpi.models.modflow.bundle import Patch
from postrisk_mpi.models.modflow.flows import budget
from postrisk_mpi.models.modflow.flows.gauges import FACES, Exchange, Flows, Gauge, Place, Reach, measure
from postrisk_mpi.models.modflow.flows.mf6 import cells_of, only_reach, require_solute_leaves
from postrisk_mpi.models.modflow.fortran import join_lines, number, split_lines
from postrisk_mpi.models.modflow.inputs.base import Missing
from postrisk_mpi.models.modflow.inputs.classic import ClassicInputs
from postrisk_mpi.models.modflow.inputs.classic_lists import is_option
from postrisk_mpi.models.modflow.inputs.rows import in_columns, word_spans
from postrisk_mpi.models.modflow.layout import Layout
from postrisk_mpi.models.modflow.name_file import NameFile


class _Saving(NamedTuple):
    labels: tuple[str, ...]  # of the package's terms in the budget
    position: int  # of its unit for them, among the numbers of its first line
    in_columns: bool = False  # unless the model is in free format


_AQUIFER = ("CONSTANT HEAD", FACES)
_PACKAGES = {
    "LPF": _Saving(_AQUIFER, 0),
    "UPW": _Saving(_AQUIFER, 0),
    "BCF6": _Saving(_AQUIFER, 0, True),
    "WEL": _Saving(("WELLS",), 1, True),
    "RIV": _Saving(("RIVER LEAKAGE",), 1, True),
    "GHB": _Saving(("HEAD DEP BOUNDS",), 1, True),
    "DRN": _Saving(("DRAINS",), 1, True),
    "RCH": _Saving(("RECHARGE",), 1, True),
    "EVT": _Saving(("ET",), 1, True),
    "ETS": _Saving(("ET SEGMENTS",), 1),
    "DRT": _Saving(("DRAINS (DRT)",), 1),
    "SFR": _Saving(("STREAM LEAKAGE",), 6),
    "STR": _Saving(("STREAM LEAKAGE",), 6, True),
    "LAK": _Saving(("LAKE SEEPAGE",), 1, True),
    "RES": _Saving(("RESERV. LEAKAGE",), 1, True),
    "FHB": _Saving(("SPECIFIED FLOWS",), 4),
    "MNW2": _Saving(("MNW2",), 1),
    "UZF": _Saving(("UZF RECHARGE", "GW ET", "SURFACE LEAKAGE"), 5),
}
UNSAVED = ("MNW1", "AG", "SWR", "DAF")  # packages with flows that are not put into the budget file
_FACES = {"FLOW RIGHT FACE": 2, "FLOW FRONT FACE": 1, "FLOW LOWER FACE": 0}  # the axis of each


def labels_of(kind: str) -> tuple[str, ...]:
    """Those of a package's terms in the budget."""
    return _PACKAGES[kind].labels


def find_gauge(inputs: ClassicInputs, place: Place) -> Exchange | Reach:
    if place.boundname:
        raise Missing("only MODFLOW 6 has boundnames. Choose by cells.")
    word = place.package or "sfr"
    kind = "CHD" if word == "chd" else inputs.kind(word)  # fixed heads need no package
    if place.variable != "outflow":
        if kind != "SFR":
            raise Missing("only SFR has a streamflow and a stage. Delete the package.")
        streams = inputs.streams()
        if place.segment is not None and (place.segment, place.reach) not in streams.reaches:
            raise Missing(f"SFR has no reach {place.reach} in segment {place.segment}. Give both numbers.")
        if place.segment is not None and place.reach is not None:
            return Reach(place.variable, kind, (place.segment, place.reach))
        return Reach(place.variable, kind, streams.reaches[only_reach(place, streams.rows).number - 1])
    if kind != "CHD" and (kind not in _PACKAGES or _PACKAGES[kind].labels is _AQUIFER):
        raise Missing(f"the exchange with {kind} cannot be read.")
    require_solute_leaves(place, [kind])
    cells = place.cells
    if place.by_cell and cells is None:
        rows = inputs.rows(kind) if inputs.name_file.get(kind) else None
        cells = cells_of(rows.rows if rows else ())
    labels = _AQUIFER[:1] if kind == "CHD" else _PACKAGES[kind].labels
    return Exchange(frozenset(labels), cells, by_cell=place.by_cell)


class ClassicFlows:
    def __init__(self, name_file: NameFile, layout: Layout, free: bool) -> None:
        self._names, self._layout, self._free = name_file, layout, free
        self.budget, self._gage = (name_file.stage.bundle.fresh(f"postrisk.{end}") for end in ("cbc", "gage"))
        self._unit = name_file.free_unit()

    def saving(self, gauges: Sequence[Gauge], everything: bool) -> Patch:
        """The packages that are needed save to our file, and the others to none. OC is the caller's."""
        names, keys = self._names, frozenset().union(*(gauge.keys for gauge in gauges))
        edits, files, rewrites = [], {}, {}
        if keys or everything:
            edits.append(names.placing(None, f"DATA(BINARY) {self._unit} {self.budget} REPLACE"))
            for kind, saving in _PACKAGES.items():
                if entry := names.get(kind):
                    unit = self._unit if everything or keys.intersection(saving.labels) else 0
                    fixed = saving.in_columns and not self._free
                    rewrites[entry.name] = partial(
                        _with_unit, position=saving.position, unit=unit, fixed=fixed
                    )
        if reaches := _reaches(gauges):
            units = names.spare_units(len(reaches) + 1)
            edits.append(names.placing(names.get("GAGE"), f"GAGE {units[-1]} {self._gage}"))
            edits += [
                names.placing(None, f"DATA {unit} {self._gage}{at}") for at, unit in enumerate(units[:-1])
            ]
            lines = [
                f"{segment} {reach} {unit} 0" for (segment, reach), unit in zip(reaches, units, strict=False)
            ]
            files[self._gage] = join_lines([str(len(reaches)), *lines])
        return Patch(edits, files, rewrites)

    def read(self, folder: Path, gauges: Sequence[Gauge], times: Floats, double: bool) -> Floats:
        tables = {one: _read_gage(folder / f"{self._gage}{at}") for at, one in enumerate(_reaches(gauges))}
        reaches = {
            one: tables[one.numbers][:, 1 if one.variable == "stage" else 2]
            for one in gauges
            if isinstance(one, Reach)
        }
        keys = frozenset().union(*(gauge.keys for gauge in gauges))
        return measure(gauges, self.terms(folder, keys, times, double) if keys else (), reaches, len(times))

    def terms(self, folder: Path, keys: frozenset[str], times: Floats, double: bool) -> Iterator[Flows]:
        every = np.arange(self._layout.active.size).reshape(self._layout.shape)
        for term in budget.read_terms(budget.read_bytes(folder / self.budget), double):
            if (key := FACES if term.label in _FACES else term.label) not in keys:
                continue
            step = self._layout.timeline.step_index(term.period, term.step, term.time, times)
            if key == FACES:  # the flow is towards the next cell
                along = np.moveaxis(every, _FACES[term.label], 0)
                cells = along[:-1].ravel()
                yield Flows(key, step, term.period, cells, along[1:].ravel(), term.flows[cells])
            else:
                cells = np.arange(len(term.flows)) if term.nodes is None else term.nodes - 1
                yield Flows(key, step, term.period, cells, None, -term.flows)


def _reaches(gauges: Sequence[Gauge]) -> list[tuple[int, ...]]:
    return list(dict.fromkeys(one.numbers for one in gauges if isinstance(one, Reach)))


def _with_unit(data: bytes, position: int, unit: int, fixed: bool) -> bytes:
    lines = split_lines(data)
    at = next(at for at, line in enumerate(lines) if not is_option(line))
    line, spans = in_columns(lines[at], position + 1) if fixed else (lines[at], word_spans(lines[at]))
    start, stop = spans[position] if position < len(spans) else (len(line), len(line))
    lines[at] = f"{line[:start]}{unit:{10 if fixed else 5}d}{line[stop:]}"
    return join_lines(lines)


def _read_gage(path: Path) -> Floats:
    """The time, the stage and the flow of each step. The lines of the heading are in quotation marks."""
    try:
        rows = [line.split() for line in path.read_text("latin-1").splitlines() if '"' not in line]
        return np.array([[number(word) for word in row[:3]] for row in rows if row]).reshape(-1, 3)
    except (OSError, ValueError) as error:
        raise RunFailed("unreadable output", f"{path.name}: {error}") from None
