"""The law of the observations' errors, from the `[data]` table."""

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.data.calendar import Calendar
from postrisk_mpi.case.data.cells import centres_on_map, coordinates
from postrisk_mpi.case.data.observations import Observations
from postrisk_mpi.case.data.times import model_times
from postrisk_mpi.case.schema.data import CorrelationSection, DataSection
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.array import read_array
from postrisk_mpi.formats.tables.table import PLACES, Table
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.models.base import Model, Placed, Placement
from postrisk_mpi.models.censored import CensoredNoise
from postrisk_mpi.models.noise import Noise

MAX_CORRELATED = 5_000  # every rank holds the matrix: 200 MB


def build_noise(section: DataSection, context: Context, observations: Observations, model: Model) -> Noise:
    """Return the law of the errors. The observations must be in the model's units."""
    matrix = _matrix(section.correlation, context, observations.table, model) if section.correlation else None
    values, stds = observations.values, observations.stds
    try:
        if observations.censoring is None:
            return Noise(values, stds, matrix, section.dof)
        return CensoredNoise(values, stds, observations.censoring, matrix, section.dof)
    except InputError as error:
        raise InputError(f"data.correlation: {error}" if section.correlation else str(error)) from None


def _matrix(section: CorrelationSection, context: Context, table: Table, model: Model) -> Floats:
    """Return the correlations of the rows that are used. A file also has those that are left out."""
    if (count := table.total if section.file else len(table)) > MAX_CORRELATED:
        raise InputError(
            f"data.correlation: {count:,} observations are more than the limit of {MAX_CORRELATED:,} "
            "for correlated errors. Thin or average the series."
        )
    if section.file is not None:
        assert table.kept is not None
        matrix = read_array(context.watch(context.path(section.file)), (count, count))
        return matrix[np.ix_(table.kept, table.kept)]
    if "x" in table.columns and "x" not in table.settled:
        context.corrections.add("places")
    return _correlation(section, table, model.grid, model.placement if isinstance(model, Placed) else None)


def _correlation(
    section: CorrelationSection, table: Table, grid: Grid | None, placement: Placement | None
) -> Floats:
    """Return share x exp(-distance / length - lag / time), of the shape (rows, rows), with 1 on the diagonal.

    Observations of different kinds are independent, and so are different places when only time counts.
    """
    decay = np.zeros((len(table), len(table)))
    labels = [placement.kinds if placement else [kind.lower() for kind in table.texts("kind", blank="")]]
    if section.length is not None:
        x, y = _positions(table, grid, placement)
        scale = placement.map_scale if placement else grid.map_scale if grid else 1.0
        decay += np.nan_to_num(np.hypot(x - x[:, None], y - y[:, None]) / (section.length * scale))
        if placement:  # a flow is at no one point, so its errors are correlated only with its own
            labels.append(np.where(np.isnan(x), placement.places, "").tolist())
    if section.time is not None:
        times = _times(table, placement)
        decay += np.abs(times - times[:, None]) / section.time
    if section.time is not None and section.length is None:
        labels += [placement.places] if placement else []
        for column in PLACES:
            numbers = np.concatenate([file.numbers(column, blank=np.nan) for file in table.files])
            labels.append([repr(number) for number in numbers])
    for label in labels:
        groups = np.unique(label, return_inverse=True)[1]
        decay[groups != groups[:, None]] = np.inf
    matrix = np.exp(-decay, out=decay)
    matrix *= section.share
    np.fill_diagonal(matrix, 1.0)
    return matrix


def _times(table: Table, placement: Placement | None) -> Floats:
    """Return the model's times. Where it has no use for any, the table's own, and days for dates."""
    if placement and np.isfinite(placement.times).all():
        return placement.times
    calendar = Calendar(placement.time_units, for_lags=True) if placement else Calendar(for_lags=True)
    times = np.concatenate([model_times(file, calendar) for file in table.files])
    for row in np.flatnonzero(np.isinf(times)):
        raise table.error(row, "time is missing, but data.correlation.time needs it. Give a time or a date.")
    return times


def _positions(table: Table, grid: Grid | None, placement: Placement | None) -> tuple[Floats, Floats]:
    """Return each row's place on the map: its x and y, or else the centre of its cell."""
    if placement and (grid is None or not all(file.given("x").all() for file in table.files)):
        return placement.centres[:, 0], placement.centres[:, 1]
    x, y = np.hstack([_positions_in(file, grid) for file in table.files])
    return x, y


def _positions_in(table: Table, grid: Grid | None) -> tuple[Floats, Floats]:
    if not table.given("x").all() and grid is not None:
        return centres_on_map(table, grid)
    blank = None if table.given("y").any() else 0.0
    if grid is None:
        return table.numbers("x"), table.numbers("y", blank)
    return coordinates(table, "x", grid), coordinates(table, "y", grid, blank)
