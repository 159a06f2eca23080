"""CPU time of this tree over that of an earlier revision, on the work that the other benchmarks time.

    python benchmarks/same_speed.py REVISION [WORK ...] [--rounds 5]

One process runs this tree and two run the earlier one. They take turns on one core after every step of the
sampler, so that drift in the machine's speed falls on all alike. A time is the sum over the steps of each
step's best round. The ratio of the two earlier processes shows the noise. Both revisions must take the same
steps, as they do if same_results.py passes. Needs ../shared.
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT.parent / "shared/cases"
PAPER_2D, NATIVE = "paper-2d/posterior.toml", ("model.engine=native", "sampler.particles=20")


def workloads(scratch):
    """By name, generators that yield after each piece of work. Imports come from the tree under test."""
    from problems import Linear, reliability

    import postrisk_mpi
    from postrisk_mpi.case.load import load_case
    from postrisk_mpi.parallel.streams import Streams
    from postrisk_mpi.parallel.team import Team
    from postrisk_mpi.smc import recipes
    from postrisk_mpi.smc.settings import Settings
    from postrisk_mpi.smc.state import Context

    def solved(problem, settings, kind=recipes.plain):
        sampler = kind(Context(problem, settings, Team.alone(), 1))
        state = sampler.start()
        yield
        while not sampler.finished(state):
            state, _ = sampler.step(state)
            yield

    def case(file, *changes, kind=recipes.plain):
        loaded = load_case(CASES / file, changes, Team.alone())
        return solved(loaded.problem, loaded.settings, kind)

    def levels(move):
        return itertools.islice(case(PAPER_2D, *NATIVE, f"sampler.move={move}", "posterior.steps=20"), 12)

    def engine(method):
        loaded = load_case(CASES / PAPER_2D, NATIVE, Team.alone())
        fields = np.load(CASES.parent / "reference/aquifer2d-fields.npy").reshape(24, -1).astype(float)
        work = getattr(loaded.prior if method == "draw" else loaded.model, method)
        for _ in range(40):
            yield [work(Streams.of(range(12), 1) if method == "draw" else fields[:12]) for _ in range(3)]

    def job():
        keys = {"sampler.budget": 10_000, "sampler.move": "pcn"}
        for _ in range(5):
            yield postrisk_mpi.run(
                CASES / "paper-1d/auto.toml", tempfile.mkdtemp(dir=scratch), overrides=keys
            )

    field = Linear(400, 10, std=0.05, correlated=True).problem(1e-6)
    return {
        "plane": lambda: solved(reliability("plane")[0], Settings()),
        "four-branches": lambda: solved(reliability("four-branches")[0], Settings()),
        "linear": lambda: case("linear-gaussian/case.toml"),
        "1d-paper": lambda: case("paper-1d/case.toml"),
        "1d-55k": lambda: case("paper-1d/auto.toml", "sampler.budget=55000"),
        "1d-mcmc": lambda: case("paper-1d/auto.toml", "mcmc.steps=3000", kind=recipes.mcmc),
        "field-secant": lambda: solved(field, Settings(budget=15_000)),
        "field-pcn": lambda: solved(field, Settings(budget=15_000, move="pcn")),
        "2d-pcn": lambda: levels("pcn"),
        "2d-informed": lambda: levels("informed"),
        "2d-prior": lambda: engine("draw"),
        "2d-flow": lambda: engine("forward"),
        "2d-transport": lambda: engine("quantity"),
        "whole-job": job,
    }


def serve():
    """Do the next piece of the work named on standard input, and answer with its CPU time, if any is left."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    with tempfile.TemporaryDirectory() as scratch:
        makers, pieces, end = workloads(scratch), None, object()
        print(*makers, flush=True)
        for name in map(str.strip, sys.stdin):
            pieces, began = pieces or makers[name](), time.process_time()
            if next(pieces, end) is end:
                pieces = None
            print(time.process_time() - began if pieces else "", flush=True)


def start(tree):
    environment = {"PYTHONPATH": f"{tree}{os.pathsep}{tree / 'tests'}", "OPENBLAS_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, tree / "benchmarks/same_speed.py", "--serve"]  # it knows its tree's names
    return subprocess.Popen(command, env=os.environ | environment, **pipes)


def one_round(processes, name):
    """For each piece of the work, each process's seconds."""
    for turn in itertools.count():
        answers = {}
        for process in processes[turn % 3 :] + processes[: turn % 3]:
            print(name, file=process.stdin, flush=True)
            answers[process] = process.stdout.readline().strip()
        if not any(answers.values()):
            return
        yield [float(answers[process]) for process in processes]


def main():
    from same_results import check_out

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("revision")
    parser.add_argument("work", nargs="*")
    parser.add_argument("--rounds", type=int, default=5)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        tree = Path(scratch, "tree")
        check_out(given.revision, tree)
        Path(scratch, "shared").symlink_to(CASES.parent)
        with start(tree) as old, start(tree) as again, start(ROOT) as new:
            processes = [old, again, new]
            names, *_ = [process.stdout.readline().split() for process in processes]
            print("work            seconds  new / old  old / old")
            for name in given.work or names:
                rounds = [list(one_round(processes, name)) for _ in range(given.rounds)]
                before, control, after = np.min(rounds, axis=0).sum(axis=0)
                print(f"{name:14} {before:8.2f} {after / before:10.3f} {control / before:10.3f}", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
