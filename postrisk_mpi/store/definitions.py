"""Writing one variable of results.nc. Text labels are auxiliary coordinates, as CF wants them."""

from typing import Any

import numpy as np

from postrisk_mpi.models.base import Label

Group = Any  # a netCDF4 Dataset or Group
_LABELS = {"observation": "observation_name", "scalar": "scalar_name", "marker": "marker_name"}


def create(group: Group, name: str, dimensions: tuple[str, ...], kind: Any, label: Label, **more: Any) -> Any:
    """Define a variable, whose dimensions must exist."""
    fill = np.nan if kind is np.float64 and (name,) != dimensions else False
    variable = group.createVariable(name, kind, dimensions, fill_value=fill)
    variable.long_name = label.name
    if kind is not str:
        variable.units = label.units
    labels = [
        _LABELS[key]
        for key in dimensions
        if _LABELS.get(key, name) != name and _LABELS[key] in group.variables
    ]
    variable.setncatts({**({"coordinates": " ".join(labels)} if labels else {}), **more})
    return variable


def put(group: Group, name: str, dimensions: tuple[str, ...], values: Any, label: Label, **more: Any) -> None:
    """Write a variable, and make those of its dimensions that are new."""
    values = np.asarray(values)
    for dimension, length in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.createDimension(dimension, length)
    kind = {"U": str, "b": np.int8, "i": np.int64, "f": np.float64}[values.dtype.kind]
    variable = create(group, name, dimensions, kind, label, **more)
    if values.size:
        variable[...] = values.astype(object if kind is str else kind)
