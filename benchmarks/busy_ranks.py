"""How busy the ranks are with a slow model and a small budget: measured, and as replay.py projects it.

    python benchmarks/busy_ranks.py [--ranks 8 16 64] [--seconds 0.5] [--budget 5000] [--repeats 1]
    python benchmarks/busy_ranks.py --twin 0 --ranks 64 --seconds 10
    python benchmarks/busy_ranks.py --set sampler.chains=128 --project-only

The model has 30 unknowns and sleeps, for a time that depends on its parameters and is spread evenly in the
logarithm over a factor of ten. So many ranks can share few cores. Whole jobs are timed, with checkpoints and
results, after one that has loaded the libraries. The ranks' own work and their collectives are slow when they
share cores, so the projection is given for this machine too. POSTRISK_TEST_MPIEXEC names another launcher.

`--twin ERROR` gives the model a twin, as a MODFLOW model has, with slopes that are too large by that share.
The twin's own work does not count as busy.
"""

import argparse
import json
import math
import os
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import support

CASE = """\
prior = { kind = "independent", size = 30 }
model = { kind = "python", file = "model.py" }
data = { file = "data.csv" }
hazard = { above = [3.9] }
"""
MODEL = """\
import builtins, math, time, zlib

def forward(x):
    seconds = builtins.mean_seconds * 10 ** (zlib.crc32(x.tobytes()) / 2**32) * math.log(10) / 9
    builtins.slept += seconds
    time.sleep(seconds * builtins.sleeping)
    return x[:4]

def quantity(x):
    return x[2:12].sum() / 10**0.5
"""


def give_twin(error):
    """To every case that is loaded from now on."""
    import numpy as np
    from twins import LinearTwin

    from postrisk_mpi.case.problem import build_problem

    slopes = np.zeros((5, 30))
    slopes[:4, :4], slopes[4, 2:12] = np.eye(4), 10**-0.5

    def with_twin(prior, model, noise, *more):
        return replace(
            build_problem(prior, model, noise, *more), twin=LinearTwin((1 + error) * slopes, noise)
        )

    patch("postrisk_mpi.case.load.build_problem", with_twin).start()


def shared(**values):
    """The model reads these, and adds to `slept`."""
    import builtins

    vars(builtins).update(values)
    return builtins


def on_ranks(folder, arguments):
    import postrisk_mpi
    from postrisk_mpi.parallel.team import Team

    team, state = Team(), shared(mean_seconds=arguments.seconds, sleeping=False, slept=0.0)
    overrides = {key: json.loads(value) for key, value in (one.split("=") for one in settings(arguments))}
    small = {"sampler": {"particles": 300}, "risk.steps": 1, "posterior.steps": 1, "hazard.above": [0.5]}
    postrisk_mpi.run(folder / "case.toml", folder / f"loading-{team.size}", overrides=small)
    shared(sleeping=True, slept=0.0)
    began = time.perf_counter()
    for _ in range(50):
        team.add([0])
    collective, began = (time.perf_counter() - began) / 50, time.perf_counter()
    postrisk_mpi.run(
        folder / "case.toml", folder / f"run-{team.size}", overrides=overrides, repeats=arguments.repeats
    )
    seconds, slept = time.perf_counter() - began, math.fsum(team.collect(state.slept))
    if team.leads:
        print(json.dumps([slept / team.size / seconds, seconds, collective]))


def settings(arguments):
    return [f"sampler.budget={arguments.budget}", *arguments.set]


def projected(folder, arguments):
    """Returns a function of a repeat's ranks, of the ranks to a core, and of a collective's seconds."""
    import replay

    from postrisk_mpi.case.load import load_case
    from postrisk_mpi.smc import recipes
    from postrisk_mpi.smc.forecast import forecast
    from postrisk_mpi.smc.state import Context

    state = shared(mean_seconds=arguments.seconds, sleeping=False, slept=0.0)
    case = load_case(folder / "case.toml", settings(arguments))
    recipe = recipes.plain if arguments.twin is None else recipes.guided

    def engine(team):
        return recipe(Context(case.problem, case.settings, team, seed=1))

    for _ in range(2):  # the first also loads the libraries
        found = replay.record(engine, lambda: state.slept, one_by_one=False)
    total, runs = sum(session.costs.sum() for session in found.sessions), found.outcome.evaluations.runs
    guess = forecast(case.problem, case.settings)
    advised = guess.busy_ranks(guess.forward, guess.forward * arguments.seconds)
    rounds = sum(session.costs.max() > arguments.seconds / 10 for session in found.sessions)
    print(f"{runs} runs in {rounds} rounds; `check` advises {advised} ranks")

    def busy(ranks, sharing, collective):
        running = sum(replay.session_seconds(session, ranks, 1e-5) for session in found.sessions)
        own = found.root_seconds + (found.own_seconds - found.root_seconds) * sharing
        own += found.session_seconds * sharing / ranks
        stored = (found.milestones + 1) * (0.1 + 50 * collective)
        return total / ranks / (running + own + len(found.collectives) * collective + stored)

    return busy


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--ranks", type=int, nargs="+", default=[8, 16, 64])
    parser.add_argument("--seconds", type=float, default=0.5, help="of a run, on average")
    parser.add_argument("--budget", type=int, default=5000)
    parser.add_argument("--repeats", type=int, default=1, help="side by side")
    parser.add_argument("--set", action="append", default=[], help="TABLE.KEY=NUMBER")
    parser.add_argument("--twin", type=float, metavar="ERROR")
    parser.add_argument("--project-only", action="store_true")
    parser.add_argument("--on-ranks", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    from postrisk_mpi.parallel import launch

    launch.prepare()
    if arguments.twin is not None:
        give_twin(arguments.twin)
    if arguments.on_ranks:
        return on_ranks(arguments.on_ranks, arguments)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "case.toml").write_text(CASE)
        (folder / "model.py").write_text(MODEL)
        (folder / "data.csv").write_text("name,value,std\n" + "".join(f"h{n},0.3,0.3\n" for n in range(4)))
        busy = projected(folder, arguments)
        for ranks in arguments.ranks:
            each = ranks // arguments.repeats
            line = f"{ranks} ranks: projected {busy(each, 1, 1e-4):.0%} busy on a cluster"
            if not arguments.project_only:
                words = (sys.executable, "-m", "mpi4py", __file__, *sys.argv[1:], "--on-ranks", folder)
                result = support.finish(support.start(*words, ranks=ranks), 3600)
                assert result.returncode == 0, result.stderr
                measured, seconds, collective = json.loads(result.stdout)
                here = busy(each, max(ranks / len(os.sched_getaffinity(0)), 1), collective)
                line += f" and {here:.0%} here; measured {measured:.0%}, in {seconds:.0f} s"
            print(line, flush=True)


if __name__ == "__main__":
    main()
