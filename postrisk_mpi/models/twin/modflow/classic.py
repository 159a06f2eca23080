"""The network of a model for MODFLOW-2005 or NWT. This module has the grid and the aquifer."""

from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.formats.modflow.fortran import first_word, number_or_nan
from postrisk_mpi.formats.modflow.properties import LPF_NAMES
from postrisk_mpi.models.modflow.mf2005 import PROPERTY_PACKAGES, Modflow2005
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.classic_stresses import read_barriers, read_stresses
from postrisk_mpi.models.twin.modflow.real_flows import RealFlows
from postrisk_mpi.models.twin.modflow.sources import Sources
from postrisk_mpi.models.twin.modflow.stresses import NO_DRYING, Site, resistances
from postrisk_mpi.models.twin.network import (
    Aquifer,
    Cells,
    Connections,
    Network,
    Rule,
    Storage,
    layered_connections,
    rectangular_plan,
)

_UNCORRECTED = {"NOCVCORRECTION", "CONSTANTCV", "NOVFC"}  # each turns off LPF's correction
_HEADROOM = 3.0  # a layer of type 1 in BCF has no top; in the twin it is so many times as thick as it starts


def read_network(flow: Modflow2005, sources: Sources, real: RealFlows) -> Network:
    reader = _Builder(flow, sources)
    cells = reader.cells
    timeline = flow.layout.timeline
    layers = flow.dis.shape[0]
    connections = layered_connections(
        rectangular_plan(flow.dis.widths, flow.dis.heights),
        cells.active.reshape(layers, -1),
        (cells.top - cells.bottom).reshape(layers, -1),
        cells.area.reshape(layers, -1),
    )
    site = Site(flow, sources, cells, real, [remark.approximation for remark in flow.remarks])
    aquifer = reader.aquifer(connections, site.notes)
    storage = None if all(period.steady for period in timeline.periods) else reader.storage()
    surface = np.where(cells.convertible, np.minimum(cells.start, cells.top), cells.top)
    stresses = site.stresses(read_stresses(site, aquifer.k.scales * (surface - cells.bottom).clip(0)))
    notes = tuple(dict.fromkeys(site.notes))
    closure = _closure(flow)
    return Network(sources.formulas, cells, connections, aquifer, storage, stresses, timeline, notes, closure)


def _closure(flow: Modflow2005) -> float:
    """Return HEADTOL of the NWT solver, or 0 if it is not known."""
    entry = flow.names.get("NWT")
    if not entry:
        return 0.0
    return float(
        np.nan_to_num(number_or_nan(first_word(flow.stage.bundle.open(entry.name).heading("HEADTOL"))))
    )


class _Builder:
    """Reads BCF6, LPF or UPW."""

    def __init__(self, flow: Modflow2005, sources: Sources) -> None:
        self.flow = flow
        self.sources = sources
        self.dis = flow.dis
        self.layers = flow.properties.layers
        self.kind = flow.names.need(*PROPERTY_PACKAGES).kind
        self.types = self.by_cell(self.layers.types)
        self.cells = self._cells(flow.bound.ravel() != 0, flow.layout.start.ravel())

    def aquifer(self, connections: Connections, notes: list[str]) -> Aquifer:
        """Return the conductivities and their rules, and add to `notes` what the twin does otherwise."""
        cells = self.cells
        averaging = self.by_cell(self.layers.averaging)[connections.first]
        if self.kind == "BCF6" and (self.layers.averaging == 1).any():
            notes.append("The arithmetic mean of transmissivities is replaced by the logarithmic one.")
        if self.kind != "UPW" and (cells.convertible & cells.active).any():
            notes.append(NO_DRYING)
        dewaters = cells.convertible[connections.second[connections.vertical]].any()
        if self.kind == "LPF" and dewaters and not _UNCORRECTED & set(self.layers.options):
            notes.append(
                "LPF's correction of the vertical conductance above a dewatered cell is left out. It is on, "
                "since the package does not have the option NOCVCORRECTION."
            )
        aquifer = self._bcf(connections) if self.kind == "BCF6" else self._lpf(connections)
        by_thickness = (averaging == (3 if self.kind == "BCF6" else 2)) & (aquifer.rule == Rule.HARMONIC)
        return replace(
            aquifer,
            rule=np.where(by_thickness, Rule.MEAN_THICKNESS, aquifer.rule),
            logarithmic=averaging > 0 if (averaging > 0).any() else None,
            barrier=resistances(connections, read_barriers(self.flow))
            if self.flow.names.get("HFB6")
            else None,
        )

    def by_cell(self, by_layer: Floats | Bools) -> Floats:
        return np.repeat(by_layer.astype(float), self.dis.shape[1] * self.dis.shape[2])

    def array(self, name: str) -> Numbers:
        """Return an array of all layers, however the package gives it, with zeros where a layer lacks it."""
        inputs = self.flow.inputs
        named = np.zeros(self.dis.shape, np.float32)
        tables = inputs.reader.tables
        for array, parameter, text, cluster in self.layers.parameters.clusters:
            if LPF_NAMES.get(array, array) == name:
                source = inputs.open(self.kind)
                tables.add(named, tables.value(source, parameter, text), source, cluster)
        numbers = self.sources.of(self.layers.array(name, self.dis.shape) + named)
        for layer in inputs.properties:
            if layer.name == name:
                numbers[layer.cells] = self.sources.of(layer)
        return numbers

    def _cells(self, active: Bools, start: Floats) -> Cells:
        """Return the cells, of which those that can be wetted are active from the start."""
        dis = self.dis
        convertible = self.by_cell(self.flow.properties.can_dry) > 0
        top, bottom = dis.tops.ravel(), dis.bottoms.ravel()
        start = np.where(active, start, bottom)
        wetting = self.array("WETDRY").scales.reshape(dis.shape)
        wettable = active.reshape(dis.shape) | (wetting > 0)
        for layer in reversed(range(dis.shape[0] - 1)):  # with a negative threshold, only from below
            wettable[layer] |= (wetting[layer] < 0) & wettable[layer + 1]
        active = wettable.ravel()
        if self.kind == "BCF6":
            top = np.where(self.types == 1, bottom + _HEADROOM * (np.maximum(top, start) - bottom), top)
            top = np.where(top > bottom, top, bottom + 1.0)  # a transmissivity needs no thickness
        elif "THICKSTRT" in self.layers.options:
            top = np.where(self.types < 0, start, top)
        conducts = (self.array("k").scales != 0) | (self.array("tran").scales != 0)
        conducts |= self.array("vcont" if self.kind == "BCF6" else "k33").scales != 0
        if self.kind == "BCF6":
            count = dis.shape[1] * dis.shape[2]
            conducts[count:] |= self.array("vcont").scales[:-count] != 0
        area = np.tile(np.outer(dis.heights, dis.widths).ravel(), dis.shape[0])
        return Cells(active & conducts & (top > bottom), top, bottom, area, convertible, start)

    def _bcf(self, connections: Connections) -> Aquifer:
        cells = self.cells
        k = self.array("k") + self.array("tran") / (cells.top - cells.bottom)
        anisotropy = self.by_cell(self.layers.anisotropy)
        bed = (1.0 / self.array("vcont")[connections.first]).replaced(~connections.vertical, 0.0)
        return Aquifer(
            k,
            None if (anisotropy == 1).all() else k * anisotropy,
            self.sources.formulas.certain(np.full(len(k), np.inf)),
            np.full(len(connections.first), Rule.HARMONIC),
            bed,
            perched=True,
        )

    def _lpf(self, connections: Connections) -> Aquifer:
        dis = self.dis
        layers = self.layers
        k = self.array("k")
        vertical = self.array("k33")
        constant = self.by_cell(layers.anisotropy)
        anisotropy = np.where(constant > 0, constant, self.array("HANI").scales)
        assert layers.ratios is not None
        ratio = (self.by_cell(layers.ratios) != 0) & (vertical.scales != 0)
        aquifer = Aquifer(
            k,
            None if (anisotropy == 1).all() else k * anisotropy,
            vertical.replaced(ratio, k[ratio] / vertical[ratio]),
            np.full(len(connections.first), Rule.HARMONIC),
        )
        if dis.beds.any():
            gaps = dis.bottoms.ravel()[connections.first] - dis.tops.ravel()[connections.second]
            resistance = gaps / self.array("VKCB").scales[connections.first]
            bed = np.where(connections.vertical & (gaps > 0), resistance, 0.0)
            aquifer = replace(aquifer, bed=self.sources.formulas.certain(bed))
        if self.kind == "UPW":
            rule = np.where(self.cells.convertible[connections.first], Rule.UPSTREAM_THICKNESS, Rule.HARMONIC)
            return replace(aquifer, rule=rule, newton=True)
        options = layers.options
        return replace(aquifer, variable_vertical="CONSTANTCV" not in options, perched="NOVFC" not in options)

    def storage(self) -> Storage:
        elastic = self.array("ss")
        if self.kind == "BCF6":
            return Storage(elastic, self.array("sy"), self.types > 0, True)
        if "STORAGECOEFFICIENT" not in self.layers.options:
            elastic = elastic * (self.dis.tops - self.dis.bottoms).ravel()
        return Storage(elastic, self.array("sy"), self.cells.convertible, self.kind == "LPF")
