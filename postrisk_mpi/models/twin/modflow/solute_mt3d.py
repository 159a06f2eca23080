"""The solute of a model for MT3D: BTN, ADV, DSP, RCT and SSM, for the species of the case."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.formats.modflow.fortran import columns
from postrisk_mpi.models.modflow import programs
from postrisk_mpi.models.modflow.mt3d import Mt3d
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.network import Boundary, Network
from postrisk_mpi.models.twin.transport.solute import Loads, Solute, flow_periods

_FIXED, _MASS = -1, 15  # ITYPE of SSM, like the next
_TYPES = {"chd": 1, "wel": 2, "drn": 3, "riv": 4, "ghb": 5, "sfr": 30}
_REPLACED_TYPES = {
    "RESERV. LEAKAGE": 22,
    "SPECIFIED FLOWS": 23,
    "LAKE SEEPAGE": 26,
    "MNW2": 27,
    "DRAINS (DRT)": 28,
}


class Mt3dSolute:
    def __init__(self, model: Mt3d, network: Network, sources: Sources) -> None:
        self.model = model
        self.network = network
        self.sources = sources
        self.basics = model.basics
        self.none = sources.zeros(model.active.size)
        self.notes = [remark.approximation for remark in model.remarks]

    def read(self, program: Path | None) -> Solute:
        model = self.model
        if (entry := model.names.get("ADV")) is None:
            raise NoTwin("the transport model has no advection (ADV)")
        advection = model.bundle.open(entry.name)
        fields = columns(advection.heading("MIXELM"), (10,) * 4)
        longitudinal, transverse, vertical, diffusion = self._dispersion()
        loads = tuple(self._loads(is_usgs=program is None or program.stem.lower() not in programs.MT3DMS))
        sorbed, decay, decay_sorbed, immobile = self._reactions()
        return Solute(
            active=model.active.ravel(),
            start=model.start.ravel(),
            porosity=self.sources.of(model.inputs.porosity),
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
            cross_terms=not (model.names.get("DSP") and "NOCROSS" in model.inputs.dispersion_options),
            thickness=self.basics.thickness.ravel(),
            approximations=tuple(self.notes),
        )

    def _dispersion(self) -> tuple[Numbers, Numbers, Numbers, Numbers]:
        if not self.model.names.get("DSP"):
            return self.none, self.none, self.none, self.none
        along = self.sources.of(self.model.inputs.dispersivity)
        spreading = self.model.inputs.spreading
        diffusion = self.sources.of(spreading.diffusion)
        return along, along * spreading.transverse_ratio, along * spreading.vertical_ratio, diffusion

    def _reactions(self) -> tuple[Numbers, Numbers, Numbers, Numbers]:
        """What the solids store, the two rates of decay, and what immobile water stores."""
        if not self.model.names.get("RCT"):
            return self.none, self.none, self.none, self.none
        reactions = self.model.inputs.reactions
        sorption = abs(reactions.isotherm)
        arrays = {name: self.sources.of(array) for name, array in self.model.inputs.reaction_arrays.items()}
        density, immobile, first, second, decay, on_solids = (
            arrays.get(name, self.none)
            for name in ("bulk_density", "PRSITY2", "distcoef", "SP2", "decay", "decay_sorbed")
        )
        if reactions.between_species:
            self.notes.append("Reactions between species (IREACTION) are left out.")
        if sorption in (2, 3):  # the isotherm's chord up to the highest initial or fixed concentration
            level = self.highest or 1.0
            if sorption == 2:
                first = first * level ** (second.scales - 1)
            else:
                first = first * second / (first * level + 1.0)
            self.notes.append("Sorption is taken to be linear.")
        elif sorption > 3:  # the share that takes part within the model's time
            capacity = density.scales * first.scales + immobile.scales
            exchanged = second.scales * self.model.timeline.end / 2
            share = np.where(exchanged > 0, exchanged / (exchanged + capacity), 0.0)
            first = first * share
            immobile = immobile * share
            self.notes.append("Sorption and immobile water are taken to be in equilibrium, in part.")
        if reactions.reaction not in (0, 1):
            decay = on_solids = self.none
            self.notes.append("Reactions other than first-order decay are left out.")
        return density * first, decay, on_solids, immobile

    def _loads(self, is_usgs: bool) -> Iterator[Loads]:
        """In MT3DMS a fixed cell stays so. MT3D-USGS frees them all when a later period has a new list."""
        basics = self.basics
        certain = self.sources.formulas.certain
        rows = self.model.inputs.sources() if self.model.names.get("SSM") else None
        fixed = (basics.fixed & basics.active).ravel()
        held = certain(self.model.start)
        self.highest = float(self.model.start[basics.active].max(initial=0.0))
        areal = dict.fromkeys(basics.areal_sources, np.zeros(basics.active[0].size))
        cells = np.empty(0, np.int64)
        types = np.empty(0, np.int64)
        values = np.empty(0)  # the user's
        given = certain([])
        for period, flow_period in enumerate(flow_periods(self.network.timeline, self.model.timeline)):
            if rows:
                areal |= rows.areal[period]
            if rows and period in rows.blocks:
                cells = rows.cells(period)
                types = self.sources.block(rows, "ITYPE", period).scales.astype(np.int64)
                given = self.sources.block(rows, "conc", period)
                column = rows.column("conc")
                values = column.input.values[column.given_in(period)] if column else np.empty(0)
                if is_usgs and period > 0 and period in rows.new_lists:
                    fixed[:] = False
            self.highest = max(self.highest, values[types != _MASS].max(initial=0.0))
            new = (types == _FIXED) & (values >= 0)
            fixed[cells[new]] = True
            held = held.replaced(cells[new], given[new])
            entering = [
                certain(areal["RCH"][boundary.cells % len(areal["RCH"])])
                if boundary.kind == "rch" and "RCH" in areal
                else self._entering(boundary, cells, types, given)
                for boundary in self.network.stresses[flow_period]
            ]
            mass = types == _MASS
            joined = self.sources.formulas.joined(entering)
            yield Loads(flow_period, joined, np.flatnonzero(fixed), held[fixed], cells[mass], given[mass])

    def _entering(self, boundary: Boundary, cells: Ints, types: Ints, given: Numbers) -> Numbers:
        """The concentration of each row of a boundary: that of the source of its type in its cell."""
        of_type = types == _REPLACED_TYPES.get(boundary.key, _TYPES.get(boundary.kind, 0))
        return self.none.replaced(cells[of_type], given[of_type])[boundary.cells.clip(0)]
