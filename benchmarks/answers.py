"""How often a guided run is right on the cases of ../shared/faults/answers, which were built to mislead it.

    python benchmarks/answers.py [FOLDER ...] [--seeds 10] [--keep FILE]

The cases run unchanged, with the real executables. A run passes if its rarest threshold is within a factor of
two of the answer. `wrong-datum` passes with a warning that the data conflict with the prior, and `very-safe`
with a bound below the milder threshold's probability. See reliability.py for what a silent miss is. The
answer's own error widens the interval. With --keep, finished runs are added to FILE and are not made again.
"""

import argparse
import json
import math
from pathlib import Path

from guided import SHARED, cpu_seconds, solve, start_study

from postrisk_mpi.case.load import load_case
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates.pool import pool

FOLDERS = SHARED / "faults/answers"


def run(name, seed, changes):
    began = cpu_seconds()
    case = load_case(FOLDERS / name / "case.toml", changes)
    hazard = case.problem.hazard
    pooled = pool([solve(case.problem, case.settings, seed, kind=recipes.choose)[0]], hazard)
    seconds = cpu_seconds() - began
    case.close()
    estimates = [estimate for _, estimate in sorted(zip(hazard.goals, pooled.hazards, strict=True))]
    return {
        "case": [name, seed, changes],
        "probabilities": [estimate.probability for estimate in estimates],
        "interval": estimates[-1].interval,
        "warnings": [warning.code for warning in pooled.warnings],
        "runs": pooled.evaluations.runs,
        "seconds": round(seconds),
    }


def judge(name, result):
    """Return whether the run passes, whether it is a silent miss, and its figure over the answer."""
    probability = result["probabilities"][-1]
    low, high = result["interval"]
    if name == "very-safe":
        ratio = high / result["probabilities"][0]
        return ratio <= 1.0, False, ratio
    if name == "wrong-datum":
        return "prior-conflict" in result["warnings"], not result["warnings"], math.nan
    truth = json.loads((FOLDERS / name / "truth.json").read_text())
    answer = truth["probability"]
    allowance = math.exp(2.0 * truth["relative_error"])
    near = probability and low**2 / probability / allowance <= answer <= high**2 / probability * allowance
    return 0.5 <= probability / answer <= 2.0, not near and not result["warnings"], probability / answer


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", nargs="*", metavar="FOLDER")
    parser.add_argument("--keep", type=Path)
    arguments, seeds = start_study(parser, 10)
    lines = arguments.keep.read_text().splitlines() if arguments.keep and arguments.keep.exists() else []
    kept = list(map(json.loads, lines))
    for name in arguments.folders or sorted(folder.name for folder in FOLDERS.iterdir()):
        results = []
        for seed in seeds:
            result = next((old for old in kept if old["case"] == [name, seed, arguments.set]), None)
            if result is None:
                result = run(name, seed, arguments.set)
                if arguments.keep:
                    with arguments.keep.open("a") as file:
                        print(json.dumps(result), file=file)
            results.append(result)
        passed, silent, ratios = zip(*(judge(name, result) for result in results), strict=True)
        runs = [result["runs"] for result in results]
        seconds = sum(result["seconds"] for result in results) / len(results)
        print(
            f"{name}: {sum(passed)} of {len(results)} pass, {sum(silent)} silent misses, "
            f"{sum(bool(result['warnings']) for result in results)} with warnings; "
            f"{min(runs)} to {max(runs)} runs, {seconds:.0f} CPU s; over the answer:",
            *(f"{ratio:.2g}" for ratio in ratios),
            flush=True,
        )


if __name__ == "__main__":
    main()
