"""How often a run with the default settings is right, and whether it warns when not.

    python benchmarks/reliability.py ways [--runs 100] [NAME ...]
    python benchmarks/reliability.py generated --seed S [--twins] [--problems 200] [--only N ...]

`ways` repeats each problem of tests/hidden_ways.py, with seed 1. `generated` runs each problem of
benchmarks/generated.py once; they are numbered from 1. Under mpiexec, the ranks share the runs, and the
lines of `generated` come in the order in which they finish.

A run is covered if its 95 % interval holds the answer. It is right if it is covered and its probability is
within a factor of two of the answer. A silent miss is a run without any warning whose answer lies outside
the interval after each of its arms is doubled on the log scale; a probability of 0 misses if its upper bound
is below the answer. A RunError counts as a warned, uncovered run, and is left out of the mean and the error.
The error is the root-mean-square relative error of one run.
"""

import argparse
import math
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from generated import generate
from hidden_ways import PROBLEMS
from problems import solve

from postrisk_mpi.errors import RunError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates.pool import pool
from postrisk_mpi.smc.records import CodedWarning
from postrisk_mpi.smc.settings import Settings

GROUPS = {
    "all": lambda run: True,
    "up to 24 inputs": lambda run: run.size <= 24,
    "25 to 100 inputs": lambda run: 24 < run.size <= 100,
    "above 100 inputs": lambda run: run.size > 100,
    "without data": lambda run: not run.has_data,
    "with data": lambda run: run.has_data,
}


@dataclass(frozen=True)
class Run:
    """The estimate and the ends of its interval are divided by the answer. All are NaN after a RunError."""

    size: int
    has_data: bool
    seconds: float
    warnings: tuple[str, ...]
    ratio: float = math.nan
    low: float = math.nan
    high: float = math.nan
    cov: float | None = None
    ways: tuple[float, ...] = ()  # the shares of those that the run reports
    model_runs: int = 0

    @property
    def covered(self):
        return self.low <= 1.0 <= self.high

    @property
    def within_two(self):
        return 0.5 <= self.ratio <= 2.0

    @property
    def right(self):
        return self.covered and self.within_two

    @property
    def silent_miss(self):
        if self.warnings:
            return False
        if self.ratio == 0.0:
            return self.high < 1.0
        return not self.low**2 / self.ratio <= 1.0 <= self.high**2 / self.ratio


def measure(problem, answer, seed, repeat):
    traits, start = (problem.prior.size, problem.simulator.likelihood is not None), time.perf_counter()
    try:
        outcome = solve(problem, Settings(), seed, repeat, kind=recipes.choose)[0]
    except RunError as error:
        return Run(*traits, time.perf_counter() - start, (CodedWarning("error", str(error)),))
    pooled, shares = pool([outcome], problem.hazard), tuple(way.share for way in outcome.ways)
    estimate = pooled.hazards[0]
    ratios = (value / answer for value in (estimate.probability, *estimate.interval))
    return Run(
        *traits,
        time.perf_counter() - start,
        pooled.warnings,
        *ratios,
        estimate.cov,
        shares,
        outcome.evaluations.runs,
    )


def shared(team, work, items):
    """The results of `work` on all items, which are dealt to the ranks in turn."""
    mine = [work(item) for item in items[team.rank :: team.size]]
    parts = team.collect(mine)
    return [parts[index % team.size][index // team.size] for index in range(len(items))]


def print_heading():
    print(
        f"{'':16}  runs  within 2x  covered  right  warned  right but warned  silent misses  mean/answer"
        "    error  seconds"
    )


def print_totals(name, runs):
    ratios = np.array([run.ratio for run in runs if not math.isnan(run.ratio)] or [math.nan])
    print(
        f"{name:16} {len(runs):5} {sum(run.within_two for run in runs):10} "
        f"{sum(run.covered for run in runs):8} {sum(run.right for run in runs):6} "
        f"{sum(bool(run.warnings) for run in runs):7} "
        f"{sum(run.right and bool(run.warnings) for run in runs):17} "
        f"{sum(run.silent_miss for run in runs):14} {ratios.mean():12.4g} "
        f"{math.sqrt(np.mean((ratios - 1) ** 2)):8.3g} {np.mean([run.seconds for run in runs]):8.1f}",
        flush=True,
    )


def study_ways(arguments, team):
    if team.leads:
        print_heading()
    for name in arguments.names or PROBLEMS:
        runs = shared(team, lambda run, name=name: measure(*PROBLEMS[name], 1, run), range(arguments.runs))
        if team.leads:
            print_totals(name, runs)


def study_generated(arguments, team):
    def work(number):
        generated = generate(arguments.seed, number, with_twin=arguments.twins)
        run = measure(generated.problem, generated.probability, arguments.seed, number)
        verdict = "covered" if run.covered else "SILENT MISS" if run.silent_miss else "not covered"
        cov = "-" if run.cov is None else f"{run.cov:.3f}"
        warnings = "".join(f"  [{warning.code}]" for warning in run.warnings)
        sys.stdout.write(  # in one piece, so that the ranks' lines stay whole
            f"{number:4}  {run.size:3} inputs  P {generated.probability:.2e}  ratio {run.ratio:<8.3g}  "
            f"cov {cov:5}  {verdict:11} {run.seconds:5.1f} s  {run.model_runs:6} runs  "
            f"{generated.description}; "
            f"reported ways: {' '.join(f'{share:.2g}' for share in run.ways)}{warnings}\n"
        )
        sys.stdout.flush()
        return run

    runs = shared(team, work, arguments.only or range(1, arguments.problems + 1))
    if team.leads:
        print_heading()
        for name, belongs in GROUPS.items():
            if group := list(filter(belongs, runs)):
                print_totals(name, group)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    studies = parser.add_subparsers(required=True, dest="command")
    ways, generated = studies.add_parser("ways"), studies.add_parser("generated")
    ways.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PROBLEMS))
    ways.add_argument("--runs", type=int, default=100)
    ways.set_defaults(study=study_ways)
    generated.add_argument("--seed", type=int, required=True)
    generated.add_argument("--twins", action="store_true", help="give each problem a twin")
    generated.add_argument("--problems", type=int, default=200)
    generated.add_argument("--only", type=int, nargs="+", metavar="N", help="run only these problems")
    generated.set_defaults(study=study_generated, names=())
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.names if name not in PROBLEMS]:
        parser.error(f"no problem {unknown[0]!r}; choose from {', '.join(PROBLEMS)}")
    threadpool_limits(1)
    arguments.study(arguments, Team())


if __name__ == "__main__":
    main()
