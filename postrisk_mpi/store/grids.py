"""The grids of results.nc: axes for a structured one, and a UGRID mesh for an unstructured one.

The names of a further field's variables and dimensions end in `_of_` and its name.
"""

import json
from typing import Any

import numpy as np

from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.numbering import Numbering
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.grids.unstructured import UnstructuredGrid
from postrisk_mpi.models.base import Label
from postrisk_mpi.parameters import NamedField
from postrisk_mpi.store.definitions import Group, get, put


def suffix(name: str) -> str:
    return f"_of_{name}" if name else ""


def axes(field: NamedField) -> tuple[str, ...]:
    """Return the dimensions of a field. All unstructured ones have the faces of the same mesh."""
    if isinstance(field.grid, UnstructuredGrid):
        return (f"layer{suffix(field.name)}", "face")[-len(field.grid.shape) :]
    names = ("time",) if field.in_time else ("z", "y", "x")[-len(field.grid.shape) :]
    return tuple(name + suffix(field.name) for name in names)


def attributes(field: NamedField) -> dict[str, Any]:
    """Return the attributes of a variable on the field's grid."""
    if not isinstance(field.grid, UnstructuredGrid):
        return {}
    return {"mesh": "mesh", "location": "face", "coordinates": "face_x face_y"}


def _length(name: str, text: str, units: str) -> tuple[Label, dict[str, str]]:
    """Return the label and the attributes of a coordinate."""
    more = {"positive": "up"} if name == "z" else {"standard_name": f"projection_{name}_coordinate"}
    return Label(f"{name} of {text}", units), more if units != "1" else {}  # CF wants a length with these


def put_axes(group: Group, field: NamedField) -> None:
    """The coordinates of a field, which each group needs for itself."""
    grid = field.grid
    dimensions = axes(field)
    if isinstance(grid, UnstructuredGrid):
        if len(dimensions) == 2:
            put(group, dimensions[0], dimensions[0], grid.layer_numbers, "layer, from 1")
        if "mesh" not in group.variables:
            _put_mesh(group, grid)
        return
    assert isinstance(grid, StructuredGrid)
    for dimension, centres in zip(dimensions, grid.centres, strict=True):
        label, more = _length(dimension[0], "the cell's centre", grid.units)
        if field.in_time:
            label, more = Label("middle of the stress period, since the model's start", grid.units), {}
        elif more:
            more["axis"] = dimension[0].upper()
        put(group, dimension, dimension, centres.astype(float), label, **more)


def _put_mesh(group: Group, grid: UnstructuredGrid) -> None:
    places = {"node": ("a vertex", tuple(grid.vertices.T)), "face": ("the cell's centre", (grid.x, grid.y))}
    for place, (text, coordinates) in places.items():
        for name, values in zip("xy", coordinates, strict=True):
            label, more = _length(name, text, grid.units)
            put(group, f"{place}_{name}", place, values, label, **more)
    group.createDimension("corner", grid.corners.shape[1])
    corners = group.createVariable("face_nodes", np.int32, ("face", "corner"), fill_value=-1)
    corners.setncatts({"cf_role": "face_node_connectivity", "start_index": np.int32(0)})
    corners.long_name = "vertices of the cell, anticlockwise"
    corners[...] = grid.corners
    group.createVariable("mesh", np.int32).setncatts(
        {
            "cf_role": "mesh_topology",
            "long_name": "outlines of the cells in plan",
            "topology_dimension": np.int32(2),
            "node_coordinates": "node_x node_y",
            "face_coordinates": "face_x face_y",
            "face_node_connectivity": "face_nodes",
            "face_dimension": "face",
            "flow_models": json.dumps([(part.name, part.shape) for part in grid.numbering.parts]),
            "estimated": np.int32(grid.estimated),
        }
    )
    if grid.face_layers is not None:
        put(group, "face_layer", "face", grid.face_layers, "layer, from 1")


def put_grid(root: Group, field: NamedField) -> None:
    """Write a field's coordinates, its place on the map and its active cells."""
    grid = field.grid
    end = suffix(field.name)
    put_axes(root, field)
    placing: dict[str, Any] = {"origin": list(map(float, grid.origin)), "rotation": float(grid.rotation)}
    if grid.map_scale != 1:
        placing["map_scale"] = float(grid.map_scale)
    if grid.layers is not None:
        placing["layers"] = list(grid.layers)
    root.setncatts({f"grid_{key}{end}": value for key, value in placing.items()})
    if isinstance(grid, UnstructuredGrid):
        root.Conventions = f"{root.Conventions.split()[0]} UGRID-1.0"
        label = Label("z of the cell's centre", grid.units)
        put(root, f"cell_z{end}", axes(field), grid.z, label, **attributes(field))
    if grid.active is not None:
        put(root, f"active{end}", axes(field), grid.active, "1 where the cell is active", **attributes(field))


def get_grid(root: Group, name: str) -> Grid | None:
    """Return the grid of the field with this name; "" is the main one."""
    has = root.variables
    end = suffix(name)
    if not hasattr(root, f"grid_origin{end}"):
        return None
    layers = getattr(root, f"grid_layers{end}", None)
    placing: dict[str, Any] = {
        "layers": None if layers is None else tuple(np.atleast_1d(layers).tolist()),
        "active": root[f"active{end}"][...].astype(bool) if f"active{end}" in has else None,
        "origin": tuple(getattr(root, f"grid_origin{end}").tolist()),
        "rotation": float(getattr(root, f"grid_rotation{end}")),
        "map_scale": float(getattr(root, f"grid_map_scale{end}", 1.0)),
    }
    if f"cell_z{end}" not in has:
        centres = [root[axis + end] for axis in ("z", "y", "x", "time") if axis + end in has]
        return StructuredGrid(tuple(axis[...] for axis in centres), units=centres[-1].units, **placing)
    return UnstructuredGrid(
        root["face_x"][...],
        root["face_y"][...],
        root[f"cell_z{end}"][...],
        np.column_stack([root["node_x"][...], root["node_y"][...]]),
        root["face_nodes"][...].astype(np.int64),
        Numbering.of([(model, tuple(shape)) for model, shape in json.loads(root["mesh"].flow_models)]),
        get(root, "face_layer"),
        bool(root["mesh"].estimated),
        units=root["face_x"].units,
        **placing,
    )
