"""The flows of MODFLOW-2005 and NWT: from one budget file, and from the GAGE package for SFR."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.formats.modflow.bundle import Patch
from postrisk_mpi.formats.modflow.fortran import (
    in_columns,
    is_option,
    join_lines,
    split_lines,
    word_spans,
)
from postrisk_mpi.formats.modflow.inputs.base import Missing
from postrisk_mpi.formats.modflow.inputs.classic import ClassicInputs
from postrisk_mpi.formats.modflow.layout import Layout
from postrisk_mpi.models.modflow.boundaries import BoundaryPackage
from postrisk_mpi.models.modflow.flows import budget
from postrisk_mpi.models.modflow.flows.gauges import FACES, Flows, Gauge, Reach, keys_of
from postrisk_mpi.models.modflow.outputs import read_table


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
    return _AQUIFER[:1] if kind == "CHD" else _PACKAGES[kind].labels


class ClassicFlows:
    """See `SavedFlows`."""

    def __init__(self, inputs: ClassicInputs, layout: Layout) -> None:
        self._inputs = inputs
        self._layout = layout
        self.budget = inputs.name_file.stage.bundle.fresh("postrisk.cbc")
        self._gage = inputs.name_file.stage.bundle.fresh("postrisk.gage")
        self._unit = inputs.name_file.free_unit()

    def packages(self, word: str, model: str | None) -> list[BoundaryPackage]:
        kind = "CHD" if word == "chd" else self._inputs.kind(word)  # fixed heads need no package
        if kind != "CHD" and (kind not in _PACKAGES or _PACKAGES[kind].labels is _AQUIFER):
            raise Missing(f"the exchange with {kind} cannot be read.")
        if entry := self._inputs.name_file.get(kind):
            return [BoundaryPackage(kind, entry.name, labels_of(kind), partial(self._inputs.rows, kind))]
        return [BoundaryPackage(kind, "", labels_of(kind), lambda: None)]

    def saving(self, gauges: Sequence[Gauge], everything: bool) -> Patch:
        """The packages that are needed save to our file, and the others to none. OC is the caller's."""
        names = self._inputs.name_file
        keys = keys_of(gauges)
        edits = []
        files = {}
        rewrites = {}
        if keys or everything:
            edits.append(names.placing(None, f"DATA(BINARY) {self._unit} {self.budget} REPLACE"))
            for kind, saving in _PACKAGES.items():
                if entry := names.get(kind):
                    unit = self._unit if everything or keys.intersection(saving.labels) else 0
                    fixed = saving.in_columns and not self._inputs.reader.free
                    rewrites[entry.name] = partial(_with_unit, saving.position, unit, fixed)
        if reaches := _reaches(gauges):
            units = names.spare_units(len(reaches) + 1)
            edits.append(names.placing(names.get("GAGE"), f"GAGE {units[-1]} {self._gage}"))
            lines = [str(len(reaches))]
            for at, (segment, reach) in enumerate(reaches):
                edits.append(names.placing(None, f"DATA {units[at]} {self._gage}{at}"))
                lines.append(f"{segment} {reach} {units[at]} 0")
            files[self._gage] = join_lines(lines)
        return Patch(edits, files, rewrites)

    def reaches(self, folder: Path, gauges: Sequence[Gauge]) -> dict[Reach, Floats]:
        """Each reach has a table of the time, the stage and the flow."""
        tables = {
            label: read_table(folder / f"{self._gage}{at}", 3) for at, label in enumerate(_reaches(gauges))
        }
        at_reaches = (gauge for gauge in gauges if isinstance(gauge, Reach))
        return {
            gauge: tables[gauge.numbers][:, 1 if gauge.variable == "stage" else 2] for gauge in at_reaches
        }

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
    return list(dict.fromkeys(gauge.numbers for gauge in gauges if isinstance(gauge, Reach)))


def _with_unit(position: int, unit: int, fixed: bool, data: bytes) -> bytes:
    """Return a package with another unit for its budget."""
    lines = split_lines(data)
    at = next(at for at, line in enumerate(lines) if not is_option(line))
    line, spans = in_columns(lines[at], position + 1) if fixed else (lines[at], word_spans(lines[at]))
    start, stop = spans[position] if position < len(spans) else (len(line), len(line))
    lines[at] = f"{line[:start]}{unit:{10 if fixed else 5}d}{line[stop:]}"
    return join_lines(lines)
