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
from postrisk_mpi.report import fields, places, worth
from postrisk_mpi.report.study import Study
from postrisk_mpi.store import files

Layer = tuple[Any, dict[str, Any]]  # shapely's geometries, and a column of values for each name


def require_library() -> None:
    try:
        import pyogrio  # noqa: F401
    except ImportError:
        raise InputError("--maps needs the package pyogrio. Install it with: pip install pyogrio") from None


def _cells(name: str, grid: Grid, columns: Mapping[str, Floats]) -> dict[str, Layer]:
    """Return one layer of the package for each of the model's."""
    import shapely

    vertices, corners = grid.polygons()
    outlines = vertices[np.where(corners < 0, corners[:, :1], corners)]
    on_map = np.stack(grid.to_map(*outlines.transpose(2, 0, 1)), -1)
    polygons = shapely.remove_repeated_points(shapely.polygons(on_map))
    faces = np.arange(grid.size) % grid.faces
    numbers = {"row": faces // grid.plan_shape[1] + 1, "column": faces % grid.plan_shape[1] + 1}
    every = ({"face": faces + 1} if isinstance(grid, UnstructuredGrid) else numbers) | dict(columns)
    layers = {}
    for layer in grid.layer_numbers:
        if (cells := places.active(grid) & (grid.cell_layers() == layer)).any():
            attributes = {key: values[cells] for key, values in every.items()}
            layers[f"{name}_layer_{layer}"] = (polygons[faces[cells]], attributes)
    return layers


def _layers(study: Study) -> dict[str, Layer]:
    import shapely

    mapped = [field for field in study.setting.fields if study.view(field).is_map]
    if not mapped:
        raise InputError("--maps: this run has no field that extends in two directions of the map.")
    moments = fields.moment_columns(study.distributions)
    gains = {sheet.stem: {"gain": sheet.worth.gain} for sheet in worth.worth_maps(study)}
    layers: dict[str, Layer] = {}
    for field in mapped:
        stem = fields.stem(field)
        columns = {key: values[field.place] for key, values in moments.items()}
        layers |= _cells(stem.replace("-", "_"), field.grid, columns | gains.get(stem, {}))
    if heads := study.heads:
        columns = {"posterior_mean": heads.posterior.mean, "posterior_std": heads.posterior.std}
        columns |= {"hazard_mean": heads.hazard.mean, "hazard_std": heads.hazard.std}
        layers |= _cells("head", heads.grid, columns | gains.get("head", {}))
    if markers := study.setting.description.markers:
        x, y = mapped[0].grid.to_map(*np.array([(marker.x, marker.y) for marker in markers]).T)
        names, kinds = np.array([(marker.name, marker.kind) for marker in markers], object).T.copy()
        layers["places"] = (shapely.points(x, y), {"name": names, "kind": kinds})
    return layers


def write_maps(folder: Path, study: Study, crs: str | None) -> None:
    """Write report/maps.gpkg. `crs` comes before the coordinate system of the model's files."""
    import pyogrio.errors
    import pyogrio.raw
    import shapely

    path = folder / "report" / "maps.gpkg"
    layers = _layers(study)
    system = crs or study.setting.site.crs or None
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
