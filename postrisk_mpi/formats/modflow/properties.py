"""The aquifer properties of MODFLOW-2005 and NWT: the BCF, LPF and UPW packages.

Which arrays a layer has depends on its flags, and they carry no names, so all are read in the program's
order.
"""

import dataclasses
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.arrays import Bools, Floats
from postrisk_mpi.formats.modflow.bundle import Edit
from postrisk_mpi.formats.modflow.control import ArrayReader, Stored
from postrisk_mpi.formats.modflow.fortran import Lines, Shape, words
from postrisk_mpi.formats.modflow.parameters import Parameters, Tables, read_parameters

LPF_NAMES = {"HK": "k", "VKA": "k33", "SS": "ss", "SY": "sy"}  # of the arrays that can be uncertain


@dataclass(frozen=True, eq=False)
class Layers:
    """The rest of the package, which cannot be uncertain."""

    types: Floats  # LAYCON or LAYTYP
    averaging: Floats  # not 0 for another than the harmonic mean
    anisotropy: Floats  # TRPY or CHANI
    arrays: dict[tuple[str, int], Floats] = dataclasses.field(default_factory=dict)  # HANI, VKCB, WETDRY
    ratios: Floats | None = None  # LAYVKA
    options: tuple[str, ...] = ()
    parameters: Parameters = dataclasses.field(default_factory=Parameters)

    def array(self, name: str, shape: Shape) -> Floats:
        """Return one of `arrays` for all layers, with zeros where a layer lacks it."""
        return np.stack([self.arrays.get((name, layer), np.zeros(shape[1:])) for layer in range(shape[0])])


@dataclass(frozen=True, eq=False)
class Properties:
    """What BCF, LPF or UPW has. `arrays` are those that can be uncertain, under the names of MODFLOW 6."""

    origin: Path  # the user's file
    arrays: dict[tuple[str, int], Stored]  # by name and layer
    dry_marker: float
    can_dry: Bools  # by layer
    layers: Layers
    unnaming: tuple[Edit, ...] = ()  # removes named parameters of HK; then every layer needs an array


def read_bcf(reader: ArrayReader, source: Lines, shape: Shape, transient: bool, free: bool) -> Properties:
    source.skip_comments()
    first = source.free(6, "item 1") if free else source.formatted("(I10,F10.0,I10)", 3, "item 1")
    marker = float(first[1])
    wetting = bool(first[2])
    codes = source.free(shape[0], "Ltype") if free else source.formatted("(40I2)", shape[0], "Ltype")
    types = codes.astype(int) % 10
    layers = Layers(types, codes // 10, reader.row(source, shape[0], "TRPY"))
    arrays = {}
    for layer, kind in enumerate(types):
        unconfined = kind in (1, 3)
        present = {
            "sf1": transient,
            "hy" if unconfined else "tran": True,
            "vcont": layer < shape[0] - 1,
            "sf2": transient and kind in (2, 3),
            "wetdry": wetting and unconfined,
        }
        for name in filter(present.get, present):
            stored = reader.read(source, shape[1:], f"{name.upper()} of layer {layer + 1}")
            if name == "wetdry":
                layers.arrays["WETDRY", layer] = stored.values
            else:  # in a layer of type 1, the primary storage is the specific yield
                meanings = {"hy": "k", "sf1": "sy" if kind == 1 else "ss", "sf2": "sy"}
                arrays[meanings.get(name, name), layer] = stored
    return Properties(source.origin, arrays, marker, np.isin(types, (1, 3)), layers)


def read_lpf(
    reader: ArrayReader, tables: Tables, source: Lines, shape: Shape, transient: bool, beds: Bools, upw: bool
) -> Properties:
    """Read LPF or UPW. `beds` says which layers have a confining bed below them."""
    # An option counts wherever it stands in the first 200 columns, also after a #.
    first = [*words(source.heading("item 1")[:200].upper()), "", ""]
    marker = source.value(first[1], "HDRY")
    count_line = source.at - 1
    types, averaging, anisotropy, ratios, wetting = (
        source.free(shape[0], name) for name in ("LAYTYP", "LAYAVG", "CHANI", "LAYVKA", "LAYWET")
    )
    can_dry = types > 0 if upw or "THICKSTRT" in first else types != 0
    if wetting.any():
        source.free(3, "WETFCT, IWETIT and IHDWET")
    parameters = read_parameters(tables, source, shape, count_line)
    layers = Layers(types, averaging, anisotropy, {}, ratios, tuple(first), parameters)
    arrays = {}
    for layer in range(shape[0]):
        present = {
            "HK": True,
            "HANI": anisotropy[layer] <= 0,
            "VKA": True,
            "SS": transient,
            "SY": transient and can_dry[layer],
            "VKCB": beds[layer],
            "WETDRY": wetting[layer] != 0,
        }
        for name in filter(present.get, present):
            what = f"{name} of layer {layer + 1}"
            if name in parameters.arrays:
                start = source.at
                source.free(1, f"the print code of {what}")
                if name == "HK" and parameters.conductivity is not None:
                    record = Edit(source.name, start, source.at)
                    arrays["k", layer] = Stored(parameters.conductivity[layer], record)
                continue
            stored = reader.read(source, shape[1:], what)
            if name in LPF_NAMES:
                is_ratio = name == "VKA" and bool(ratios[layer])
                arrays[LPF_NAMES[name], layer] = dataclasses.replace(stored, ratio=is_ratio)
            else:
                layers.arrays[name, layer] = stored.values
    return Properties(source.origin, arrays, marker, can_dry, layers, tuple(parameters.removal))
