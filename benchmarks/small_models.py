"""What flow1d costs, and what postrisk adds to a user's own model: python benchmarks/small_models.py

Times are CPU times of this process and its children, the best of several interleaved rounds.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.linalg import solve_banded
from threadpoolctl import threadpool_limits

from postrisk_mpi.case.load import load_case
from postrisk_mpi.case.schema.model import examples
from postrisk_mpi.case.script import Script

INPUTS = Path(__file__).resolve().parent.parent / "inputs"


def cpu_time():
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def compare(title, ours, other, name, sets, rounds=7):
    times = np.empty((rounds, 2))
    for row in times:
        for column, work in enumerate((ours, other)):
            start = cpu_time()
            work()
            row[column] = (cpu_time() - start) / sets * 1e6
    mine, theirs = times.min(axis=0)
    print(f"{title}: {mine:.3g} us a run; {name}: {theirs:.3g} us; ratio {mine / theirs:.3g}")


def banded(fields):
    """flow1d's equations by LAPACK's tridiagonal solver, one field at a time."""
    sources = np.isin(np.arange(40), [10, 20, 30]) * 1e-3 / 40
    halves = np.pad(np.exp(-fields) / 80, ((0, 0), (1, 1)))
    for faces in 1 / (halves[:, 1:] + halves[:, :-1]):
        solve_banded((1, 1), [-faces[:-1], faces[:-1] + faces[1:], -faces[1:]], sources, check_finite=False)


def flow1d():
    case = load_case(INPUTS / "flow1d/case.toml")
    sets = examples(case.prior, 2000)
    compare("flow1d", lambda: case.model.forward(sets), lambda: banded(sets), "solve_banded", len(sets))


def python():
    case, bare = load_case(INPUTS / "python/case.toml"), Script(INPUTS / "python/model.py").module.forward
    sets = examples(case.prior, 1000)
    for _ in range(40):  # as in a run, the larger blocks come into use
        case.model.forward(sets)
    compare("python", lambda: case.model.forward(sets), lambda: bare(sets), "one bare call", len(sets))
    case.close()


def command():
    case = load_case(INPUTS / "command/case.toml")
    sets = examples(case.prior, 60)

    def ours():
        case.model.forward(sets)
        case.close()  # the time of the children counts once they have ended

    with tempfile.TemporaryDirectory() as folder:
        case.model.export(sets[0], Path(folder))

        def bare():
            for _ in sets:
                subprocess.run([sys.executable, "-S", "plume.py"], cwd=folder, check=True)

        compare("command", ours, bare, "the bare program", len(sets), rounds=3)


if __name__ == "__main__":
    with threadpool_limits(1):
        flow1d()
        python()
        command()
