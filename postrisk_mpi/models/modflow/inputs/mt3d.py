"""The inputs of MT3D: porosity, dispersivity, sorption and decay, and the concentrations of its sources."""

from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.grids.numbering import Part
from postrisk_mpi.models.modflow.control import ArrayReader, Stored
from postrisk_mpi.models.modflow.fortran import Lines, columns
from postrisk_mpi.models.modflow.inputs import names
from postrisk_mpi.models.modflow.inputs.arrays import MT3D_FORMAT, ArrayFiles
from postrisk_mpi.models.modflow.inputs.base import Input, Missing, Wanted, choose
from postrisk_mpi.models.modflow.inputs.classic_lists import read_cell
from postrisk_mpi.models.modflow.inputs.rows import Row, RowList, in_columns, word_spans
from postrisk_mpi.models.modflow.name_file import NameFile

_HOMES = {
    "BTN": ("porosity",),
    "DSP": ("alh",),
    "RCT": ("bulk_density", "distcoef", "decay", "decay_sorbed"),
    "SSM": ("conc",),
}


@dataclass(frozen=True, eq=False)
class Basics:
    """What BTN and the flow model say."""

    active: Bools
    porosity: list[Stored]
    species: int  # the case's, from 1
    all_species: int
    periods: int
    areal_sources: tuple[str, ...]  # the flow packages for which SSM has arrays
    fixed: Bools  # the cells that keep their initial concentration
    thickness: Floats  # DZ; NaN in the layers that take it from the flow model
    own_arrays: bool  # the control records are MT3D's, and not MODFLOW's


@dataclass(frozen=True)
class Reactions:
    """The first line of RCT, which decides the arrays that follow it. They carry no names."""

    isotherm: int  # ISOTHM; -6 is 6 with a sorption coefficient of its own for the immobile water
    reaction: int  # IREACT
    by_cell: bool  # if not, an array has one value for each layer
    has_initial: bool  # concentrations of the sorbed or the immobile phase
    between_species: int  # IREACTION

    @staticmethod
    def read(source: Lines) -> "Reactions":
        fields = columns(source.heading("ISOTHM"), (10,) * 5)
        isotherm, reaction, form, initial = (source.whole(text, "the first line") for text in fields[:4])
        between_species = int(fields[4]) if fields[4].strip().isdigit() else 0
        return Reactions(isotherm, reaction, form >= 2, initial > 0, between_species)

    @property
    def is_unusual(self) -> bool:
        return self.isotherm == -6 or (self.between_species == 2 and self.isotherm in (0, 5))

    def arrays(self, basics: Basics) -> list[str]:
        """Return the names of the arrays in the program's order, with "" for those of other species."""

        def of_species(name: str) -> list[str]:
            return [name if number == basics.species else "" for number in range(1, basics.all_species + 1)]

        isotherm = 6 if self.isotherm == -6 else self.isotherm
        order = []
        if isotherm in (1, 2, 3, 4, 6) or self.between_species == 2:
            order.append("bulk_density")
        if isotherm in (5, 6):
            order.append("PRSITY2")
        if isotherm > 0:
            order += of_species("SRCONC") if self.has_initial else []
            order += of_species("distcoef")
            order += of_species("SP1IM") if self.isotherm == -6 else []
            order += of_species("SP2")
        if self.reaction in (1, 2, 3, 100):
            order += of_species("decay") + of_species("decay_sorbed")
        return order


def dispersion_options(source: Lines) -> str:
    """Read on to DSP's first array, and return the options above it."""
    options = ""
    while (line := source.line("AL").strip()).startswith(("#", "$")) or not line:
        if line.startswith("$"):
            options += line.upper()
    source.at -= 1
    return options


class Mt3dInputs:
    """Each package is read once, when it is first asked for. `reader` has read BTN."""

    def __init__(self, reader: ArrayReader, name_file: NameFile, basics: Basics) -> None:
        self._reader, self._names, self._basics = reader, name_file, basics
        self._arrays: dict[str, list[Input]] = {}
        self._sources: RowList | None = None

    def find(self, wanted: Wanted) -> list[Input]:
        homes = (kind for kind, arrays in _HOMES.items() if names.among(wanted.array, arrays))
        kind = next(homes, (wanted.package or "DSP").upper())
        if kind not in _HOMES or not (entry := self._names.get(kind)):
            raise Missing(f"the transport model has no package {kind}, which would hold {wanted.array}.")
        source = self._reader.open(entry.name)
        if kind == "SSM":
            self._sources = self._sources or self._point_sources(source, wanted.by_period)
            return self._sources.inputs(wanted.array, wanted.by_period)
        if kind not in self._arrays:
            read = {"BTN": self._porosity, "DSP": self._dispersivity, "RCT": self._reactions}[kind]
            self._arrays[kind] = read(source)
        name = choose(wanted.array, dict.fromkeys(one.name for one in self._arrays[kind]), source.origin)
        return [one for one in self._arrays[kind] if one.name == name]

    def _layers(self, source: Lines, name: str, layers: list[Stored]) -> list[Input]:
        """Each is read from a unit of its own."""
        inputs = []
        for layer, stored in enumerate(layers):
            file, unit = (
                self._reader.bundle.fresh(f"postrisk_{name}_{layer + 1}.arr"),
                self._names.free_unit(),
            )
            record = replace(stored.record, lines=(f"{unit:10d}{1.0:10.1f}{MT3D_FORMAT:>20}{-1:10d}",))
            edits = [record, self._names.placing(None, f"DATA {unit} {file}"), *filter(None, [stored.data])]
            writer, size = ArrayFiles("mt3d", edits, {file: stored.values}), stored.values.size
            cells, active = layer * size + np.arange(size), np.ones(size, bool)
            inputs.append(
                Input(name, source.origin, writer, file, stored.values.ravel(), cells, active, layer)
            )
        return inputs

    def _read(self, source: Lines, name: str) -> list[Stored]:
        layers, *plan = self._basics.active.shape
        return [
            self._reader.read(source, (plan[0], plan[1]), f"{name} of layer {k + 1}") for k in range(layers)
        ]

    def _porosity(self, source: Lines) -> list[Input]:
        return self._layers(source, "porosity", self._basics.porosity)

    def _dispersivity(self, source: Lines) -> list[Input]:
        dispersion_options(source)
        return self._layers(source, "alh", self._read(source, "AL"))

    def _reactions(self, source: Lines) -> list[Input]:
        reactions = Reactions.read(source)
        order = reactions.arrays(self._basics)
        if reactions.is_unusual:
            self._reader.bundle.corrections.add("the order of RCT's arrays")
        if not reactions.by_cell:
            raise Missing(
                f"{source.origin} has one value for each layer. Save it with IRCTOP = 2, as arrays."
            )
        arrays = [(name, self._read(source, name or "an array")) for name in order]
        return [
            one
            for name, layers in arrays
            if name in _HOMES["RCT"]
            for one in self._layers(source, name, layers)
        ]

    def _point_sources(self, source: Lines, by_period: bool) -> RowList:
        """With several species the concentrations follow ITYPE, and CSS is not used."""
        basics, part = self._basics, Part("", self._basics.active.shape)
        if "UZF" in basics.areal_sources:
            raise Missing("beside UZF, the sources of SSM cannot be uncertain.")
        source.heading("the flags")
        source.line("MXSS")
        rows, lines = RowList(source, source.at, by_period, fixed=basics.all_species == 1), list[str]()
        for period in range(basics.periods):
            start = source.at
            for name in basics.areal_sources:
                given = source.whole(columns(source.line(name), (10,))[0], f"the flag of {name}") >= 0
                for _ in range(basics.all_species * given):
                    self._reader.read(source, (part.shape[1], part.shape[2]), f"the concentration of {name}")
            for line in source.lines[start : source.at]:
                rows.add(line)
            count = source.whole(columns(line := source.line("NSS"), (10,))[0], "NSS")
            if count < 0 and not by_period:
                rows.add(line)
                continue
            lines = [source.line("the sources") for _ in range(count)] if count >= 0 else lines
            rows.add(f"{len(lines):10d}")
            for number, line in enumerate(lines, 1):
                line, spans = in_columns(line, 5)
                more = [(50 + start, 50 + stop) for start, stop in word_spans(line[50:])]
                if basics.all_species > 1 and len(more) < basics.species:
                    raise source.error("a source lacks the concentration of a species.")
                span = spans[3] if basics.all_species == 1 else more[basics.species - 1]
                rows.add(line, Row(period, number, read_cell(source, part, line, spans)), {"conc": span})
        return rows
