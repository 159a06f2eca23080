"""The network of a model for MODFLOW-2005 or NWT.

The files are read once more, from the copy that every rank has, and in the program's order. So a case that
needs no twin pays nothing for it. This module has the grid and the aquifer.
"""

from dataclasses import replace

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.models.modflow import mf2005
from postrisk_mpi.models.modflow.control import ArrayReader
from postrisk_mpi.models.modflow.fortran import Lines
from postrisk_mpi.models.modflow.parameters import Tables
from postrisk_mpi.models.modflow.project import Project
from postrisk_mpi.models.modflow.properties import Properties, read_bcf, read_lpf
from postrisk_mpi.models.scratch import Scratch
from postrisk_mpi.models.twin.base import NoTwin
from postrisk_mpi.models.twin.formulas import Numbers
from postrisk_mpi.models.twin.modflow.classic_files import ClassicFiles
from postrisk_mpi.models.twin.modflow.classic_replaced import ClassicRealFlows
from postrisk_mpi.models.twin.modflow.classic_stresses import read_barriers, read_stresses
from postrisk_mpi.models.twin.modflow.sources import Sources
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

_NAMES = {"VKA": "k33", "SS": "ss", "SY": "sy"}
_UNCORRECTED = {"NOCVCORRECTION", "CONSTANTCV", "NOVFC"}  # each turns off LPF's correction
_HEADROOM = 3.0  # a layer of type 1 in BCF has no top; in the twin it is so many times as thick as it starts


def read_network(project: Project, sources: Sources, scratch: Scratch) -> Network:
    assert isinstance(project.flow, mf2005.Modflow2005)
    try:
        return _Reader(project.flow, sources).network(ClassicRealFlows(project, scratch))
    except InputError as error:
        raise NoTwin(f"it cannot read the flow model: {str(error).rstrip('.')}") from None


class _Reader:
    def __init__(self, flow: mf2005.Modflow2005, sources: Sources) -> None:
        names, self.sources = flow.names, sources
        self.remarks = [remark.approximation for remark in flow.remarks]
        reader = ArrayReader(flow.stage.bundle, {entry.unit: entry.name for entry in names.entries})
        self.dis = dis = mf2005.read_dis(reader, reader.open(names.need("DIS").name))
        options, bound, _, start = mf2005.read_bas(reader, reader.open(names.need("BAS6").name), dis.shape)
        self.tables, package = Tables(reader, names, dis.shape), names.need(*mf2005.PROPERTY_PACKAGES)
        self.kind, self.transient = package.kind, not all(one.steady for one in dis.timeline.periods)
        self.text: Lines = reader.open(package.name)
        self.properties: Properties = (
            read_bcf(reader, self.text, dis.shape, self.transient, "FREE" in options)
            if self.kind == "BCF6"
            else read_lpf(
                reader, self.tables, self.text, dis.shape, self.transient, dis.beds, self.kind == "UPW"
            )
        )
        self.types = self.by_cell(self.properties.layers.types)
        self.cells = self._cells(bound.ravel() != 0, start.ravel())
        self.files = ClassicFiles(
            reader, names, self.tables, flow.layout, "FREE" in options, bound.ravel() < 0, self.cells, sources
        )

    def network(self, real: ClassicRealFlows) -> Network:
        dis, cells, layers = self.dis, self.cells, self.properties.layers
        shape = dis.shape[0], -1
        connections = layered_connections(
            rectangular_plan(dis.widths, dis.heights),
            cells.active.reshape(shape),
            (cells.top - cells.bottom).reshape(shape),
            cells.area.reshape(shape),
        )
        aquifer = self._bcf(connections) if self.kind == "BCF6" else self._lpf(connections)
        notes, averaging = self.files.notes, self.by_cell(layers.averaging) - (self.kind == "BCF6")
        if self.kind == "BCF6" and (averaging == 0).any():
            notes.append("The arithmetic mean of transmissivities is replaced by the logarithmic one.")
        if self.kind != "UPW" and (cells.convertible & cells.active).any():
            notes.append(
                "Cells do not go dry: they pass on recharge, and a well in one fades out below its bottom."
            )
        dewaters = cells.convertible[connections.second[connections.vertical]].any()
        if self.kind == "LPF" and dewaters and not _UNCORRECTED & set(layers.options):
            notes.append(
                "LPF's correction of the vertical conductance above a dewatered cell is left out. It is on, "
                "since the package does not have the option NOCVCORRECTION."
            )
        logarithmic = self.by_cell(layers.averaging)[connections.first] > 0
        by_thickness = (averaging[connections.first] == 2) & (aquifer.rule == Rule.HARMONIC)
        aquifer = replace(
            aquifer,
            rule=np.where(by_thickness, Rule.MEAN_THICKNESS, aquifer.rule),
            logarithmic=logarithmic if logarithmic.any() else None,
            barrier=read_barriers(self.files, connections),
        )
        thickness = (
            np.where(cells.convertible, np.minimum(cells.start, cells.top), cells.top) - cells.bottom
        ).clip(0)
        return Network(
            self.sources.formulas,
            cells,
            connections,
            aquifer,
            self._storage() if self.transient else None,
            read_stresses(self.files, real, aquifer.k.scales * thickness),
            dis.timeline,
            (*self.remarks, *notes),
        )

    def by_cell(self, by_layer: Floats | Bools) -> Floats:
        return np.repeat(by_layer.astype(float), self.dis.shape[1] * self.dis.shape[2])

    def array(self, name: str) -> Numbers:
        """An array of all layers, with zeros where a layer lacks it."""
        properties, values = self.properties, np.zeros(self.dis.shape)
        for (own, layer), stored in properties.arrays.items():
            if own == name:
                values[layer] = stored.values
        for (own, layer), plain in properties.layers.arrays.items():
            if own == name:
                values[layer] = plain
        named = np.zeros(self.dis.shape, np.float32)
        for own, parameter, text, cluster in properties.layers.parameters.clusters:
            if _NAMES.get(own, own) == name:
                self.tables.add(named, self.tables.value(self.text, parameter, text), self.text, cluster)
        return self.sources.numbers(properties.origin, name, values + named, np.arange(values.size))

    def _cells(self, active: Bools, start: Floats) -> Cells:
        dis, convertible = self.dis, self.by_cell(self.properties.can_dry) > 0
        top, bottom = dis.tops.ravel(), dis.bottoms.ravel()
        start, wetting = np.where(active, start, bottom), self.array("WETDRY").scales.reshape(dis.shape)
        wettable = active.reshape(dis.shape) | (wetting > 0)
        for layer in reversed(range(dis.shape[0] - 1)):  # with a negative threshold, only from below
            wettable[layer] |= (wetting[layer] < 0) & wettable[layer + 1]
        active = wettable.ravel()
        if self.kind == "BCF6":
            top = np.where(self.types == 1, bottom + _HEADROOM * (np.maximum(top, start) - bottom), top)
            top = np.where(top > bottom, top, bottom + 1.0)  # a transmissivity needs no thickness
        elif "THICKSTRT" in self.properties.layers.options:
            top = np.where(self.types < 0, start, top)
        conducts = (self.array("k").scales != 0) | (self.array("tran").scales != 0)
        conducts |= self.array("vcont" if self.kind == "BCF6" else "k33").scales != 0
        if self.kind == "BCF6":
            count = dis.shape[1] * dis.shape[2]
            conducts[count:] |= self.array("vcont").scales[:-count] != 0
        area = np.tile(np.outer(dis.heights, dis.widths).ravel(), dis.shape[0])
        return Cells(active & conducts & (top > bottom), top, bottom, area, convertible, start)

    def _bcf(self, connections: Connections) -> Aquifer:
        cells, certain = self.cells, self.sources.formulas.certain
        k = self.array("k") + self.array("tran") / (cells.top - cells.bottom)
        anisotropy = self.by_cell(self.properties.layers.anisotropy)
        bed = (1.0 / self.array("vcont")[connections.first]).replaced(~connections.vertical, 0.0)
        return Aquifer(
            k,
            None if (anisotropy == 1).all() else k * anisotropy,
            certain(np.full(len(k), np.inf)),
            np.full(len(connections.first), Rule.HARMONIC),
            bed,
            perched=True,
        )

    def _lpf(self, connections: Connections) -> Aquifer:
        dis, layers, k, vertical = self.dis, self.properties.layers, self.array("k"), self.array("k33")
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
            upper, lower = connections.first, connections.second
            gaps = (dis.bottoms.ravel()[upper] - dis.tops.ravel()[lower]) * connections.vertical
            with np.errstate(divide="ignore", invalid="ignore"):
                bed = np.where(gaps > 0, gaps / self.array("VKCB").scales[upper], 0.0)
            aquifer = replace(aquifer, bed=self.sources.formulas.certain(bed))
        if self.kind == "UPW":
            rule = np.where(self.cells.convertible[connections.first], Rule.UPSTREAM_THICKNESS, Rule.HARMONIC)
            return replace(aquifer, rule=rule, newton=True)
        options = layers.options
        return replace(aquifer, variable_vertical="CONSTANTCV" not in options, perched="NOVFC" not in options)

    def _storage(self) -> Storage:
        cells, elastic = self.cells, self.array("ss")
        if self.kind == "BCF6":
            return Storage(elastic, self.array("sy"), self.types > 0, True)
        if "STORAGECOEFFICIENT" not in self.properties.layers.options:
            elastic = elastic * (self.dis.tops - self.dis.bottoms).ravel()
        return Storage(elastic, self.array("sy"), cells.convertible, self.kind == "LPF")
