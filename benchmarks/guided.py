"""The error of a run that a twin guides, on the cases of ../shared, with the real executables.

    python benchmarks/guided.py valley|valley-river|valley-plume|paper-2d|freyberg [--seeds 20]
    python benchmarks/guided.py valley --wrong 0.3 --stand-in

The valleys run unchanged. `--wrong` makes the twin see parameters that are too large by this share, and
`--stand-in` lets the true twin take the place of the executables. `paper-2d` runs on the native engine,
without the paper's settings. `freyberg` is the manual's case, with a threshold that makes its first hazard
rare. The error is the root-mean-square relative error of one run.
"""

import argparse
import math
import os
import re
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from models.modflow.test_freyberg import write_case
from problems import solve
from support import SHARED

from postrisk_mpi.case.load import load_case
from postrisk_mpi.case.problem import build_problem
from postrisk_mpi.case.twin import StateTwin
from postrisk_mpi.models.base import Runs
from postrisk_mpi.models.twin.base import TwinRuns
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates.pool import pool

# For each threshold: the probability and its relative standard error.
REFERENCES = {
    "valley": ((1.26e-3, 0.04), (3.76e-6, 0.025)),
    "valley-river": ((8.4e-4, 0.04), (4.6e-6, 0.05)),
    "valley-plume": ((1.33e-3, 0.03), (3.9e-6, 0.04)),
    "paper-2d": ((0.022, 0.23), (2.9e-5, 0.17)),
    "freyberg": None,
}
OVERRIDES = {
    "freyberg": ["forecasts.tailwater.below=[-80.0]", "sampler.budget=1500", "sampler.twin_budget=45000"]
}


class WrongTwin:
    def __init__(self, twin, error):
        self.twin, self.factor = twin, 1.0 + error
        self.batch, self.branches, self.reduction = twin.batch, twin.branches, twin.reduction

    def run(self, parameters, quantity):
        runs = self.twin.run(self.factor * parameters, quantity)
        return TwinRuns(
            runs.predictions, runs.branches, lambda *weights: self.factor * runs.pull_back(*weights)
        )


class StandIn:
    def __init__(self, twin):
        self.batch, self._twin = twin.batch, twin

    def forward(self, parameters):
        return Runs(self._twin.run(parameters, False).predictions.copy())

    def quantity(self, parameters, limit=math.inf):
        branches = self._twin.run(parameters, True).branches
        return Runs(branches.min(axis=1) if self._twin.reduction == "lowest" else branches.max(axis=1))

    def twin(self):
        return self._twin


def case_file(name, folder):
    if name == "freyberg":
        return write_case(folder)
    if name != "paper-2d":
        return SHARED / "cases" / name / "case.toml"
    source = SHARED / "cases/paper-2d"
    text = (source / "posterior.toml").read_text().partition("[sampler]")[0]
    text = re.sub(r'"(\w+\.csv)"', lambda found: f'"{source / found[1]}"', text)
    (folder / "case.toml").write_text(text.replace('engine = "modflow"', 'engine = "native"'))
    return folder / "case.toml"


def cpu_seconds():
    """With those of the executables, which are children of a child that is still running."""
    ticks = 0
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            fields = stat.read_text().rpartition(")")[2].split()
            ticks += sum(map(int, fields[11:15])) * (int(fields[1]) == os.getpid())
    return time.process_time() + ticks / os.sysconf("SC_CLK_TCK")


def run_seeds(problem, settings, seeds):
    results = []
    for seed in seeds:
        began = cpu_seconds()
        found = pool([solve(problem, settings, seed, kind=recipes.guided)[0]], problem.hazard)
        seconds, runs = cpu_seconds() - began, found.evaluations
        answers = (
            "{:.3g} ({:.3g} to {:.3g}) ± {:.3f}".format(one.probability, *one.interval, one.cov or math.nan)
            for one in found.hazards
        )
        print(
            f"seed {seed}: {', '.join(answers)}; "
            f"{runs.runs} real runs, {runs.twin} gradients, {seconds:.0f} CPU s",
            *(f"\n  {text[:90]}" for text in found.warnings),
            flush=True,
        )
        results.append((found, seconds))
    return results


def report(results, references):
    runs = [found.evaluations.runs for found, _ in results]
    print(
        f"{len(results)} runs: {min(runs)} to {max(runs)} real runs, "
        f"{np.mean([s for _, s in results]):.0f} CPU s on average "
        f"and {max(s for _, s in results):.0f} at most, "
        f"{sum(bool(found.warnings) for found, _ in results)} with warnings"
    )
    for index, estimates in enumerate(zip(*(found.hazards for found, _ in results), strict=True)):
        values = np.array([one.probability for one in estimates])
        answer, uncertainty = references[index] if references else (values.mean(), 0.0)
        ratios, spread = values / answer, values.std(ddof=len(values) > 1) / values.mean()
        print(
            f"{estimates[0].threshold:g}: mean {values.mean():.3g}, over {answer:.3g} (± {uncertainty:.0%}) "
            f"{ratios.mean():.3f} ± {ratios.mean() * spread / math.sqrt(len(values)):.3f}; "
            f"spread {spread:.3f}, own error bar {np.mean([one.cov or math.nan for one in estimates]):.3f}, "
            f"error {math.sqrt(np.mean((ratios - 1.0) ** 2)):.3f}, "
            f"covered {sum(one.interval[0] <= answer <= one.interval[1] for one in estimates)}"
        )


def start_study(parser, seeds):
    """Add the flags of every study on a shared case. Returns the arguments and the seeds."""
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], help="as for postrisk run")
    arguments = parser.parse_args()
    if not SHARED.exists():
        sys.exit("skipped: ../shared is absent")
    threadpool_limits(1)
    return arguments, range(arguments.first_seed, arguments.first_seed + arguments.seeds)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case", choices=REFERENCES)
    parser.add_argument("--wrong", type=float, default=0.0)
    parser.add_argument("--stand-in", action="store_true")
    arguments, seeds = start_study(parser, 20)
    with tempfile.TemporaryDirectory() as folder:
        overrides = OVERRIDES.get(arguments.case, []) + arguments.set
        case = load_case(case_file(arguments.case, Path(folder)), overrides)
        problem, twin = case.problem, case.model.twin()
        if arguments.stand_in:
            problem = build_problem(case.prior, StandIn(twin), case.noise, problem.hazard)
        if arguments.wrong:
            problem = replace(
                problem, twin=StateTwin(case.prior, WrongTwin(twin, arguments.wrong), case.noise)
            )
        report(run_seeds(problem, case.settings, seeds), REFERENCES[arguments.case])
        case.close()


if __name__ == "__main__":
    main()
