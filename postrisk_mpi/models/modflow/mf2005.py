"""A flow model for MODFLOW-2005 or MODFLOW-NWT.

The name file, DIS, BAS6 and the property package are always read, and other packages only where the case
needs them. Output control is swapped for our own, which cannot change the solution. The rest is copied as it
is.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.bundle import Patch, Stage
from postrisk_mpi.formats.modflow.control import ArrayReader
from postrisk_mpi.formats.modflow.fortran import (
    Lines,
    Shape,
    columns,
    first_word,
    first_words,
    join_lines,
    words,
)
from postrisk_mpi.formats.modflow.header import read_position, read_start
from postrisk_mpi.formats.modflow.inputs.arrays import internal_arrays
from postrisk_mpi.formats.modflow.inputs.classic import ClassicInputs
from postrisk_mpi.formats.modflow.inputs.names import HORIZONTAL
from postrisk_mpi.formats.modflow.layout import Layout, Timeline, check_shape, read_period, structured_grid
from postrisk_mpi.formats.modflow.name_file import NameFile, entries
from postrisk_mpi.formats.modflow.parameters import Tables
from postrisk_mpi.formats.modflow.properties import read_bcf, read_lpf
from postrisk_mpi.formats.modflow.vocabulary import classic, survey
from postrisk_mpi.grids.numbering import Numbering
from postrisk_mpi.models.modflow import programs
from postrisk_mpi.models.modflow.flows.classic import UNSAVED, ClassicFlows
from postrisk_mpi.models.modflow.flows.gauges import Gauge
from postrisk_mpi.models.modflow.outputs import Arrays, read_arrays
from postrisk_mpi.models.modflow.protocols import ForModpath

PROPERTY_PACKAGES = ("BCF6", "LPF", "UPW")
_TIME_UNITS = {1: "s", 2: "min", 3: "h", 4: "d", 5: "year"}
_LENGTH_UNITS = {1: "ft", 2: "m", 3: "cm"}
_LINK_UNIT = 333  # LMT's default


@dataclass(frozen=True, eq=False)
class Discretisation:
    """What DIS has. `widths` and `heights` are DELR and DELC; `tops` and `bottoms` are by cell."""

    shape: Shape
    beds: Bools  # the layers that have a confining bed below them
    widths: Floats
    heights: Floats
    tops: Floats
    bottoms: Floats
    timeline: Timeline
    time_units: str
    length_units: str


class Modflow2005:
    """See `Flow`. The twin also takes `dis`, `bound` and `properties`."""

    def __init__(self, stage: Stage, name: str) -> None:
        self.stage = stage
        bundle = stage.bundle
        source = bundle.open(name)
        _require_supported(source)
        self.names = names = NameFile(stage, source)
        self.programs = programs.modflow_for({entry.kind for entry in names.entries})
        self.listing = names.need("LIST").name
        self.remarks = survey.in_name_file(names, classic.FLOW_TYPES, classic.FLOW_OPTIONS)
        reader = ArrayReader(bundle, {entry.unit: entry.name for entry in names.entries})

        dis_file = reader.open(names.need("DIS").name)
        self.dis = dis = read_dis(reader, dis_file)
        basic = reader.open(names.need("BAS6").name)
        options, bound, self._no_flow, start = read_bas(reader, basic, dis.shape)
        self.bound = bound  # IBOUND
        free = "FREE" in options
        tables = Tables(reader, names, dis.shape)
        package = names.need(*PROPERTY_PACKAGES)
        text = reader.open(package.name)
        transient = not all(period.steady for period in dis.timeline.periods)
        if package.kind == "BCF6":
            properties = read_bcf(reader, text, dis.shape, transient, free)
        else:
            properties = read_lpf(reader, tables, text, dis.shape, transient, dis.beds, package.kind == "UPW")
        self.properties = properties
        self._dry = properties.dry_marker
        self._can_dry = properties.can_dry[:, None, None] & (bound >= 0)
        # A marker such as 0 is also a head, so it counts only in cells that the program may switch off.
        horizontal = [layer.values for (name, _), layer in properties.arrays.items() if name in HORIZONTAL]
        closed = np.stack(horizontal) == 0
        telling = (start != np.float32(self._no_flow)) & (self._no_flow != 0) & (bound > 0)
        self._can_close = (bound == 0) | (closed & (bound > 0)) | telling
        comments = "\n".join(line for line in source.lines + dis_file.lines[:50] if line.startswith("#"))
        origin, rotation, map_scale = read_position(comments, float(dis.heights.sum()))
        active = (bound != 0) | (properties.layers.array("WETDRY", dis.shape) != 0)
        grid = structured_grid(dis.widths, dis.heights, (dis.tops + dis.bottoms) / 2, active)
        self.layout = Layout(
            replace(grid, origin=origin, rotation=rotation, units=dis.length_units, map_scale=map_scale),
            Numbering.of([("", dis.shape)]),
            active,
            start,
            np.where(self._can_dry, dis.bottoms, -np.inf),
            dis.timeline,
            dis.time_units,
            read_start(comments, stage.find("usgs.model.reference")),
        )
        self.own_heads, self.drawdown_resets = self._read_oc(free)
        self.heads: tuple[str, ...] = (bundle.fresh("postrisk.hds"),)
        self._oc = bundle.fresh("postrisk.oc")
        self._head_unit, self._oc_unit = names.free_unit(), names.free_unit()
        self._cross_section = "XSECTION" in options
        self._link = self._read_lmt()
        self.inputs = ClassicInputs(reader, names, tables, properties, self.layout, free)
        self.flows = ClassicFlows(self.inputs, self.layout)

    def link_file(self, formatted: bool) -> str:
        """The file that MT3D reads flows from. A model that writes none gets the LMT package."""
        if self._link is None:
            bundle = self.stage.bundle
            names = self.names
            self._link = bundle.fresh("postrisk.ftl")
            package = bundle.fresh("postrisk.lmt")
            lines = [f"OUTPUT_FILE_NAME {self._link}", f"OUTPUT_FILE_UNIT {names.free_unit()}"]
            lines.append("OUTPUT_FILE_HEADER EXTENDED")
            lines.append(f"OUTPUT_FILE_FORMAT {'FORMATTED' if formatted else 'UNFORMATTED'}")
            bundle.files[package] = join_lines(lines)
            bundle.files = bundle.patched(Patch([names.placing(None, f"LMT6 {names.free_unit()} {package}")]))
        return self._link

    def saving(
        self, layers: Sequence[int], gauges: Sequence[Gauge] = (), budgets: bool = False
    ) -> list[Patch]:
        every = self._cross_section or len(layers) > 40  # a line has 200 characters
        save = [" ".join(["SAVE HEAD", *(str(k + 1) for k in layers if not every)])]
        lines = [f"HEAD SAVE UNIT {self._head_unit}"]
        if budgets or any(gauge.keys for gauge in gauges):
            lines.append("COMPACT BUDGET AUX")
            save.append("SAVE BUDGET")
        for index, period in enumerate(self.layout.timeline.periods, 1):
            for step in range(1, period.steps + 1):
                lines += [f"PERIOD {index} STEP {step}", *save]
        edits = [
            self.names.placing(self.names.get("OC"), f"OC {self._oc_unit} {self._oc}"),
            self.names.placing(None, f"DATA(BINARY) {self._head_unit} {self.heads[0]} REPLACE"),
        ]
        return [Patch(edits, {self._oc: join_lines(lines)}), self.flows.saving(gauges, budgets)]

    def saved_heads(self, folder: Path, files: Sequence[str]) -> Arrays:
        """With the layers of a cross-section apart."""
        saved = read_arrays(folder / files[0], "HEAD")
        if saved.layers != (-1,):
            return saved
        return Arrays(saved.times, saved.values.swapaxes(1, 2), tuple(range(1, saved.values.shape[2] + 1)))

    def for_modpath(self) -> ForModpath:
        """MODPATH gets a DIS file of its own, since the user's may read from units of the name file."""
        dis = self.dis
        lacking = {entry.kind: True for entry in self.names.all(*UNSAVED)}
        lacking |= {"confining beds": bool(dis.beds.any()), "XSECTION": self._cross_section}
        for feature in filter(lacking.get, lacking):
            raise InputError(f"particles cannot be tracked through a model with {feature}.")
        periods = dis.timeline.periods
        lines = ["# postrisk", " ".join(map(str, (*dis.shape, len(periods), 0, 0))), "0 " * dis.shape[0]]
        lines += internal_arrays(dis.widths, dis.heights, dis.tops[0], *dis.bottoms)
        lines += [f"{p.length!r} {p.steps} {p.multiplier!r} {'SS' if p.steady else 'TR'}" for p in periods]
        name = self.stage.bundle.fresh("postrisk_mp.dis")
        self.stage.bundle.files[name] = join_lines(lines)
        types = " ".join(str(int(layer.any())) for layer in self._can_dry)
        bound = np.where(self.bound < 0, -1, self.layout.active)
        entries = [f"DIS {name}", f"HEAD {self.heads[0]}", f"BUDGET {self.flows.budget}"]
        return ForModpath(entries, [f"{self._no_flow!r} {self._dry!r}"], [types, *internal_arrays(*bound)])

    def marked(self, heads: Floats, cells: Ints) -> Bools:
        single = heads.astype(np.float32)
        dry = (single == np.float32(self._dry)) & self._can_dry.ravel()[cells]
        return dry | ((single == np.float32(self._no_flow)) & self._can_close.ravel()[cells])

    def run(self, program: Path, folder: Path, time_limit: float) -> None:
        programs.run_modflow(program, self.names.name, folder, time_limit, self.listing)

    def _read_oc(self, free: bool) -> tuple[tuple[str, ...], tuple[float, ...]]:
        """The binary file that heads may be saved in, and the times of DDREFERENCE."""
        entry = self.names.get("OC")
        if entry is None:
            return (), ()
        source = self.stage.bundle.open(entry.name)
        first = next((line for line in source.lines if not line.startswith("#")), "")
        unit = 0
        resets = []
        if re.match(r"[-+\d]", first_word(first)):
            fields = first_words(first, 3) if free else columns(first, (10, 10, 10))
            unit = source.whole(fields[2], "IHEDUN")
        periods = self.layout.timeline.periods
        ends = self.layout.timeline.step_ends()
        for line in source.remaining():
            match words(line.upper()):
                case ["HEAD", "SAVE", "UNIT", given, *_]:
                    unit = source.whole(given, "the unit")
                case ["PERIOD", period, "STEP", step, "DDREFERENCE", *_]:
                    before = sum(p.steps for p in periods[: source.whole(period, "PERIOD") - 1])
                    resets.append(float(ends[min(before + source.whole(step, "STEP"), len(ends)) - 1]))
        file = self.names.on_unit(unit)
        usable = file and file.kind == "DATA(BINARY)" and file.name not in self.stage.bundle.files
        return (file.name,) if file and usable else (), tuple(resets)

    def _read_lmt(self) -> str | None:
        """The link file's name, made explicit in the package. A DATA entry on its unit overrules it."""
        entry = self.names.get("LMT6", "LMT7", "LMT8")
        if entry is None:
            return None
        source = self.stage.bundle.open(entry.name)
        name = None
        unit = _LINK_UNIT
        for line in source.remaining():
            match words(line.upper()):
                case ["OUTPUT_FILE_NAME", _, *_]:
                    name = self.stage.output(source, 1)
                case ["OUTPUT_FILE_NAME"]:
                    source.last = "#"
                case ["OUTPUT_FILE_UNIT", given, *_]:
                    unit = source.whole(given, "the unit") or _LINK_UNIT
        if name is None:
            name = self.stage.bundle.fresh(f"{Path(self.names.name).stem}.ftl")
            source.lines.insert(0, f"OUTPUT_FILE_NAME {name}")
        self.stage.save(source)
        opened = self.names.on_unit(unit)
        return opened.name if opened and opened.kind.startswith("DATA") else name


def _require_supported(source: Lines) -> None:
    """Refuse a name file that is for another program, or that gives the aquifer properties in two ways."""
    lines = {kind: source.at for kind, _, _ in entries(source)}
    for kind, reason in classic.REFUSED.items():
        if kind in lines:
            source.at = lines[kind]
            raise source.error(f"{kind} is not supported. {reason}")
    given = [kind for kind in PROPERTY_PACKAGES if kind in lines]
    if len(given) > 1:
        source.at = lines[given[0]]
        raise source.error(
            f"both {given[0]} and {given[1]} (line {lines[given[1]]}) give the aquifer properties. MODFLOW "
            "reads both and mixes them. Delete the line of the one that is left over."
        )


def read_dis(reader: ArrayReader, source: Lines) -> Discretisation:
    names = ("NLAY", "NROW", "NCOL", "NPER", "ITMUNI", "LENUNI")
    first = first_words(source.heading("item 1"), len(names))
    layers, rows, width, count, time, length = map(source.whole, first, names)
    shape = check_shape(source, layers, rows, width)
    beds = source.free(layers, "LAYCBD") != 0
    beds[-1] = False
    widths, heights = reader.row(source, width, "DELR"), reader.row(source, rows, "DELC")
    if not ((widths > 0).all() and (heights > 0).all()):
        raise source.error("DELR and DELC must be above zero.")
    tops, bottoms = np.empty(shape), np.empty(shape)
    surface = reader.read(source, shape[1:], "TOP").values
    for layer in range(layers):
        tops[layer] = surface
        surface = bottoms[layer] = reader.read(source, shape[1:], f"BOTM of layer {layer + 1}").values
        if beds[layer]:
            surface = reader.read(source, shape[1:], f"BOTM of the bed below layer {layer + 1}").values
    periods = []
    for index in range(max(count, 1)):
        fields = words(source.line(f"stress period {index + 1}").upper())
        periods.append(read_period(source, fields, "SS" in fields[3:4]))
    units = _TIME_UNITS.get(time, "1"), _LENGTH_UNITS.get(length, "1")
    return Discretisation(shape, beds, widths, heights, tops, bottoms, Timeline(tuple(periods)), *units)


def read_bas(reader: ArrayReader, source: Lines, shape: Shape) -> tuple[list[str], Floats, float, Floats]:
    """The options, IBOUND, HNOFLO and the initial heads. A cross-section has its layers in one array."""
    options = words(source.heading("the options").upper())
    stored = (1, shape[0], shape[2]) if "XSECTION" in options and shape[1] == 1 else shape
    bound = reader.layers(source, stored, "IBOUND", integer=True).reshape(shape)
    marker = source.free(1, "HNOFLO") if "FREE" in options else source.formatted("(F10.0)", 1, "HNOFLO")
    return options, bound, float(marker[0]), reader.layers(source, stored, "STRT").reshape(shape)
