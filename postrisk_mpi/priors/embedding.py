"""Stationary fields by circulant embedding, without a dense matrix.

Along the embedded axes the Fourier modes are independent. Each has a small covariance matrix over the axis
`across` (1 x 1 if there is none), whose Cholesky factor colours its noise. The embedding is valid exactly
when all those factors exist: no eigenvalue is ever clipped. Only half the spectrum is drawn, as the field is
real, and each inverse transform skips the lines that miss the grid.

Every field has transforms of its own, so its bits cannot depend on its batch.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import filled, fma, plain_window
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.covariance import JITTER, Covariance
from postrisk_mpi.priors.normals import fill_normals
from postrisk_mpi.priors.periods import EmbeddingPlan, tapered_correlation

Complexes = NDArray[np.complex128]

WIDTH = 8  # frequencies in a block
_PAIRS = 512  # of normals made at a time, which stay in the first-level cache


class Embedding:
    """Draws with the covariance that `factors` holds; `embed` makes one."""

    def __init__(self, plan: EmbeddingPlan, shape: tuple[int, ...], factors: Floats) -> None:
        self.size = math.prod(shape)
        self.plan = plan
        self._factors = factors  # (block of frequencies, entry of a lower triangle by rows, frequency)
        # Fields are handled as (across, embedded axes...).
        self._shape = (1, *shape) if plan.across is None else shape
        across = plan.across or 0
        self._order = (0, 1 + across, *(1 + axis for axis in range(len(self._shape)) if axis != across))
        self._picks = [_as_slice(lattice.nodes) for lattice in plan.lattices]
        self._weights = _weights(plan)

    def _view(self, rows: Floats) -> Floats:
        return rows.reshape(len(rows), *self._shape).transpose(self._order)

    def draw(self, streams: Streams) -> Floats:
        out = np.empty((len(streams), self.size))
        spectrum = np.empty((self.plan.depth, *self.plan.frequencies), np.complex128)
        lines = spectrum.reshape(self.plan.depth, -1)
        key = np.uint64(streams.key)
        for field, slot in zip(self._view(out), streams.slots.tolist(), strict=True):
            _draw_spectrum(key, slot, streams.step, self._factors, lines)
            field[...] = self._to_cells(spectrum)
        return out

    def covariance_times(self, vectors: Floats) -> Floats:
        out = np.empty((len(vectors), self.size))
        for field, vector in zip(self._view(out), self._view(vectors), strict=True):
            spectrum = np.ascontiguousarray(self._to_spectrum(vector) * self._weights)
            _multiply_spectrum(self._factors, spectrum.reshape(self.plan.depth, -1))
            field[...] = self._to_cells(spectrum)
        return out

    def _to_cells(self, spectrum: Complexes) -> Floats:
        for axis, pick in enumerate(self._picks[:-1], 1):
            spectrum = np.fft.ifft(spectrum, axis=axis, norm="ortho")[(slice(None),) * axis + (pick,)]
        return np.fft.irfft(spectrum, self.plan.periods[-1], norm="ortho")[..., self._picks[-1]]

    def _to_spectrum(self, values: np.ndarray) -> Complexes:
        last = len(self._picks)
        for axis in range(last, 0, -1):
            pick = self._picks[axis - 1]
            period = self.plan.periods[axis - 1]
            padded = np.zeros((*values.shape[:axis], period, *values.shape[axis + 1 :]), values.dtype)
            index: tuple = (slice(None),) * axis + (pick,)
            if isinstance(pick, slice):
                padded[index] = values
            else:
                np.add.at(padded, index, values)  # snapped cells can share a node
            values = (np.fft.rfft if axis == last else np.fft.fft)(padded, axis=axis, norm="ortho")
        return values


def _as_slice(nodes: Ints) -> slice | Ints:
    return slice(len(nodes)) if np.array_equal(nodes, np.arange(len(nodes))) else nodes


def _weights(plan: EmbeddingPlan) -> Floats:
    """Return how many frequencies each one of the half spectrum stands for."""
    weights = np.full(plan.frequencies[-1], 2.0)
    weights[[0, -1]] = 1.0
    return weights


def embed(
    covariance: Covariance, centres: Sequence[Floats], plan: EmbeddingPlan, nugget: float
) -> Embedding | None:
    """Return the embedding of this plan, or None if its periods are too short to give a covariance."""
    places = np.zeros(1) if plan.across is None else centres[plan.across]
    rows, columns = np.tril_indices(plan.depth)
    gaps, gap_of_entry = np.unique(np.abs(places[rows] - places[columns]), return_inverse=True)
    blocks = math.ceil(math.prod(plan.frequencies) / WIDTH)
    weights = _weights(plan)
    factors = np.empty((blocks, len(rows), WIDTH))
    together = max(1, 200_000 // math.prod(plan.periods))
    for first in range(0, len(gaps), together):
        spectra = _spectra(covariance, plan, gaps[first : first + together]) / weights
        flat = spectra.reshape(len(spectra), -1)
        lines = np.pad(flat, ((0, 0), (0, -flat.shape[1] % WIDTH))).reshape(-1, blocks, WIDTH)
        for entry in np.flatnonzero(gap_of_entry // together == first // together):
            factors[:, entry] = lines[gap_of_entry[entry] - first]
    diagonal = np.resize((nugget + JITTER * covariance.variance) / weights, (blocks, WIDTH))
    if not _factorise(factors, diagonal, plan.depth):
        return None
    return Embedding(plan, tuple(map(len, centres)), factors)


def _spectra(covariance: Covariance, plan: EmbeddingPlan, gaps: Floats) -> Floats:
    """Return the half spectrum of the periodic covariance, for each of these lags across."""
    pairs = zip(plan.periods, plan.lattices, strict=True)
    along = [np.fft.fftfreq(period, 1.0 / period) * lattice.step for period, lattice in pairs]
    gap, *lags = np.meshgrid(gaps, *along, indexing="ij", sparse=True)
    if plan.across is not None:
        lags.insert(plan.across, gap)
    values = covariance.std**2 * tapered_correlation(covariance, covariance.distance(lags), plan.taper)
    return np.fft.rfftn(values, axes=range(1, values.ndim)).real


@kernel()
def _factorise(factors: Floats, diagonal: Floats, depth: int) -> bool:
    """Add to the diagonals, then replace each matrix by its Cholesky factor; False if one has none."""
    for block in range(len(factors)):
        matrix = plain_window(factors[block], WIDTH)
        for i in range(depth):
            row = i * (i + 1) // 2
            for j in range(i + 1):
                other = j * (j + 1) // 2
                known = filled(matrix, 0.0)
                for k in range(j):
                    known = fma(matrix[(row + k) * WIDTH], matrix[(other + k) * WIDTH], known)
                matrix[(row + j) * WIDTH] -= known
                entry = factors[block, row + j]
                for lane in range(WIDTH):
                    if j < i:
                        entry[lane] /= factors[block, other + j, lane]
                    elif entry[lane] + diagonal[block, lane] > 0.0:
                        entry[lane] = math.sqrt(entry[lane] + diagonal[block, lane])
                    else:
                        return False
    return True


@kernel(inline="always")
def _colour(
    factors: Floats, block: int, real: Floats, imaginary: Floats, at: int, spectrum: Complexes
) -> None:
    """Multiply one block's noise, found from offset `at` on, by its factors. Overwrites that noise."""
    depth, count = spectrum.shape
    entries, xs, ys = plain_window(factors, WIDTH), plain_window(real, WIDTH), plain_window(imaginary, WIDTH)
    for i in range(depth - 1, -1, -1):
        row = (block * factors.shape[1] + i * (i + 1) // 2) * WIDTH
        x = y = filled(entries, 0.0)
        for j in range(i + 1):
            entry = entries[row + j * WIDTH]
            x, y = fma(entry, xs[at + j * WIDTH], x), fma(entry, ys[at + j * WIDTH], y)
        xs[at + i * WIDTH], ys[at + i * WIDTH] = x, y
        for lane in range(min(WIDTH, count - block * WIDTH)):
            source = np.uint64(at + i * WIDTH + lane)
            spectrum[i, np.uint64(block * WIDTH + lane)] = complex(real[source], imaginary[source])


@kernel()
def _draw_spectrum(key: np.uint64, slot: int, step: int, factors: Floats, spectrum: Complexes) -> None:
    width = len(spectrum) * WIDTH
    together = max(1, _PAIRS // width)
    real, imaginary = np.empty(together * width), np.empty(together * width)
    for first in range(0, len(factors), together):
        blocks = min(together, len(factors) - first)
        fill_normals(key, slot, step, first * width, real[: blocks * width], imaginary[: blocks * width])
        for block in range(blocks):
            _colour(factors, first + block, real, imaginary, block * width, spectrum)


@kernel()
def _multiply_spectrum(factors: Floats, spectrum: Complexes) -> None:
    """Multiply each frequency by its factor's transpose, then by the factor."""
    depth, count = spectrum.shape
    real, imaginary = np.zeros(depth * WIDTH), np.zeros(depth * WIDTH)
    entries, xs, ys = plain_window(factors, WIDTH), plain_window(real, WIDTH), plain_window(imaginary, WIDTH)
    for block in range(len(factors)):
        for i in range(depth):
            for lane in range(min(WIDTH, count - block * WIDTH)):
                value = spectrum[i, np.uint64(block * WIDTH + lane)]
                real[i * WIDTH + lane], imaginary[i * WIDTH + lane] = value.real, value.imag
        for j in range(depth):
            x = y = filled(entries, 0.0)
            for i in range(j, depth):
                entry = entries[(block * factors.shape[1] + i * (i + 1) // 2 + j) * WIDTH]
                x, y = fma(entry, xs[i * WIDTH], x), fma(entry, ys[i * WIDTH], y)
            xs[j * WIDTH], ys[j * WIDTH] = x, y
        _colour(factors, block, real, imaginary, 0, spectrum)
