"""Writing one variable of results.nc. Text labels are auxiliary coordinates, as CF wants them."""

from typing import Any

import numpy as np

from postrisk_mpi.models.base import Label

Group = Any  # a netCDF4 Dataset or Group
_LABELS = {"observation": "observation_name", "scalar": "scalar_name", "marker": "marker_name"}


def reserve(group: Group, name: str, dimensions: tuple[str, ...], label: Label, **more: Any) -> None:
    """Give a variable of numbers one unbroken place in the file, without writing to all of it."""
    variable = group.createVariable(name, np.float64, dimensions, fill_value=False, contiguous=True)
    _describe(group, variable, label, {"_FillValue": np.nan, **more})
    variable[(-1,) * len(dimensions)] = np.nan


def _describe(group: Group, variable: Any, label: Label, more: dict[str, Any]) -> None:
    name, dimensions = variable.name, variable.dimensions
    variable.long_name = label.name
    if variable.dtype is not str:
        variable.units = label.units
    labels = [
        _LABELS[key]
        for key in dimensions
        if _LABELS.get(key, name) != name and _LABELS[key] in group.variables
    ]
    variable.setncatts({**({"coordinates": " ".join(labels)} if labels else {}), **more})


def put(group: Group, name: str, dimensions: tuple[str, ...], values: Any, label: Label, **more: Any) -> None:
    """Write a variable, and make those of its dimensions that are new."""
    values = np.asarray(values)
    for dimension, length in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.createDimension(dimension, length)
    kind = {"U": str, "b": np.int8, "i": np.int64, "f": np.float64}[values.dtype.kind]
    fill = np.nan if kind is np.float64 and (name,) != dimensions else False
    variable = group.createVariable(name, kind, dimensions, fill_value=fill)
    _describe(group, variable, label, more)
    if values.size:
        variable[...] = values.astype(object if kind is str else kind)
