"""Time and memory of drawing random fields: python benchmarks/fields.py [small] [large]

`small` compares the conditioned 51 x 51 field with a dense Cholesky factor and with plain circulant
embedding. `large` gives each method's costs on big grids, and the largest error of a correlation with a few
probe cells. Times are CPU times, the best of several interleaved rounds.
"""

import sys
import time
import tracemalloc

import numpy as np
from threadpoolctl import threadpool_limits

from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.covariance import Covariance
from postrisk_mpi.priors.field import Field, field_prior
from postrisk_mpi.priors.kriging import Measurements


def best_times(works, rounds):
    """The least CPU time of each callable, in seconds."""
    times = np.empty((rounds, len(works)))
    for row in times:
        for column, work in enumerate(works):
            start = time.process_time()
            work()
            row[column] = time.process_time() - start
    return times.min(axis=0)


def even(count, step=10.0):
    return (np.arange(count) + 0.5) * step


def telescoped(count):
    """Cells of 10 m in the middle half, growing to 100 m at the edges."""
    widths = 10.0 * np.maximum(1.0, 10.0 ** (2.0 * np.abs(np.linspace(-1.0, 1.0, count)) - 1.0))
    return np.cumsum(widths) - widths / 2


def layers(count):
    return -np.cumsum(5.0 + 3.0 * np.sin(np.arange(count)))


def points(grid):
    return [axis.ravel() for axis in np.meshgrid(*grid.centres, indexing="ij")]


def conditioned(grid, covariance):
    cells = (np.arange(1, 6) * grid.size // 6.3).astype(np.int64)
    return Field(grid, np.zeros(grid.size), covariance, Measurements(cells, np.ones(5), np.full(5, 0.1)))


def small():
    axis = even(51, 250 / 51)
    grid, covariance = StructuredGrid((axis[::-1], axis)), Covariance("exponential", 3.0, (25.0, 25.0, 25.0))
    prior, generator = field_prior(conditioned(grid, covariance)), np.random.default_rng(1)
    dense = np.linalg.cholesky(covariance.matrix(points(grid)))
    lags = np.fft.fftfreq(100, 1 / 100) * 250 / 51
    roots = np.sqrt(np.fft.fft2(9.0 * np.exp(-np.hypot(lags[:, None], lags) / 25.0)).real)

    def plain(batch):
        noise = generator.standard_normal((batch, 100, 100))
        return np.fft.irfft2(np.fft.rfft2(noise) * roots[:, :51])[:, :51, :51].copy()

    print("51 x 51, five measurements; microseconds a field (the last two columns are not conditioned)")
    print(f"{'batch':>6}{'draw':>8}{'covariance_times':>18}{'dense Cholesky':>16}{'plain embedding':>17}")
    for batch in (1, 8, 32):
        streams, calls = Streams.of(np.arange(batch), 1), max(2, 32 // batch)
        states = prior.draw(streams)
        works = (
            lambda streams=streams: prior.draw(streams),
            lambda states=states: prior.covariance_times(states),
            lambda batch=batch: generator.standard_normal((batch, grid.size)) @ dense.T,
            lambda batch=batch: plain(batch),
        )
        loops = [lambda work=work, calls=calls: [work() for _ in range(calls)] for work in works]
        times = 1e6 * best_times(loops, 9) / (batch * calls)
        print(f"{batch:6}{times[0]:8.0f}{times[1]:18.0f}{times[2]:16.0f}{times[3]:17.0f}")

    line = Field(
        StructuredGrid((even(40, 1 / 40),)),
        np.zeros(40),
        Covariance("exponential", 3.0, (0.3,) * 3),
        modes=10,
    )
    prior = field_prior(line)
    states = prior.draw(Streams.of(np.arange(1000), 1))
    seconds = best_times([lambda: prior.parameters(states)], 50)[0] / 1000
    print(f"40 cells from 10 modes: {1e9 * seconds:.0f} ns a field")


def large():
    plain = Covariance("exponential", 1.0, (200.0, 200.0, 20.0))
    long = Covariance("exponential", 1.0, (20_000.0,) * 3)
    turned = Covariance("exponential", 1.0, (600.0, 300.0, 20.0), 30.0)
    spherical = Covariance("spherical", 1.0, (600.0, 600.0, 20.0))
    cases = {
        "200 x 200": ((even(200),) * 2, plain),
        "500 x 500": ((even(500),) * 2, plain),
        "1000 x 1000": ((even(1000),) * 2, plain),
        "500 x 500, length 4 x the grid": ((even(500),) * 2, long),
        "10 uneven layers x 316 x 316": ((layers(10), even(316), even(316)), plain),
        "10 x 316 x 316, all uneven": ((layers(10), telescoped(316), telescoped(316)), plain),
        "3 x 180 x 180, all uneven, rotated": ((layers(3), telescoped(180), telescoped(180)), turned),
        "3 x 180 x 180, all uneven, spherical": ((layers(3), telescoped(180), telescoped(180)), spherical),
    }
    print(f"\n{'grid':36}{'set-up s':>9}{'draw ms':>9}{'kept MB':>9}{'peak MB':>9}{'error':>9}")
    streams = Streams.of([0], 1)
    for axis, covariance in ((even(60), plain), (telescoped(60), turned)):  # load the kernels and libraries
        field_prior(Field(StructuredGrid((axis, axis)), np.zeros(3600), covariance)).draw(streams)
    for name, (centres, covariance) in cases.items():
        grid = StructuredGrid(centres)
        tracemalloc.start()
        start = time.process_time()
        prior = field_prior(Field(grid, np.zeros(grid.size), covariance))
        set_up = time.process_time() - start
        prior.draw(streams)
        kept, peak = np.array(tracemalloc.get_traced_memory()) / 1e6
        tracemalloc.stop()
        draw, error, where = best_times([lambda prior=prior: prior.draw(streams)], 3)[0], 0.0, points(grid)
        for cell in (0, grid.size // 2 + grid.shape[-1] // 2):
            exact = covariance.correlation(covariance.distance([axis - axis[cell] for axis in where]))
            error = max(error, np.abs(prior.covariance_times(np.eye(1, grid.size, cell)) - exact).max())
        print(f"{name:36}{set_up:9.2f}{1e3 * draw:9.1f}{kept:9.0f}{peak:9.0f}{error:9.0e}", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in sys.argv[1:] or ["small", "large"]:
            {"small": small, "large": large}[part]()
