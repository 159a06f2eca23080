"""Error, bias and coverage of single runs against known answers, with nothing tuned unless a case says so.

    python benchmarks/accuracy.py [--runs 100] [STUDY ...]

The error is the root-mean-square relative error of one run, so bias counts. Runs are the repeats 1 to N of
seed 1. Studies on the paper's and the linear case need ../shared. Under mpiexec, the ranks share the runs.
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from problems import RELIABILITY, Linear, reliability, solve, tail
from support import SHARED

from postrisk_mpi.case.load import load_case
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.estimates.pool import pool
from postrisk_mpi.smc.forecast import forecast
from postrisk_mpi.smc.settings import RiskSettings, Settings

PAPER, LINEAR = ((2.53e-3, 4.7e-9), 2.95), ((2.849685e-4, 2.2164e-9), -9.968633)
CASES = {  # file, overrides, probabilities and log evidence
    "linear": ("linear-gaussian/case.toml", [], *LINEAR),
    "1d-paper": ("paper-1d/case.toml", [], *PAPER),
    "1d-550k": ("paper-1d/auto.toml", [], *PAPER),
    "1d-55k": ("paper-1d/auto.toml", ["sampler.budget=55000"], *PAPER),
}
FIELDS = {
    "field": None,
    "field-pcn": "pcn",
}  # the move; 400 correlated unknowns, ten precise data, no adjoint
EDGES = {  # quantity, threshold and settings; the answer is the normal's tail beyond the threshold
    "plateau": (lambda x: np.where(x[:, 0] > 3.3, x[:, 0], 0.0), 3.5, Settings(particles=400, move="pcn")),
    "alive": (lambda x: x[:, 0], 3.4, Settings(40, risk=RiskSettings(levels=(1.6, 2.6, 3.4), alive=True))),
    "target": (lambda x: x[:, 0], 3.0, Settings(target_cov=0.05, move="pcn")),
}
STUDIES = [*RELIABILITY, *CASES, *FIELDS, *EDGES]


def study(name):
    """The problem, its settings, its probabilities and its log evidence."""
    if name in RELIABILITY:
        problem, probability = reliability(name)
        return problem, Settings(), (probability,), None
    if name in EDGES:
        quantity, threshold, settings = EDGES[name]
        return tail(2, quantity, "above", threshold), settings, (0.5 * math.erfc(threshold / 2**0.5),), None
    if name in FIELDS:
        linear = Linear(400, 10, std=0.05, correlated=True)
        return linear.problem(1e-6), Settings(move=FIELDS[name]), (1e-6,), linear.log_evidence
    file, overrides, *answers = CASES[name]
    case = load_case(SHARED / "cases" / file, overrides, Team.alone())
    return case.problem, case.settings, *answers


def report(name, problem, settings, outcomes, truths, log_evidence):
    count, singles = len(outcomes), [pool([outcome], problem.hazard) for outcome in outcomes]
    runs, warned = (
        np.mean([one.evaluations.runs for one in singles]),
        sum(bool(one.warnings) for one in singles),
    )
    guess = forecast(problem, settings)
    cost = f"{runs:,.0f} model runs (forecast: {guess.forward or guess.quantity:,})"
    print(f"{name}: {count} runs of {cost}; {warned} with warnings")
    for index, truth in enumerate(truths):
        estimates = [one.hazards[index] for one in singles]
        ratios = np.array([estimate.probability for estimate in estimates]) / truth
        covered = sum(estimate.interval[0] <= truth <= estimate.interval[1] for estimate in estimates)
        print(
            f"  P = {truth:.3g}: mean / truth {ratios.mean():.4f} +- "
            f"{ratios.std(ddof=1) / math.sqrt(count):.4f}, error "
            f"{math.sqrt(np.mean((ratios - 1) ** 2)):.4f}, own cov "
            f"{np.mean([estimate.cov or 0 for estimate in estimates]):.4f}, covered {covered}"
        )
    if log_evidence is not None:
        ratios = np.exp([outcome.log_evidence - log_evidence for outcome in outcomes])
        error = ratios.std(ddof=1) / math.sqrt(count) / ratios.mean()
        print(
            f"  log evidence {log_evidence + math.log(ratios.mean()):.4f} +- {error:.4f}, known "
            f"{log_evidence}"
        )
    sys.stdout.flush()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("studies", nargs="*", default=STUDIES, help=", ".join(STUDIES))
    parser.add_argument("--runs", type=int, default=100)
    arguments, team = parser.parse_args(), Team()
    threadpool_limits(1)
    for name in arguments.studies:
        if name in CASES and not SHARED.exists():
            print(f"{name}: skipped, ../shared is absent")
            continue
        problem, settings, truths, log_evidence = study(name)
        mine = [
            solve(problem, settings, repeat=run)[0]
            for run in range(arguments.runs)[team.share(arguments.runs)]
        ]
        outcomes = [outcome for part in team.collect(mine) for outcome in part]
        if team.leads:
            report(name, problem, settings, outcomes, truths, log_evidence)


if __name__ == "__main__":
    main()
