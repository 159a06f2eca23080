"""How well a prior that is fitted to an ensemble keeps the spread of a forecast, and what the fit costs.

    python benchmarks/pest_ensemble.py errors [--members 300] [--seeds 20] [--bound 2] [--shuffled]
    python benchmarks/pest_ensemble.py cost [--side 316] [--members 300]
    python benchmarks/pest_ensemble.py valley [--members 300] [--seeds 20]

`errors` prints the fitted standard deviation over the exact one: its mean and its scatter over the seeds.
`--bound` sets members beyond so many deviations to that bound. `--shuffled` lists the cells in a random
order. `cost` fits a smooth field of side² cells. `valley` runs that case of ../shared with a prior that is
fitted to members of its own, and prints each probability over the reference.
"""

import argparse
import resource
import sys
import time
from pathlib import Path

import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from ensembles import FIELDS, Field, one_group
from problems import solve
from support import SHARED

from postrisk_mpi.case.load import load_case
from postrisk_mpi.case.problem import build_problem
from postrisk_mpi.case.schema.model import examples
from postrisk_mpi.priors.bounded import BoundedNormals
from postrisk_mpi.priors.ensemble_correlation import fit_correlation
from postrisk_mpi.smc import recipes

VALLEY = np.array([1.26e-3, 3.76e-6])  # the reference probabilities


def errors(arguments):
    for number, name in enumerate(FIELDS):
        field = Field(name, arguments.side, arguments.shuffled)
        runs = [
            field.spread_ratios(arguments.members, seed, arguments.bound) for seed in range(arguments.seeds)
        ]
        if number == 0:
            print(" " * 24, *(f"{forecast:>12}" for forecast in runs[0]))
        ratios = np.array([list(run.values()) for run in runs])
        print(f"{name:24}", *(f"{column.mean():5.2f} ± {column.std():.2f}" for column in ratios.T))


def cost(arguments):
    """The field is white noise, smoothed over three cells, plus a tenth of that variance in each cell."""
    generator = np.random.default_rng(1)
    shape = (arguments.members, arguments.side, arguments.side)

    def smoothed(fields):
        return ndimage.gaussian_filter(fields, (0, 3, 3), mode="wrap") * 6.0 * np.sqrt(np.pi)

    members = smoothed(generator.normal(size=shape)) + np.sqrt(0.1) * generator.normal(size=shape)
    start = time.process_time()
    ensemble = one_group(members.reshape(arguments.members, -1))
    correlation = fit_correlation(ensemble.scores, ensemble.groups)
    std = ensemble.pooled_std(np.ones(arguments.side**2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{len(std):,} parameters: fitted in {time.process_time() - start:.1f} s, with {peak:.1f} GB")
    states = generator.normal(size=(16, len(std)))
    correlation.mix(states)
    start = time.process_time()
    correlation.mix(states)
    print(f"one draw takes {1000 * (time.process_time() - start) / len(states):.2f} ms")
    for width in (1, 10, arguments.side // 4, arguments.side):
        block = np.zeros((1, *shape[1:]))
        block[:, :width, :width] = 1.0
        exact = np.sqrt(np.square(smoothed(block)).sum() + 0.1 * block.sum())
        fitted = np.linalg.norm(correlation.pull_back(block.reshape(1, -1) * std))
        print(f"the sum over {width} x {width} cells has {fitted / exact:.2f} of its spread")


def valley(arguments):
    case = load_case(SHARED / "cases/valley/case.toml")
    size = case.prior.size
    drawn = examples(case.prior, arguments.seeds * arguments.members)
    for members in np.split(drawn, arguments.seeds):
        ensemble = one_group(members)
        correlation = fit_correlation(ensemble.scores, ensemble.groups)
        std = ensemble.pooled_std(np.ones(size))
        far = np.full(size, np.inf)
        prior = BoundedNormals([""] * size, ensemble.centre, std, far < 0, -far, far, "ignore", correlation)
        prior.grid = case.prior.grid
        prior.names = ()
        problem = build_problem(prior, case.model, case.noise, case.problem.hazard, None, None)
        outcome = solve(problem, case.settings, kind=recipes.guided)[0]
        ratios = np.exp([point.log_probability for point in outcome.hazards]) / VALLEY
        print(*(f"{ratio:.2f}" for ratio in ratios), flush=True)
    case.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["errors", "cost", "valley"])
    parser.add_argument("--side", type=int, default=30)
    parser.add_argument("--members", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--bound", type=float, default=np.inf)
    parser.add_argument("--shuffled", action="store_true")
    arguments = parser.parse_args()
    threadpool_limits(1)
    {"errors": errors, "cost": cost, "valley": valley}[arguments.study](arguments)


if __name__ == "__main__":
    main()
