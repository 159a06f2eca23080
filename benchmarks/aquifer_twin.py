"""The twin of the built-in aquifer beside the native engine: its error in log time, and its cost.

    python benchmarks/aquifer_twin.py [CASE] [--fields 64]

Early arrivals are too rare to draw. So each draw from the prior is moved, by damped Gauss-Newton steps, to
the nearest field that fits the heads and has a given time in the twin. The native engine then runs on those.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from postrisk_mpi.case.load import load_case
from postrisk_mpi.parallel.streams import Streams

CASE = Path(__file__).resolve().parents[2] / "shared/cases/paper-2d/posterior.toml"
TIME_ERROR = 0.03  # in log time


def conditioned(case, twin, states, days):
    """Fields near `states` that fit the data and arrive after about `days`, and which of them do."""
    prior, noise, start = case.prior, case.noise, states
    for _ in range(30):
        fields = prior.parameters(states)
        runs, sets = twin.run(fields, True), len(states)
        times, units = runs.branches.min(axis=1, keepdims=True), np.eye(len(noise.values))
        rows = [runs.pull_back(np.tile(unit, (sets, 1)), 0 * runs.branches) for unit in units]
        rows.append(runs.pull_back(0 * runs.predictions, (runs.branches == times) / (times * TIME_ERROR)))
        slopes = prior.pull_back(states, np.stack(rows, axis=1))
        slopes[:, :-1] = noise.whiten(slopes[:, :-1])
        misses = noise.whiten((noise.values - runs.predictions)[:, :, None])[:, :, 0]
        misses = np.column_stack([misses, np.log(days / times) / TIME_ERROR])
        spread = prior.covariance_times(slopes.reshape(-1, prior.size)).reshape(slopes.shape)
        gram = slopes @ spread.transpose(0, 2, 1) + np.eye(misses.shape[1])
        wanted = misses[:, :, None] + slopes @ (states - start)[:, :, None]
        states = states + 0.25 * (start + (np.linalg.solve(gram, wanted) * spread).sum(axis=1) - states)
    return fields, abs(misses).max(axis=1) < 3


def quickest(work):
    turns = []
    for _ in range(20):
        start = time.process_time()
        work()
        turns.append(time.process_time() - start)
    return min(turns)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", nargs="?", default=CASE)
    parser.add_argument("--fields", type=int, default=64)
    options = parser.parse_args()
    case = load_case(options.case, ["model.engine=native"])
    model, twin = case.model, case.model.twin()
    print("| Days | Fields | ln(twin / model): mean | Deviation | Lowest | Highest |\n" + "|---" * 6 + "|")
    for days in (1000, 300, 120, 60):
        errors = []
        for first in range(0, options.fields, twin.batch):
            states = case.prior.draw(Streams.of(range(first, first + twin.batch), "fields", days))
            fields, fitting = conditioned(case, twin, states, days)
            errors += list(
                np.log(twin.run(fields, True).branches.min(axis=1) / model.quantity(fields).values)[fitting]
            )
        figures = np.mean(errors), np.std(errors, ddof=1), min(errors), max(errors)
        print(
            f"| {days} | {len(errors)} |", " | ".join(f"{figure:.3f}" for figure in figures), "|", flush=True
        )

    def gradient(quantity):
        runs = twin.run(fields, quantity)
        runs.pull_back(runs.predictions, runs.branches)

    ways = {
        "twin: heads and gradient": lambda: gradient(False),
        "twin: heads, times and gradient": lambda: gradient(True),
        "native engine: heads and time": lambda: (model.forward(fields), model.quantity(fields)),
    }
    for name, work in ways.items():
        print(f"{name}: {1e3 * quickest(work) / len(fields):.3f} ms a field")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
