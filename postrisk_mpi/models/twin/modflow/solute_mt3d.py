"""The solute of a model for MT3D: BTN, ADV, DSP, RCT and SSM, for the species of the case."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.grids.numbering import Part
from postrisk_mpi.models.modflow import programs
from postrisk_mpi.models.modflow.control import ArrayReader
from postrisk_mpi.models.modflow.fortran import Lines, columns, words
from postrisk_mpi.models.modflow.inputs.classic_lists import is_option, read_cell
from postrisk_mpi.models.modflow.inputs.mt3d import Reactions, dispersion_options
from postrisk_mpi.models.modflow.inputs.rows import in_columns
from postrisk_mpi.models.modflow.mt3d import Mt3d
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Boundary, Network
from postrisk_mpi.models.twin.transport_solute import Loads, Solute, flow_periods

_FIXED, _MASS = -1, 15  # ITYPE of SSM, like the next
_TYPES = {"chd": 1, "wel": 2, "drn": 3, "riv": 4, "ghb": 5, "sfr": 30}
_REPLACED_TYPES = {
    "RESERV. LEAKAGE": 22,
    "SPECIFIED FLOWS": 23,
    "LAKE SEEPAGE": 26,
    "MNW2": 27,
    "DRAINS (DRT)": 28,
}


def read_mt3d(model: Mt3d, program: Path | None, network: Network, sources: Sources) -> Solute:
    is_usgs = program is None or program.stem.lower() not in programs.MT3DMS
    return _Reader(model, network, sources).solute(is_usgs)


class _Reader:
    def __init__(self, model: Mt3d, network: Network, sources: Sources) -> None:
        self.model, self.network, self.sources, self.basics = model, network, sources, model.basics
        units = {entry.unit: entry.name for entry in model.names.entries}
        self.reader = ArrayReader(model.bundle, units, self.basics.own_arrays)
        layers, rows, width = model.active.shape
        self.shape, self.cells = (layers, rows, width), np.arange(model.active.size)
        self.none = sources.formulas.certain(np.zeros(len(self.cells)))
        self.notes = [remark.approximation for remark in model.remarks]
        self.cross_terms = True

    def open(self, kind: str) -> Lines | None:
        entry = self.model.names.get(kind)
        return self.reader.open(entry.name) if entry else None

    def solute(self, is_usgs: bool) -> Solute:
        model, btn, advection = self.model, self.open("BTN"), self.open("ADV")
        if advection is None:
            raise NoTwin("the transport model has no advection (ADV)")
        assert btn
        fields = columns(advection.heading("MIXELM"), (10,) * 4)
        porosity = np.stack([layer.values for layer in self.basics.porosity])
        longitudinal, transverse, vertical, diffusion = self._dispersion()
        loads = tuple(self._loads(is_usgs))
        sorbed, decay, decay_sorbed, immobile = self._reactions()
        return Solute(
            active=model.active.ravel(),
            start=model.start.ravel(),
            porosity=self.sources.numbers(btn.origin, "porosity", porosity, self.cells),
            sorbed=sorbed + immobile,
            decay=decay,
            decay_sorbed=decay_sorbed,
            longitudinal=longitudinal,
            transverse=transverse,
            transverse_vertical=vertical,
            diffusion=diffusion,
            loads=loads,
            timeline=model.timeline,
            upstream=advection.whole(fields[0], "MIXELM") == 0 and fields[3].strip() != "2",
            cross_terms=self.cross_terms,
            thickness=self.basics.thickness.ravel(),
            approximations=tuple(self.notes),
        )

    def _by_layer(self, source: Lines, name: str) -> Floats:
        return np.repeat(self.reader.row(source, self.shape[0], name), self.shape[1] * self.shape[2])

    def _dispersion(self) -> tuple[Numbers, Numbers, Numbers, Numbers]:
        if (source := self.open("DSP")) is None:
            return self.none, self.none, self.none, self.none
        options = dispersion_options(source)
        self.cross_terms = "NOCROSS" not in options
        along = self.sources.numbers(
            source.origin, "alh", self.reader.layers(source, self.shape, "AL"), self.cells
        )
        ratios = [self._by_layer(source, name) for name in ("TRPT", "TRPV")]
        if "MULTIDIFFUSION" in options:
            diffusion = [
                self.reader.layers(source, self.shape, "DMCOEF") for _ in range(self.basics.species)
            ][-1]
        else:
            diffusion = self._by_layer(source, "DMCOEF")
        return along, along * ratios[0], along * ratios[1], self.sources.formulas.certain(diffusion)

    def _reactions(self) -> tuple[Numbers, Numbers, Numbers, Numbers]:
        """What the solids store, the two rates of decay, and what immobile water stores."""
        if (source := self.open("RCT")) is None:
            return self.none, self.none, self.none, self.none
        reactions = Reactions.read(source)
        sorption, reaction = abs(reactions.isotherm), reactions.reaction
        arrays = {}
        for name in reactions.arrays(self.basics):
            if reactions.by_cell:
                values = self.reader.layers(source, self.shape, name)
            else:
                values = self._by_layer(source, name)
            arrays[name] = self.sources.numbers(source.origin, name, values, self.cells)
        density, immobile, first, second, decay, on_solids = (
            arrays.get(name, self.none)
            for name in ("bulk_density", "PRSITY2", "distcoef", "SP2", "decay", "decay_sorbed")
        )
        if reactions.between_species:
            self.notes.append("Reactions between species (IREACTION) are left out.")
        if sorption in (2, 3):  # the isotherm's chord up to the highest initial or fixed concentration
            level = self.highest or 1.0
            first = (
                first * level ** (second.scales - 1)
                if sorption == 2
                else first * second / (first * level + 1.0)
            )
            self.notes.append("Sorption is taken to be linear.")
        elif sorption > 3:  # the share that takes part within the model's time
            capacity = density.scales * first.scales + immobile.scales
            exchanged = second.scales * self.model.timeline.end / 2
            share = np.divide(
                exchanged, exchanged + capacity, out=np.zeros_like(capacity), where=exchanged > 0
            )
            first, immobile = first * share, immobile * share
            self.notes.append("Sorption and immobile water are taken to be in equilibrium, in part.")
        if reaction not in (0, 1):
            decay = on_solids = self.none
            self.notes.append("Reactions other than first-order decay are left out.")
        return density * first, decay, on_solids, immobile

    def _loads(self, is_usgs: bool) -> Iterator[Loads]:
        """In MT3DMS a fixed cell stays so. MT3D-USGS frees them all when a later period has a new list."""
        basics, source, certain = self.basics, self.open("SSM"), self.sources.formulas.certain
        fixed, held = (basics.fixed & basics.active).ravel(), certain(self.model.start)
        self.highest = float(self.model.start[basics.active].max(initial=0.0))
        areal = dict.fromkeys(basics.areal_sources, np.zeros(self.shape[1] * self.shape[2]))
        cells, values, types = np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64)
        if source and "UZF" in areal:
            raise NoTwin("the sources of SSM cannot be read beside UZF")
        while source and is_option(source.line("MXSS")):  # comments, and the flags, which may be missing
            pass
        for period, flow_period in enumerate(flow_periods(self.network.timeline, self.model.timeline)):
            given = certain([])
            if source:
                for name in areal:
                    if source.whole(columns(source.line(name), (10,))[0], f"the flag of {name}") >= 0:
                        arrays = [
                            self.reader.read(source, self.shape[1:], name) for _ in range(basics.all_species)
                        ]
                        areal[name] = arrays[basics.species - 1].values.ravel()
                if (count := source.whole(columns(source.line("NSS"), (10,))[0], "NSS")) >= 0:
                    cells, values, types = self._points(source, count)
                    fixed &= not (is_usgs and period > 0)
                given = self.sources.numbers(source.origin, "conc", values, cells, period)
            self.highest = max(self.highest, values[types != _MASS].max(initial=0.0))
            new = (types == _FIXED) & (values >= 0)
            fixed[cells[new]], held = True, held.replaced(cells[new], given[new])
            entering = [
                certain(areal["RCH"][one.cells % len(areal["RCH"])])
                if one.kind == "rch" and "RCH" in areal
                else self._entering(one, cells, types, given)
                for one in self.network.stresses[flow_period]
            ]
            mass = types == _MASS
            yield Loads(
                flow_period,
                self.sources.formulas.joined(entering),
                np.flatnonzero(fixed),
                held[fixed],
                cells[mass],
                given[mass],
            )

    def _entering(self, boundary: Boundary, cells: Ints, types: Ints, given: Numbers) -> Numbers:
        """The concentration of each row of a boundary: that of the source of its type in its cell."""
        own = types == _REPLACED_TYPES.get(boundary.key, _TYPES.get(boundary.kind, 0))
        return self.none.replaced(cells[own], given[own])[boundary.cells.clip(0)]

    def _points(self, source: Lines, count: int) -> tuple[Ints, Floats, Ints]:
        """With several species the concentrations follow ITYPE, and CSS is not used."""
        cells, values, types = np.empty(count, np.int64), np.empty(count), np.empty(count, np.int64)
        for at in range(count):
            line, spans = in_columns(source.line("the sources"), 5)
            more = [*words(line[50:]), *[""] * self.basics.species][self.basics.species - 1]
            cells[at] = read_cell(source, Part("", self.shape), line, spans)
            values[at] = source.value(line[30:40] if self.basics.all_species == 1 else more, "CSS")
            types[at] = source.whole(line[40:50], "ITYPE")
        return cells, values, types
