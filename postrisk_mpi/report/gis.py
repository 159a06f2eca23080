"""The report's maps as a GeoPackage: a polygon for each cell, in the map's coordinates.

Polygons are exact for rotated, uneven and unstructured grids alike, which a raster is not.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.errors import InputError
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.unstructured import UnstructuredGrid
from postrisk_mpi.report import fields, maps, worth
from postrisk_mpi.report.study import Study
from postrisk_mpi.store import files

Layer = tuple[Any, dict[str, Any]]  # shapely's geometries, and a column of values for each name


def require_library() -> None:
    try:
        import pyogrio  # noqa: F401
    except ImportError:
        raise InputError("--maps needs the package pyogrio. Install it with: pip install pyogrio") from None


def _cells(name: str, grid: Grid, columns: Mapping[str, Floats]) -> dict[str, Layer]:
    """One layer of the package for each of the model's."""
    import shapely

    vertices, corners = grid.polygons()
    outlines = vertices[np.where(corners < 0, corners[:, :1], corners)]
    polygons = shapely.remove_repeated_points(
        shapely.polygons(np.stack(grid.to_map(*outlines.transpose(2, 0, 1)), -1))
    )
    faces = np.arange(grid.size) % grid.faces
    numbers = {"row": faces // grid.plan_shape[1] + 1, "column": faces % grid.plan_shape[1] + 1}
    every = ({"face": faces + 1} if isinstance(grid, UnstructuredGrid) else numbers) | dict(columns)
    found, active = {}, np.ones(grid.size, bool) if grid.active is None else grid.active.ravel()
    for layer in grid.layer_numbers:
        if (own := active & (grid.cell_layers() == layer)).any():
            found[f"{name}_layer_{layer}"] = (
                polygons[faces[own]],
                {key: values[own] for key, values in every.items()},
            )
    return found


def _layers(study: Study) -> dict[str, Layer]:
    import shapely

    setting, moments, found = study.setting, fields.moment_columns(study.distributions), dict[str, Layer]()
    gains = {one.stem: {"gain": one.worth.gain} for one in worth.worth_maps(study)}
    mapped = [field for field in setting.fields if maps.View(field.grid, (), field.in_time).is_map]
    if not mapped:
        raise InputError("--maps: this run has no field that extends in two directions of the map.")
    for field in mapped:
        columns = {key: values[field.place] for key, values in moments.items()} | gains.get(
            fields.stem(field), {}
        )
        found |= _cells(fields.stem(field).replace("-", "_"), field.grid, columns)
    if heads := study.heads:
        both = {"posterior": heads.posterior, "hazard": heads.hazard}
        columns = {
            f"{name}_{key}": getattr(one, key) for name, one in both.items() for key in ("mean", "std")
        }
        found |= _cells("head", heads.grid, columns | gains.get("head", {}))
    if markers := setting.description.markers:
        x, y = mapped[0].grid.to_map(*np.array([(marker.x, marker.y) for marker in markers]).T)
        texts = {
            key: np.array([getattr(marker, key) for marker in markers], object) for key in ("name", "kind")
        }
        found["places"] = shapely.points(x, y), texts
    return found


def write_maps(path: Path, study: Study, crs: str | None) -> None:
    """`crs` comes before the coordinate system of the model's files."""
    import pyogrio.errors
    import pyogrio.raw
    import shapely

    layers, system = _layers(study), crs or study.setting.site.crs or None
    with files.replacing(path, durable=False) as partial, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a missing coordinate system, and of the partial file's ending
        for name, (geometries, columns) in layers.items():
            try:
                pyogrio.raw.write(
                    partial, shapely.to_wkb(geometries), list(columns.values()), list(columns), layer=name,
                    driver="GPKG", geometry_type=geometries[0].geom_type, crs=system, append=partial.exists(),
                )  # fmt: skip
            except pyogrio.errors.CRSError:
                raise InputError(
                    f"{str(system)[:80]!r} is no coordinate system that GDAL knows. "
                    "Give one as in --crs EPSG:32632."
                ) from None
            except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
                raise files.write_error(path, error) from error
