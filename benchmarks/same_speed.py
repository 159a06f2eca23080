"""CPU time of this tree over that of an earlier revision, on the work that the other benchmarks time.

    python benchmarks/same_speed.py REVISION [WORK ...] [--rounds 9]

One process runs this tree and two run the earlier one. They take turns on one core, in a rotating order, so
that drift in the machine's speed falls on all alike. The ratio of the two earlier processes shows the noise.
Each ratio is the median over the rounds, with the standard error of that median. Needs ../shared.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT.parent / "shared/cases"
NATIVE = ("model.engine=native", "sampler.particles=20")


def workloads(scratch):
    """By name, a function that prepares the work and returns it. Imports come from the tree under test."""
    import numpy as np
    from problems import Linear, reliability, solve

    import postrisk_mpi
    from postrisk_mpi.case.load import load_case
    from postrisk_mpi.job.repeat import Baseline, Sampler
    from postrisk_mpi.parallel.streams import Streams
    from postrisk_mpi.parallel.team import Team
    from postrisk_mpi.smc.settings import Settings

    def solved(problem, settings, kind=Sampler):
        return lambda: solve(problem, settings, kind=kind)

    def case(file, *changes, kind=Sampler):
        loaded = load_case(CASES / file, changes, Team.alone())
        return solved(loaded.problem, loaded.settings, kind)

    def levels(count, *changes):
        loaded = load_case(CASES / "paper-2d/posterior.toml", (*NATIVE, *changes), Team.alone())

        def work():
            sampler = Sampler(loaded.problem, loaded.settings, Team.alone(), 1)
            state = sampler.start()
            for _ in range(count):
                state, _ = sampler.step(state)

        return work

    def engine(method, times):
        loaded = load_case(CASES / "paper-2d/posterior.toml", NATIVE, Team.alone())
        fields = np.load(CASES.parent / "reference/aquifer2d-fields.npy").reshape(24, -1).astype(float)
        if method == "draw":
            return lambda: [loaded.prior.draw(Streams.of(range(24), 1)) for _ in range(times)]
        return lambda: [getattr(loaded.model, method)(fields[:12]) for _ in range(times)]

    def job():
        case_file, keys = CASES / "paper-1d/auto.toml", {"sampler.budget": 55_000}
        return lambda: postrisk_mpi.run(case_file, tempfile.mkdtemp(dir=scratch), overrides=keys)

    field = Linear(400, 10, std=0.05, correlated=True).problem(1e-6)
    return {
        "plane": lambda: solved(reliability("plane")[0], Settings()),
        "four-branches": lambda: solved(reliability("four-branches")[0], Settings()),
        "linear": lambda: case("linear-gaussian/case.toml"),
        "1d-paper": lambda: case("paper-1d/case.toml"),
        "1d-55k": lambda: case("paper-1d/auto.toml", "sampler.budget=55000"),
        "1d-mcmc": lambda: case("paper-1d/case.toml", "mcmc.steps=3000", kind=Baseline),
        "field-secant": lambda: solved(field, Settings(budget=15_000)),
        "field-pcn": lambda: solved(field, Settings(budget=15_000, move="pcn")),
        "2d-pcn": lambda: levels(3),
        "2d-informed": lambda: levels(2, "sampler.move=informed"),
        "2d-prior": lambda: engine("draw", 200),
        "2d-flow": lambda: engine("forward", 400),
        "2d-transport": lambda: engine("quantity", 20),
        "whole-job": job,
    }


def serve():
    """Do each piece of work that is named on standard input, and answer with its CPU time."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as scratch:
        makers, prepared = workloads(scratch), {}
        print(*makers, flush=True)
        for name in map(str.strip, sys.stdin):
            if name not in prepared:
                prepared = {name: makers[name]()}
            began = time.process_time()
            prepared[name]()
            print(time.process_time() - began, flush=True)


def start(tree):
    environment = {"PYTHONPATH": f"{tree}{os.pathsep}{tree / 'tests'}", "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__, "--serve"], env=os.environ | environment, **pipes)


def seconds(process, name):
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def ratio(times, others):
    ratios = [one / other for one, other in zip(times, others, strict=True)]
    return f"{statistics.median(ratios):.3f} +- {1.25 * statistics.stdev(ratios) / len(ratios) ** 0.5:.3f}"


def main():
    from same_results import check_out

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("revision")
    parser.add_argument("work", nargs="*")
    parser.add_argument("--rounds", type=int, default=9)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tree = Path(scratch, "tree")
        check_out(given.revision, tree)
        with start(tree) as old, start(tree) as again, start(ROOT) as new:
            processes = [old, again, new]
            names, *_ = [process.stdout.readline().split() for process in processes]
            print(f"{'work':14} {'seconds':>8}  {'new / old':16}  old / old")
            for name in given.work or names:
                times = {process: [] for process in processes}
                for turn in range(given.rounds + 1):
                    for process in processes[turn % 3 :] + processes[: turn % 3]:
                        times[process].append(seconds(process, name))
                before, control, after = (times[process][1:] for process in processes)  # the first compiles
                typical = statistics.median(before)
                print(
                    f"{name:14} {typical:8.2f}  {ratio(after, before):16}  {ratio(control, before)}",
                    flush=True,
                )


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
