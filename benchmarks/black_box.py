"""The error on valleys as Python models with no gradient, with no key but the budget.

    python benchmarks/black_box.py [--budget 100000] [--first-seed 1] [--seeds 20] [--move secant]
    python benchmarks/black_box.py --generator 2 [--deviations 0.7 1.0 1.3 1.5] [--keep runs.json]

The first takes ../shared/cases/valley, and compares the model with what MODFLOW 6 gave. The second generates
a valley like it for each deviation of the prior, with its own correlation length, true field, heads and well.
A short run finds a threshold of about 1e-5, and guided runs with the model's adjoint give its probability.

A model is confined and steady on an even grid, so one sparse solve gives its heads. The error is the
root-mean-square relative error of one run against the answer, so bias counts.
"""

import argparse
import json
import math
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from problems import solve
from support import SHARED

from postrisk_mpi.case.problem import build_problem
from postrisk_mpi.case.twin import StateTwin
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.models.python import PROBE_SETS, PythonModel
from postrisk_mpi.models.twin.base import OwnGradient, TwinRuns
from postrisk_mpi.numerics.sparse.solver import Solver
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.priors.covariance import Covariance
from postrisk_mpi.priors.field import Field, field_prior
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates.pool import pool
from postrisk_mpi.smc.problem import Hazard
from postrisk_mpi.smc.settings import RiskSettings, Settings

FOLDER = SHARED / "cases/valley"
REFERENCES = ((1.26e-3, 0.04), (3.76e-6, 0.025))  # with their relative errors
SIDE = 30  # cells of 100 m
PROBABILITY = 1e-5  # of a generated valley's threshold, roughly


class Valley(OwnGradient):
    """The two functions of a vectorized Python model, and a twin that gives their gradients.

    It has recharge, a general head in the west and a river in the east. `observed` and `well` count cells.
    """

    branches = 1
    reduction = "lowest"

    def __init__(self, observed, well, rate=1500.0):
        self.observed = observed
        self.well = well
        self.latest = {}
        leakage = np.zeros((SIDE, SIDE))
        leakage[:, 0] = 30.0
        leakage[:, -1] = 300.0
        inflow = np.full((SIDE, SIDE), 4.0)
        inflow[:, 0] += 30.0 * 58.0
        inflow[:, -1] += 300.0 * (50.0 - 2.0 * (np.arange(SIDE) + 0.5) / SIDE)
        self.leakage = leakage.ravel()
        self.inflow = inflow.ravel()
        self.inflow[well] -= rate
        cells = np.arange(SIDE**2).reshape(SIDE, SIDE)
        self.first = np.append(cells[:-1], cells[:, :-1])
        self.second = np.append(cells[1:], cells[:, 1:])
        ends = (np.append(self.first, self.second), np.tile(np.arange(len(self.first)), 2))
        self.faces_of_cells = csr_matrix((np.ones(len(ends[0])), ends))
        self.solver = Solver(SIDE**2, self.first, self.second)
        self.batch = self.solver.batch

    def run(self, fields, quantity):
        """Solve for one batch. Within, the fields are the last axis."""
        resistances = np.exp(-fields.reshape(len(fields), -1).T.copy()) / 300.0
        conductances = 2.0 / (resistances.take(self.first, 0) + resistances.take(self.second, 0))
        factor = self.solver.factor(self.faces_of_cells @ conductances + self.leakage[:, None], -conductances)
        heads = factor.solve(np.broadcast_to(self.inflow[:, None], resistances.shape))

        def pull_back(by_predictions, by_branches):
            weights = np.zeros_like(heads)
            weights[self.observed] = by_predictions.T
            weights[self.well] += by_branches.sum(axis=1)
            adjoint = factor.solve(weights)
            drops = (heads[self.first] - heads[self.second]) * (adjoint[self.first] - adjoint[self.second])
            return (-0.5 * resistances * (self.faces_of_cells @ (drops * conductances**2))).T

        return TwinRuns(heads[self.observed].T, heads[[self.well] * quantity].T, pull_back)

    def forward(self, fields):
        batches = (
            self.run(fields[row : row + self.batch], True) for row in range(0, len(fields), self.batch)
        )
        outputs = np.vstack([np.hstack([runs.predictions, runs.branches]) for runs in batches])
        if len(self.latest) > 100_000:
            self.latest.clear()
        self.latest.update(zip(_keys(fields), outputs[:, -1], strict=True))
        return outputs[:, :-1]

    def quantity(self, fields):
        keys = _keys(fields)
        if any(key not in self.latest for key in keys):
            self.forward(fields)
        return np.array([self.latest[key] for key in keys])


def _keys(fields):
    """Every move changes every cell, so a few cells tell fields apart."""
    return [row.tobytes() for row in fields.reshape(len(fields), -1)[:, ::100]]


def valley_prior(deviation, length):
    centres = 100.0 * (np.arange(SIDE) + 0.5)
    grid = StructuredGrid((centres[::-1], centres))
    return field_prior(Field(grid, np.zeros(grid.size), Covariance("exponential", deviation, (length,) * 3)))


def black_box(prior, valley, noise, thresholds):
    """Return the problem. Only `recipes.guided` uses its twin."""
    probe = prior.parameters(prior.draw(Streams.of(range(PROBE_SETS), "probe")))
    model = PythonModel(
        valley.forward, valley.quantity, noise.size, grid=prior.grid, vectorized=True, probe=probe
    )
    problem = build_problem(prior, model, noise, Hazard("below", tuple(thresholds)))
    return replace(problem, twin=StateTwin(prior, valley, noise))


def shared_valley():
    x, y, values, stds = np.loadtxt(FOLDER / "heads.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3, 4)).T
    valley = Valley(((SIDE - 1 - y // 100) * SIDE + x // 100).astype(int), 15 * SIDE + 19)
    fields = np.load(FOLDER / "fields.npy")
    expected = json.loads((FOLDER / "expected.json").read_text())
    for name in ("forward", "quantity"):
        if (difference := np.abs(getattr(valley, name)(fields) - expected[name]).max()) > 1e-4:
            sys.exit(f"{name}() differs from MODFLOW 6 by {difference:.2g} m")
    return black_box(valley_prior(1.0, 600.0), valley, Noise(values, stds), (40.0, 20.0))


def generated_valley(generator_seed, deviation):
    """Return a problem whose threshold is out of reach. No head is measured within 300 m of the well."""
    generator = np.random.default_rng([generator_seed, round(100 * deviation)])
    length = generator.uniform(400.0, 900.0)
    prior = valley_prior(deviation, length)
    well = generator.integers(8, SIDE - 8, 2)
    rows, columns = np.divmod(np.arange(SIDE**2), SIDE)
    allowed = np.flatnonzero(np.hypot(rows - well[0], columns - well[1]) > 3.0)
    observed = generator.choice(allowed, generator.integers(16, 29), replace=False)
    valley = Valley(observed, well[0] * SIDE + well[1], generator.uniform(1000.0, 2000.0))
    truth = prior.parameters(prior.draw(Streams.of([0], "truth", int(generator.integers(2**31)))))
    noise = Noise(valley.forward(truth)[0] + generator.normal(0.0, 0.1, len(observed)), 0.1)
    print(f"deviation {deviation}: length {length:.0f} m, {len(observed)} heads")
    return black_box(prior, valley, noise, (-1e9,))


def rough_threshold(problem):
    """Return the head of about PROBABILITY, from a short run whose levels end at the floor."""
    risk = RiskSettings(search=False, floor=PROBABILITY)
    curve = solve(problem, Settings(budget=40_000, risk=risk), seed=0)[0].curve
    rarities = [-point.log_probability for point in curve]
    return round(float(np.interp(-math.log(PROBABILITY), rarities, [point.level for point in curve])), 1)


def one_run(problem, settings, seed, kind=recipes.plain):
    began = time.process_time()
    pooled = pool([solve(problem, settings, seed, kind=kind)[0]], problem.hazard)
    run = {
        "estimates": [[hazard.probability, hazard.cov, *hazard.interval] for hazard in pooled.hazards],
        "warnings": [warning.code for warning in pooled.warnings],
    }
    figures = ", ".join("{0:.3g} ({2:.3g} to {3:.3g})".format(*estimate) for estimate in run["estimates"])
    seconds = time.process_time() - began
    print(f"seed {seed}: {figures}; {pooled.evaluations.runs:,} runs, {seconds:.0f} s", *run["warnings"])
    return run


class Kept:
    """Finished results by name, in a file if one is given."""

    def __init__(self, path):
        self.path = path
        self.results = json.loads(path.read_text()) if path and path.exists() else {}

    def __call__(self, name, compute, *arguments):
        if name not in self.results:
            self.results[name] = compute(*arguments)
            if self.path:
                self.path.write_text(json.dumps(self.results))
        return self.results[name]


def with_guided_answer(kept, name, problem, seeds):
    """Return the problem with its threshold, and the probability of that with its relative error."""
    threshold = kept(f"{name} threshold", rough_threshold, problem)
    print(f"threshold {threshold} m")
    problem = replace(problem, hazard=Hazard("below", (threshold,)))
    runs = [
        kept(f"{name} guided {seed}", one_run, problem, Settings(), seed, recipes.guided)
        for seed in range(1, seeds + 1)
    ]
    probabilities, covs = np.array([run["estimates"][0][:2] for run in runs]).T
    return problem, [(probabilities.mean(), np.linalg.norm(covs) / seeds)]


def report(runs, answers):
    for index, (answer, answer_error) in enumerate(answers):
        probabilities, covs, lows, highs = np.array([run["estimates"][index] for run in runs], float).T
        ratios = probabilities / answer
        spread = ratios.std(ddof=len(runs) > 1)
        print(
            f"P = {answer:.3g} +- {answer_error:.0%}: mean / answer {ratios.mean():.2f} +- "
            f"{spread / math.sqrt(len(runs)):.2f}, spread {spread:.2f}, from {ratios.min():.2f} to "
            f"{ratios.max():.2f}, error {math.sqrt(np.mean((ratios - 1) ** 2)):.2f}, own cov "
            f"{np.nanmean(covs):.2f}, covered {np.sum((lows <= answer) & (answer <= highs))} of {len(runs)}"
        )
    print(f"{sum(bool(run['warnings']) for run in runs)} with warnings")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--budget", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--move", help="in place of the program's choice")
    parser.add_argument("--generator", type=int, help="the seed of the generated valleys")
    parser.add_argument("--deviations", type=float, nargs="+", default=[0.7, 1.0, 1.3, 1.5])
    parser.add_argument("--guided-seeds", type=int, default=3, help="that give a generated valley's answer")
    parser.add_argument("--keep", type=Path, help="a file of finished runs, which are not made again")
    arguments = parser.parse_args()
    threadpool_limits(1)
    kept = Kept(arguments.keep)
    settings = Settings(budget=arguments.budget, move=arguments.move)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)

    def measure(name, problem, answers):
        name = f"{name} {settings.budget} {settings.move}"
        if runs := [kept(f"{name} {seed}", one_run, problem, settings, seed) for seed in seeds]:
            report(runs, answers)

    if arguments.generator is None:
        if not FOLDER.exists():
            sys.exit("skipped: ../shared is absent")
        return measure("valley", shared_valley(), REFERENCES)
    for deviation in arguments.deviations:
        name = f"{arguments.generator} {deviation}"
        problem = generated_valley(arguments.generator, deviation)
        measure(name, *with_guided_answer(kept, name, problem, arguments.guided_seeds))


if __name__ == "__main__":
    main()
