"""Set UNSEEN_PER_REMOTE on posteriors with thin, curved fringes and a known evidence.

    python benchmarks/fringes.py [--runs 20] [--budgets 30000 60000] [--seed 1] [PROBLEM ...]

The bridge misses mass where neither the mixture nor the particles reach. Its variance allows for that by
(factor x remote share) ** 2; the remote share is that of the particles at which the mixture is far too thin.

The rule: the factor is the smallest multiple of 0.05 at which the 95 % intervals of at least 95 % of all runs
hold the exact evidence. Every problem and budget counts alike. The paper's 1D example takes no part, so
`accuracy.py 1d-55k` is a test of the result.

A run is planned as if a hazard followed, and stops after the posterior's bridge. Runs in which the sampler
declines the bridge are left out. A run takes about two seconds; under mpiexec, the ranks share them.
"""

import argparse
import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from problems import Data, Normal, simulator

from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.heuristics import UNSEEN_PER_REMOTE
from postrisk_mpi.smc.problem import Hazard, Problem
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.state import Context

COVERAGE, FACTORS = 0.95, np.arange(201) / 20


class Pairs(NamedTuple):
    """Standard normal inputs in independent pairs. Each datum is `forward` of one pair, with an error."""

    forward: Callable
    values: tuple[float, ...]
    std: float

    def problem(self):
        data = Data(lambda x: self.forward(x[:, 0::2], x[:, 1::2]), self.values, self.std)
        hazard = Hazard("above", (5.0,))  # only a run with a hazard takes the bridge
        return Problem(Normal(2 * len(self.values)), simulator(lambda x: x[:, 0], data), hazard)

    def log_evidence(self, spacing=0.004):
        """By the trapezoidal rule over each pair. Half the spacing changes it by less than 1e-4."""
        grid = np.arange(-6.5, 6.5, spacing)
        weights, values = spacing * stats.norm.pdf(grid), np.array(self.values)[:, None]
        sums = np.zeros(len(values))
        for first, weight in zip(grid, weights, strict=True):
            sums += weight * np.exp(-0.5 * ((self.forward(first, grid) - values) / self.std) ** 2) @ weights
        return float(np.log(sums / (self.std * math.sqrt(2 * math.pi))).sum())


PROBLEMS = {
    "funnels": Pairs(lambda a, b: np.exp(a) * b, (0.3, -0.6, 1.0), 0.05),
    "products": Pairs(lambda a, b: (1.5 + a) * (1.5 + b), (1.5, 3.0), 0.05),
    "exponentials": Pairs(lambda a, b: np.exp(a) + np.exp(b), (1.5, 2.0, 2.5, 3.0, 3.5), 0.1),
    "ratios": Pairs(lambda a, b: (2.0 + b) / (1.0 + np.exp(1.5 * a)), (0.4, 0.8, 1.2, 1.6), 0.03),
    "parabolas": Pairs(lambda a, b: b + 0.4 * a**2, (-0.5, -0.2, 0.0, 0.2, 0.4, 0.6, 0.8, 1.0), 0.1),
}


def measure(problem, budget, seed, repeat):
    """The log evidence, the remote share, the rest of the variance and the degrees of freedom; or None."""
    sampler = recipes.plain(Context(problem, Settings(budget=budget), Team.alone(), seed, repeat))
    state = sampler.start()
    while state.evidence.error is None:
        if state.step.stage == "risk" or sampler.finished(state):
            return None
        state, _ = sampler.step(state)
    (variance, dof), unseen = state.evidence.error, state.evidence.shared_variance
    return state.evidence.log_value, math.sqrt(unseen) / UNSEEN_PER_REMOTE, variance - unseen, dof


def covered(rows, factor):
    """How many intervals hold the evidence. The degrees of freedom stay as the runs reported them."""
    errors, remote, rest, dof = rows.T
    half_widths = stats.t.ppf(0.975, dof) * np.sqrt(rest + (factor * remote) ** 2)
    return int(np.count_nonzero(np.abs(errors) <= half_widths))


def smallest_factor(rows):
    return next((factor for factor in FACTORS if covered(rows, factor) >= COVERAGE * len(rows)), math.inf)


def report(results):
    everything = np.concatenate(list(results.values()))
    if not len(everything):
        sys.exit("No run took the bridge. Raise the budgets.")
    factor = smallest_factor(everything)
    print(
        "| Problem | Inputs | Budget | Bridged runs | Mean error of the log evidence | Remote share | Rest, "
        f"as a deviation | Covered at 0 | At {UNSEEN_PER_REMOTE:g}, in use | At {factor:g} | Own factor |"
    )
    print("|---" * 11 + "|")
    for label, rows in {**results, ("all", "", ""): everything}.items():
        cells = [*label, len(rows)]
        if len(rows) > 1:
            errors, remote, rest, _ = rows.T
            cells += [f"{errors.mean():.3f} ± {stats.sem(errors):.3f}", f"{remote.mean():.3f}"]
            cells += [f"{math.sqrt(rest.mean()):.3f}"]
            cells += [covered(rows, one) for one in (0.0, UNSEEN_PER_REMOTE, factor)]
            cells += [f"{smallest_factor(rows):g}"]
        print("| " + " | ".join(map(str, cells)) + " |")
    generator = np.random.default_rng(1)
    resampled = [smallest_factor(generator.choice(everything, len(everything))) for _ in range(200)]
    low, high = np.quantile(resampled, [0.05, 0.95], method="nearest")
    print(f"\nFactor: {factor:g} (90 % bootstrap interval over the runs: {low:g} to {high:g})")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--budgets", type=int, nargs="+", default=[30_000, 60_000])
    parser.add_argument("--seed", type=int, default=1)
    arguments, team, results = parser.parse_args(), Team(), {}
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"no such problem: {', '.join(sorted(unknown))}")
    threadpool_limits(1)
    for name in arguments.problems:
        problem, exact = PROBLEMS[name].problem(), PROBLEMS[name].log_evidence()
        for budget in arguments.budgets:
            repeats = range(arguments.runs)[team.share(arguments.runs)]
            mine = [measure(problem, budget, arguments.seed, repeat) for repeat in repeats]
            rows = np.reshape([row for part in team.collect(mine) for row in part if row], (-1, 4))
            rows[:, 0] -= exact
            results[name, problem.prior.size, f"{budget:,}"] = rows
    if team.leads:
        report(results)


if __name__ == "__main__":
    main()
