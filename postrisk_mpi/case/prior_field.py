"""The prior of one field, from its keys and the files that they name."""

import dataclasses
import math

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.data.cells import locate
from postrisk_mpi.case.data.observations import unused_columns
from postrisk_mpi.case.schema.prior import FieldKeys
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.array import read_array
from postrisk_mpi.formats.tables.columns import with_roles
from postrisk_mpi.formats.tables.files import read_measurements
from postrisk_mpi.formats.tables.measured import measured, without_gaps
from postrisk_mpi.formats.tables.repeats import AGAIN, copies_in
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.unstructured import UnstructuredGrid
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.priors.covariance import Covariance
from postrisk_mpi.priors.facies import Facies
from postrisk_mpi.priors.field import Field, field_prior
from postrisk_mpi.priors.kriging import Measurements

_UNSTRUCTURED_TOLERANCE = 0.03  # the default there; many grids of several layers cannot reach 0.01


class FieldTable:
    """The keys of one field. `key` is their table's place in the case, such as prior.fields[2]."""

    def __init__(self, keys: FieldKeys, context: Context, key: str) -> None:
        self.keys = keys
        self.context = context
        self.key = key
        for name in (keys.mean, keys.measurements, keys.pilot_points):
            if isinstance(name, str):
                context.watch(context.path(name))

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self.context.case_file}: {self.key}.{key}: {message}")

    def prior(self, grid: Grid, white: bool) -> Prior:
        """Return the field's prior on this grid. `white` asks for a state of independent normal numbers."""
        keys = self.keys
        covariance = self.covariance(grid)
        mean = self.mean(grid)
        data = None if keys.measurements is None else _measurements(keys.measurements, self.context, grid)
        loose = isinstance(grid, UnstructuredGrid) and "tolerance" not in keys.model_fields_set
        tolerance = _UNSTRUCTURED_TOLERANCE if loose else keys.tolerance
        field = Field(grid, mean, covariance, data, keys.modes, tolerance, self._pilot_points(grid))
        try:
            prior = field_prior(field, white)
        except InputError as error:
            message = self.key + str(error).removeprefix("prior")
            raise InputError(f"{self.context.case_file}: {message}") from None
        if field.pilot_points is not None and data is None:
            kept = np.mean(prior.moments()[1][field.active] ** 2) / covariance.variance
            self.context.notes.append(
                f"{self.key}: {len(field.pilot_points):,} pilot points carry {kept:.0%} of the field's "
                "variance. The rest is left out, which makes rare hazards look rarer."
            )
        if keys.facies is None:
            return prior
        thresholds = np.array(keys.facies.thresholds or [])
        if keys.facies.proportions:
            from scipy.special import ndtri

            shares = np.cumsum(keys.facies.proportions)
            thresholds = mean[0] + math.sqrt(covariance.variance) * ndtri(shares[:-1] / shares[-1])
        return Facies(prior, thresholds, np.array(keys.facies.values))

    def mean(self, grid: Grid) -> Floats:
        layered = isinstance(grid, UnstructuredGrid) and len(grid.shape) == 2
        shape = (grid.shape[0], 1, grid.shape[1]) if layered else grid.shape
        return self.mean_array(shape, None if grid.active is None else grid.active.reshape(shape))

    def mean_array(self, shape: tuple[int, ...], active: Bools | None = None) -> Floats:
        mean = self.keys.mean
        if isinstance(mean, str):
            return read_array(self.context.path(mean), shape, active).ravel()
        if isinstance(mean, list) and (len(mean) != shape[0] or len(shape) == 2):
            ways = {1: f"a list of {shape[0]}, ", 2: "", 3: f"one for each of the {shape[0]} layers, "}
            raise self.error(
                "mean", f"the list does not fit. Give one number, {ways[len(shape)]}or an array file's name."
            )
        values = np.atleast_1d(0.0 if mean is None else mean)
        return np.repeat(values, math.prod(shape) // len(values))

    def covariance(self, grid: Grid) -> Covariance:
        keys = self.keys
        lengths = keys.length or []
        dimensions = 3 if isinstance(grid, UnstructuredGrid) else len(grid.shape)
        one_layer = dimensions == 3 and len(grid.layer_numbers) == 1
        if len(lengths) not in (1, dimensions, 2 if one_layer else 1):
            raise self.error(
                "length", f"give one number, or [{', '.join('xyz'[:dimensions])}] for this grid."
            )
        x, y, z = (lengths + lengths[:1] * 2)[:3]
        if x != y and isinstance(grid, UnstructuredGrid) and grid.estimated:
            raise self.error("length", "this grid has no coordinates, so give the same length for x and y.")
        std = keys.std[0] if keys.std else 1.0
        return Covariance(keys.covariance, std, (x, y, z), keys.rotation, keys.nugget, keys.smoothness or 0.5)

    def _pilot_points(self, grid: Grid) -> Ints | None:
        """Return the cells at whose centres they stand. Those without a layer stand in every layer."""
        given = self.keys.pilot_points
        if given is None:
            return None
        active = np.ones(grid.size, bool) if grid.active is None else grid.active.ravel()
        if isinstance(given, str):
            table = with_roles(read_measurements(self.context.path(given), max_rows=limits.MEASUREMENTS))
            layers = [] if "layer" in table.columns or "node" in table.columns else grid.layer_numbers
            tables = [table.with_column("layer", [str(layer)] * len(table)) for layer in layers] or [table]
            cells = np.unique([locate(points, grid, allow_inactive=len(layers) > 1) for points in tables])
        else:
            cells = _evenly_spaced(grid, np.flatnonzero(active), given)
        cells = cells[active[cells]]
        most = min(limits.DENSE_CELLS, limits.TABLE_ENTRIES // grid.size)
        if not 0 < len(cells) <= most:
            raise self.error(
                "pilot_points", f"{len(cells):,} lie in active cells, but this grid takes 1 to {most:,}."
            )
        return cells


def _evenly_spaced(grid: Grid, cells: Ints, spacing: float) -> Ints:
    """Return, in each layer, the cell nearest to the middle of each square of a lattice."""
    places = np.column_stack(grid.face_centres())[cells % grid.faces]
    squares, within = np.divmod((places - places.min(axis=0)) / spacing, 1.0)
    layers = grid.cell_layers()[cells]
    order = np.argsort(np.square(within - 0.5).sum(axis=1), kind="stable")
    firsts = np.unique(np.column_stack([layers, squares])[order], axis=0, return_index=True)[1]
    return np.sort(cells[order[firsts]])


def _measurements(name: str, context: Context, grid: Grid) -> Measurements:
    whole = with_roles(read_measurements(context.path(name), max_rows=limits.MEASUREMENTS))
    with_values = without_gaps(dataclasses.replace(whole, kind="field"))
    table = with_values.without({AGAIN: copies_in(with_values, by_position=True)})
    cells = locate(table, grid)
    read = measured(table)
    stds = read.stds
    for role in filter(table.units.get, ("value", "std")):
        raise table.error(
            None,
            f"the column {table.header(role)!r} states a unit, but the prior's measurements are values of "
            f"its field, such as ln K. Give those, and call the column {role!r}.",
        )
    for at in np.flatnonzero(np.isnan(stds) | (read.censoring != 0)):
        problem = "the prior cannot be conditioned on a limit" if read.censoring[at] else "std is missing"
        raise table.error(at, f"{problem}. Give a value and its std, or delete the row.")
    table.used.add("name")
    if len(with_values) < len(whole):
        context.corrections.add("measurements left out")
    if len(table) < len(with_values):
        context.corrections.add("repeated measurements")
    context.notes += [*table.notes, *unused_columns(table)]
    exact: dict[int, int] = {}
    for row, cell in enumerate(cells.tolist()):
        if stds[row] < 0.0:
            raise table.error(row, f"std is {stds[row]:g}. It must be above zero, or 0 for an exact value.")
        if stds[row] == 0.0 and exact.setdefault(cell, row) != row:
            line = table.lines[exact[cell]]
            raise table.error(
                row, f"line {line} fixes the same cell. Give both a std above 0, or delete one."
            )
    return Measurements(cells, read.values, stds)
