"""Gaussian random fields on a grid: what the user asks for, and the prior that delivers it."""

from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.errors import InputError
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors import limits
from postrisk_mpi.priors.base import Gaussian
from postrisk_mpi.priors.covariance import JITTER, Covariance
from postrisk_mpi.priors.kriging import Kriged, Measurements
from postrisk_mpi.priors.mixture import mixed
from postrisk_mpi.priors.modes import ModalField, lanczos_modes, matrix_modes
from postrisk_mpi.priors.neighbours import sequential
from postrisk_mpi.priors.stationary import embedded, snapped

_SMALL = 400  # active cells up to which a dense factor is as fast as any method
_EIGEN = 1000  # active cells up to which that factor holds Karhunen-Loeve modes, not a Cholesky factor
_MIXED = 3000  # active cells from which a mixture is faster than a dense factor
_DENSE_COST = 0.15  # nanoseconds a draw for each squared cell
_MIXED_COST = 400.0  # nanoseconds a draw for each cell


@dataclass(frozen=True, eq=False)
class Field:
    """A Gaussian field as the user describes it."""

    grid: Grid
    mean: Floats  # of each cell, in C order
    covariance: Covariance
    measurements: Measurements | None = None
    modes: int | None = None  # keep only this many Karhunen-Loeve terms
    tolerance: float = 0.01  # the largest error in a correlation, where no exact method fits
    pilot_points: Ints | None = None  # the cells from whose values the others are kriged

    @property
    def active(self) -> Ints:
        return np.arange(self.grid.size) if self.grid.active is None else np.flatnonzero(self.grid.active)


class GridField:
    """A prior whose state is the field's deviation from its mean."""

    white = False
    differentiable = True
    names: tuple[str, ...] = ()

    def __init__(self, field: Field, free: Gaussian) -> None:
        self.grid = field.grid
        self.size = field.grid.size
        self.mean = field.mean
        self._variance = field.covariance.variance
        self._deviation = free
        if (data := field.measurements) is not None:
            self._deviation = Kriged(free, data.cells, data.stds)
            misfits = data.values - field.mean[data.cells]
            self.mean = self._deviation.add_kriging(misfits[None], field.mean[None].copy())[0]

    def draw(self, streams: Streams) -> Floats:
        return self._deviation.draw(streams)

    def covariance_times(self, vectors: Floats) -> Floats:
        return self._deviation.covariance_times(vectors)

    def parameters(self, states: Floats) -> Floats:
        return states + self.mean

    def pull_back(self, states: Floats, jacobian: Floats) -> Floats:
        return jacobian

    def moments(self) -> tuple[Floats, Floats]:
        explained = self._deviation.explained if isinstance(self._deviation, Kriged) else np.zeros(self.size)
        return self.mean.copy(), np.sqrt(np.maximum(self._variance - explained, 0.0))


def field_prior(field: Field, white: bool = False) -> GridField | ModalField:
    """Return the field's prior, with the fastest way to draw it that fits. `white` asks for a white state."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        return _choose(field, white)


def _choose(field: Field, white: bool) -> GridField | ModalField:
    cells = len(field.active)
    if field.pilot_points is not None:
        return _from_pilot_points(field, field.pilot_points)
    if field.modes:
        return _truncated(field, field.modes)
    if white and not _dense_fits(field):
        raise InputError(
            f"prior: the random-walk move needs a dense factor, and {cells:,} active cells of "
            f"{field.grid.size:,} are too many for one (the limits: {limits.DENSE_CELLS:,} active cells, "
            f'and {limits.TABLE_ENTRIES:,} for their product). Use move = "pcn", or set prior.modes.'
        )
    if _dense_fits(field) and (white or cells <= _SMALL):
        return _dense(field)
    free = _without_matrix(field)
    return GridField(field, free) if free else _dense(field)


def _dense_fits(field: Field) -> bool:
    cells = len(field.active)
    return cells <= limits.DENSE_CELLS and (field.modes or cells) * field.grid.size <= limits.TABLE_ENTRIES


def _without_matrix(field: Field) -> Gaussian | None:
    """Return a way to draw the field without a dense factor; None if that fits, and nothing is faster."""
    grid = field.grid
    covariance = field.covariance
    cells = len(field.active)
    is_small = cells <= _MIXED and _dense_fits(field)
    if not isinstance(grid, StructuredGrid):
        return None if is_small else _from_neighbours(field)
    if is_small:
        return embedded(covariance, grid, _DENSE_COST * cells**2)
    free = embedded(covariance, grid, _MIXED_COST * grid.size) or mixed(covariance, grid)
    return free if free or _dense_fits(field) else _any_embedding(field, grid)


def _any_embedding(field: Field, grid: StructuredGrid) -> Gaussian:
    if free := embedded(field.covariance, grid) or snapped(field.covariance, grid, field.tolerance):
        return free
    raise InputError(
        f"prior: no method can draw this covariance on {grid.size:,} cells within the limits on "
        "memory. The exponential, gaussian and matern covariances without rotation fit nearly any grid. "
        "Use one of them, a shorter length or, if the grid is uneven, a prior.tolerance above "
        f"{field.tolerance:g}."
    )


def _from_neighbours(field: Field) -> Gaussian | None:
    """Return None where only a dense factor is within the tolerance."""
    free, error = sequential(field.covariance, field.grid.points(), field.active, field.tolerance)
    if free is None and not _dense_fits(field):
        raise InputError(
            f"prior.tolerance: on these {len(field.active):,} unstructured cells, this covariance cannot be "
            f"drawn with errors below {error:.2g} in its correlations. Use a rougher one, such as the "
            "exponential, or add a nugget, or use pilot_points, or raise the tolerance."
        )
    return free


def _truncated(field: Field, count: int) -> ModalField:
    """Return the leading Karhunen-Loeve terms of the field, after any conditioning."""
    cells = len(field.active)
    most = min(cells if cells <= limits.DENSE_CELLS else cells // 4, limits.TABLE_ENTRIES // field.grid.size)
    if count > most:
        raise InputError(
            f"prior.modes: a grid with {cells:,} active cells can have at most {most:,} modes. Lower the "
            "number, or remove the key to keep the whole field."
        )
    free: Gaussian | None = None
    if cells > max(_EIGEN, 20 * count):
        free = _without_matrix(field)
    elif not _dense_fits(field):
        free = (
            _any_embedding(field, field.grid)
            if isinstance(field.grid, StructuredGrid)
            else _from_neighbours(field)
        )
    if free is None:
        return _dense(field)
    whole = GridField(field, free)
    active = np.zeros(whole.size)
    active[field.active] = 1.0
    return ModalField(field.grid, whole.mean, lanczos_modes(whole, active, count))


def _from_pilot_points(field: Field, pilots: Ints) -> ModalField:
    """The pilot points have the field's covariance, and the other cells are kriged from them.

    With L the Cholesky factor of the points' covariance matrix, the modes are L⁻¹ cov(points, cells).
    """
    from scipy.linalg import solve_triangular

    covariance = field.covariance
    active = field.active
    points = field.grid.points()
    modes = np.zeros((len(pilots), field.grid.size))
    for mode, pilot in zip(modes, pilots, strict=True):
        mode[active] = covariance.at(covariance.distance([axis[active] - axis[pilot] for axis in points]))
    modes[:, pilots] = covariance.matrix([axis[pilots] for axis in points])
    modes = solve_triangular(np.linalg.cholesky(modes[:, pilots]), modes, lower=True)
    mean = field.mean
    if (data := field.measurements) is not None:
        seen = modes[:, data.cells]
        among = seen.T @ seen + JITTER * covariance.variance * np.eye(len(data.cells))
        gain, shift = data.gain(mean, among, seen.T)
        mean = mean + shift @ modes
        left = np.eye(len(pilots)) - gain.T @ gain
        modes = np.linalg.cholesky(left + 1e-11 * np.eye(len(pilots))).T @ modes
    return ModalField(field.grid, mean, modes)


def _dense(field: Field) -> ModalField:
    """Factorise the covariance matrix of the active cells. The others stay at the mean."""
    active = field.active
    mean = field.mean.copy()
    matrix = field.covariance.matrix([axis[active] for axis in field.grid.points()])
    if (data := field.measurements) is not None:
        rows = np.searchsorted(active, data.cells)
        gain, shift = data.gain(mean, matrix[np.ix_(rows, rows)], matrix[rows])
        mean[active] += shift
        matrix -= gain.T @ gain
        matrix.flat[:: len(active) + 1] += 1e-11 * field.covariance.variance  # exact values make it singular
    if field.modes or len(active) <= _EIGEN:
        factor = matrix_modes(matrix, field.modes or len(active))
    else:
        factor = np.asarray(np.linalg.cholesky(matrix).T, np.float64)
    del matrix
    modes = np.zeros((len(factor), field.grid.size))
    modes[:, active] = factor
    return ModalField(field.grid, mean, modes)
