"""Write or read one variable of a netCDF file. Text labels are auxiliary coordinates, as CF wants them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from postrisk_mpi.models.base import Label

Group = Any  # a netCDF4 Dataset or Group
_LABELS = {"observation": "observation_name", "scalar": "scalar_name", "marker": "marker_name"}


def reserve(group: Group, name: str, dimensions: tuple[str, ...], label: Label, **more: Any) -> None:
    """Give a variable of numbers one unbroken place in the file, without writing to all of it."""
    variable = group.createVariable(name, np.float64, dimensions, fill_value=False, contiguous=True)
    _describe(group, variable, label, {"_FillValue": np.nan, **more})
    variable[(-1,) * len(dimensions)] = np.nan


def _describe(group: Group, variable: Any, label: Label, more: dict[str, Any]) -> None:
    variable.long_name = label.name
    if variable.dtype is not str:
        variable.units = label.units
    labels = [_LABELS[dimension] for dimension in variable.dimensions if dimension in _LABELS]
    if present := [name for name in labels if name != variable.name and name in group.variables]:
        more = {"coordinates": " ".join(present), **more}
    variable.setncatts(more)


def put(
    group: Group, name: str, along: str | tuple[str, ...], values: ArrayLike, label: Label | str, **more: Any
) -> None:
    """Write a variable, and make those of its dimensions that are new.

    A `label` that is only a text has no units. `more` are further attributes.
    """
    dimensions = (along,) if isinstance(along, str) else along
    array = np.asarray(values)
    for dimension, length in zip(dimensions, array.shape, strict=True):
        if dimension not in group.dimensions:
            group.createDimension(dimension, length)
    kind = {"U": str, "b": np.int8, "i": np.int64, "f": np.float64}[array.dtype.kind]
    fill = np.nan if kind is np.float64 and (name,) != dimensions else False
    variable = group.createVariable(name, kind, dimensions, fill_value=fill)
    _describe(group, variable, Label(label) if isinstance(label, str) else label, more)
    if array.size:
        variable[...] = array.astype(object if kind is str else kind)


def get(group: Group, name: str, otherwise: Any = None) -> Any:
    """Return the values of a variable that a file may lack."""
    return group[name][...] if name in group.variables else otherwise
