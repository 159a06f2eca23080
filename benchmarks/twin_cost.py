"""The twin's CPU time for each parameter set, as a ratio to one bare run of the user's executable.

    python benchmarks/twin_cost.py [--only plainfield regional] [--data 20]

It takes each case of ../shared/cases/sites, and two that sites/regional/make.py writes: `regional` with 2,000
data, and `steady-500k`, which has 5 layers of 316 by 316 cells. The bare run is that of the model as it
stands, in a copy of its folder. The twin runs on batches of draws from the prior.

A gradient is that of a random sum of all data and of the quantity. A further pull-back is that of one datum,
on the same run: the mean over `--data` of them, evenly spread. The set-up is what the first run takes beyond
a later one. The quickest round counts. Each case has a process of its own: the twin's memory is what that
gains from the first run on, and the rank's is its peak.
"""

import argparse
import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path

import numpy as np
from guided import SHARED
from threadpoolctl import threadpool_limits

from postrisk_mpi.case.load import load_case
from postrisk_mpi.errors import InputError
from postrisk_mpi.parallel.streams import Streams

SITES = SHARED / "cases/sites"
GENERATED = {"regional": "--data 2000", "steady-500k": "--layers 5 --size 316 --periods 0 --data 200"}
COLUMNS = (
    "Case",
    "Bare run, s",
    "Value",
    "Value and gradient",
    "Further pull-back",
    "Set-up",
    "Twin, MB",
    "Rank, MB",
)
SECONDS = 2.0  # rounds go on for at least so long


def quickest(one_round):
    """The least of each of the times that a round returns."""
    rounds = [one_round()]
    while np.sum(rounds) < SECONDS:
        rounds.append(one_round())
    return np.min(rounds, axis=0)


def bare_seconds(path, executable):
    model = tomllib.loads(path.read_text())["model"]

    def one_round():
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(
                path.parent / model["folder"], folder, dirs_exist_ok=True, copy_function=shutil.copyfile
            )
            Path(folder).chmod(0o700)
            words = [] if model["flow"] == "mfsim.nam" else [model["flow"]]
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run([executable, *words], cwd=folder, stdout=subprocess.DEVNULL, check=True)
            return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    return quickest(one_round)


def twin_seconds(twin, rows, data):
    """For each set: a value, that with a gradient, and a further pull-back. Then the set-up."""
    random = np.random.default_rng(1)

    def one_round():
        clock = [time.process_time()]
        runs = twin.run(rows, True)
        clock.append(time.process_time())
        runs.pull_back(random.normal(size=runs.predictions.shape), random.normal(size=runs.branches.shape))
        clock.append(time.process_time())
        count = runs.predictions.shape[1]
        for datum in (np.arange(data) + 0.5) * count // data:
            runs.pull_back(np.tile(np.arange(count) == datum, (len(rows), 1)) * 1.0, 0.0 * runs.branches)
        clock.append(time.process_time())
        return np.diff(clock)

    began = time.process_time()
    twin.run(rows, True)
    first = time.process_time() - began
    value, gradient, further = quickest(one_round)
    return (
        value / len(rows),
        (value + gradient) / len(rows),
        further / data / len(rows),
        max(first - value, 0.0),
    )


def megabytes():
    """Those of this process now, and at its peak."""
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return [int(status[key].split()[0]) / 1e3 for key in ("VmRSS", "VmHWM")]


def measure(path, data):
    """The cells of a case's row, or the reason why it has none."""
    threadpool_limits(1)
    try:
        case = load_case(path)
    except InputError as error:
        return [f"does not load: {str(error).split(': ', 1)[-1].split('. ')[0]}"]
    try:
        if case.problem.twin is None:
            return [f"no twin: {case.problem.no_twin}"]
        twin = case.problem.twin.twin
        rows = case.prior.parameters(case.prior.draw(Streams.of(range(twin.batch), 1)))
        bare = bare_seconds(path, case.model.executables[0])
        before, _ = megabytes()
        *ratios, set_up = np.array(twin_seconds(twin, rows, data)) / bare
        after, peak = megabytes()
    finally:
        case.close()
    return [
        f"{bare:.2g}",
        *(f"{ratio:.2g}" for ratio in ratios),
        f"{set_up:.1f}",
        f"{after - before:.0f}",
        f"{peak:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", nargs="+", help="the cases' names")
    parser.add_argument("--data", type=int, default=20)
    options = parser.parse_args()
    if not SITES.exists():
        sys.exit("skipped: ../shared is absent")
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    with tempfile.TemporaryDirectory() as folder:
        files = sorted(SITES.glob("*/*.toml"))
        cases = {str(file.relative_to(SITES).with_suffix("")).removesuffix("/case"): file for file in files}
        cases |= {name: Path(folder, name, "case.toml") for name in GENERATED}
        for name in options.only or cases:
            if name in GENERATED:
                words = [SITES / "regional/make.py", cases[name].parent, *GENERATED[name].split()]
                subprocess.run([sys.executable, *words], check=True)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(
                    f"| `{name}` |",
                    " | ".join(pool.apply(measure, (cases[name], options.data))),
                    "|",
                    flush=True,
                )


if __name__ == "__main__":
    main()
