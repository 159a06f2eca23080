"""The native engine beside FloPy, LAPACK and MT3D-USGS, on the paper's aquifer and one core.

    python benchmarks/native.py [--rounds 5] [--profile]

The ways take turns. Times are CPU times with child processes, and each way's median round counts. The pCN
step is timed through the sampler's whole levels, with reweighting and resampling, at 20 particles: a rank's
share of the paper's 40 on two ranks. Needs ../shared and the executables.
"""

import argparse
import cProfile
import functools
import json
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import flopy
import numpy as np
from modflow_overhead import CELLS, cpu_time, flopy_model
from scipy.linalg import lapack
from threadpoolctl import threadpool_limits

from postrisk_mpi.case.load import load_case
from postrisk_mpi.formats.modflow.control import binary_array
from postrisk_mpi.models.aquifer2d import files
from postrisk_mpi.models.executables import find_executable
from postrisk_mpi.models.modflow import programs
from postrisk_mpi.numerics.compiled import kernel
from postrisk_mpi.numerics.simd import allocate, fma, pointer, register_bytes
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.state import Context

SHARED = Path(__file__).resolve().parents[2] / "shared"
seconds = defaultdict(list)


def timed(way, count, work, *arguments):
    before = cpu_time()
    result = work(*arguments)
    seconds[way].append((cpu_time() - before) / count)
    return result


def repeat(count, work, *arguments):
    for _ in range(count):
        work(*arguments)


@kernel()
def multiply_add(vectors, count):
    """Ten independent chains in registers: all that the core can do."""
    v = pointer(vectors)
    a, b, c, d, e, f, g, h, i, j, x = v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[10]
    for _ in range(count):
        a, b, c, d, e = fma(x, x, a), fma(x, x, b), fma(x, x, c), fma(x, x, d), fma(x, x, e)
        f, g, h, i, j = fma(x, x, f), fma(x, x, g), fma(x, x, h), fma(x, x, i), fma(x, x, j)
    v[0] = a + b + c + d + e + f + g + h + i + j


def useful_multiply_adds(model):
    """Those of the elimination alone: no padding, exponentials, divisions or additions."""
    plan = model._flow._partial
    p, b = plan.fronts["pivots"], plan.fronts["border"]
    return 6 * len(plan.stars) + int(
        (p * b * (b - 1) / 2 + b * p * (p - 1) / 2 + p * (p - 1) * (p - 2) / 6).sum()
    )


def banded_system(field):
    """The pumping test in LAPACK's lower band storage, for square cells."""
    resistance = np.exp(-field.reshape(51, 51))
    east, south = 2 / (resistance[:, :-1] + resistance[:, 1:]), np.zeros((52, 49))
    south[1:-1] = 2 / (resistance[:-1, 1:-1] + resistance[1:, 1:-1])
    band, right = np.zeros((50, 51, 49)), np.zeros((51, 49))
    band[0] = east[:, :-1] + east[:, 1:] + south[:-1] + south[1:]
    band[1, :, :-1], band[49] = -east[:, 1:-1], -south[1:]
    right[:, 0], right[25, 24] = 2.5 * east[:, 0], -5e-4
    return np.asfortranarray(band.reshape(50, -1)), right.ravel()


def banded_solves(systems):
    return [lapack.dpbsv(*system, lower=1, overwrite_ab=1)[1] for system in systems]


class FlopyChain:
    """pCN with a dense Cholesky draw and a FloPy write-run-read."""

    def __init__(self, case, folder):
        y, x = (axis.ravel() for axis in np.meshgrid(*case.model.grid.centres, indexing="ij"))
        self.factor = np.linalg.cholesky(9 * np.exp(-np.hypot(x[:, None] - x, y[:, None] - y) / 25))
        self.model, self.folder = flopy_model(find_executable(programs.MODFLOW), folder), folder
        self.noise, self.rng = case.noise, np.random.default_rng(1)
        self.state, self.fit = self.factor @ self.rng.standard_normal(len(x)), -np.inf

    def step(self):
        proposal = 0.995 * self.state + 0.0999 * (self.factor @ self.rng.standard_normal(len(self.state)))
        self.model.lpf.hk = 5e-5 * np.exp(proposal).reshape(51, 51) / (250 / 51)
        self.model.write_input(check=False)
        self.model.run_model(silent=True)
        with flopy.utils.HeadFile(self.folder / "loop.hds") as file:
            heads = file.get_data()[0][tuple(zip(*CELLS, strict=True))]
        fit = self.noise.log_likelihood(heads[None].astype(float))[0]
        if np.log(self.rng.uniform()) < fit - self.fit:
            self.state, self.fit = proposal, fit


def transport_to_horizon(model, fields, folder):
    """Time both programs to 3,500 days. Ours includes its flow solve; MT3D-USGS is timed alone."""
    files.build_files(model.aquifer).write(folder)
    modflow, mt3d = find_executable(programs.MODFLOW), find_executable(programs.MT3D)
    run = functools.partial(subprocess.check_output, cwd=folder, stdin=subprocess.DEVNULL, timeout=600)
    for field in fields:
        (folder / files.TRANSMISSIVITY).write_bytes(binary_array(np.exp(field).reshape(51, 51)))
        programs.run_modflow(modflow, files.FLOW, folder, 600.0)
        assert b"Program completed" in timed("MT3D-USGS to the horizon", 1, run, [mt3d, files.TRANSPORT])
        timed("transport to the horizon", 3, repeat, 3, model.plume, field, 3500.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--profile", action="store_true", help="profile the sampler's levels instead")
    options = parser.parse_args()
    if not SHARED.exists():
        sys.exit("skipped: ../shared is absent")
    case = load_case(
        SHARED / "cases/paper-2d/posterior.toml", ["model.engine=native", "sampler.particles=20"]
    )
    model, sampler = case.model, recipes.plain(Context(case.problem, case.settings, Team.alone(), case.seed))
    state = sampler.step(sampler.step(sampler.start())[0])[0]
    if options.profile:
        with cProfile.Profile() as profile:
            for _ in range(options.rounds):
                state, _ = sampler.step(state)
        return profile.print_stats("tottime")

    fields = np.load(SHARED / "reference/aquifer2d-fields.npy").reshape(24, -1).astype(float)
    expected = json.loads((SHARED / "reference/aquifer2d.json").read_text())
    heads, times = model.forward(fields).values, np.array(expected["quantity"], float)
    errors = np.abs(model.quantity(fields).values / times - 1)
    print(f"heads differ from MODFLOW's by at most {np.abs(heads - expected['forward']).max():.1e} m")
    print(f"early arrivals differ from MT3D-USGS's by at most {errors[times < 150].max():.1%}")
    print(f"late ones by a median of {np.median(errors[times >= 150]):.1%}, at most {np.nanmax(errors):.1%}")
    assert abs(banded_solves([banded_system(fields[0])])[0][12 * 49 + 11] - heads[0, 0]) < 1e-8

    vectors = allocate(11, register_bytes() // 8)
    multiply_add(vectors, 1), model.linearise(fields[:20]), model.plume(fields[0], 1.0)
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        chain = FlopyChain(case, Path(one))
        for _ in range(options.rounds):
            state, record = timed("pCN step in the sampler", 2000, sampler.step, state)
            assert (record.stage, record.forward) == ("posterior", 2000)
            timed("pCN step with FloPy", 20, repeat, 20, chain.step)
            timed("LAPACK dpbsv, without assembly", 24, banded_solves, [banded_system(f) for f in fields])
            for size in 1, 4, 20, 24:
                timed(f"flow, batch of {size}", 50 * size, repeat, 50, model.forward, fields[:size])
            timed("flow and adjoint, batch of 20", 1000, repeat, 50, model.linearise, fields[:20])
            timed("transport to early arrivals", 60, repeat, 5, model.quantity, fields[:12])
            timed("peak", 10**8 * register_bytes() // 8, multiply_add, vectors, 10**7)
        transport_to_horizon(model, fields[12:], Path(other))

    cost = {way: np.mean(each) if "horizon" in way else np.median(each) for way, each in seconds.items()}
    rate, peak = 2e-9 * useful_multiply_adds(model) / cost["flow, batch of 24"], 2e-9 / cost.pop("peak")
    for way, value in cost.items():
        print(f"{way:32} {1000 * value:9.3f} ms a field")
    for slow, fast in [
        ("pCN step with FloPy", "pCN step in the sampler"),
        ("LAPACK dpbsv, without assembly", "flow, batch of 20"),
        ("LAPACK dpbsv, without assembly", "flow, batch of 1"),
        ("flow and adjoint, batch of 20", "flow, batch of 20"),
        ("MT3D-USGS to the horizon", "transport to the horizon"),
    ]:
        print(f"{slow} / {fast}: {cost[slow] / cost[fast]:.1f}")
    least = min(np.divide(seconds["MT3D-USGS to the horizon"], seconds["transport to the horizon"]))
    print(f"the least of that ratio over the fields: {least:.0f}")
    print(f"flow: {useful_multiply_adds(model):,} multiply-adds, {rate:.1f} GFLOP/s of a peak of {peak:.1f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
