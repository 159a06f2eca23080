"""One valley on finer grids: the error, real runs, time and memory of a guided run, and the twin's speed.

    python benchmarks/refinement.py [--factors 1 3 11] [--seeds 4] [--set sampler.twin_budget=40000]

Each cell of ../shared/cases/valley is cut into factor x factor cells, which share its boundaries and well.
The quantity is the head in the middle of the well's old cell. A finer field averages out within that cell, so
the probability changes with the grid, and only factor 1 has a reference. `--seeds 0` only times the twin.
"""

import argparse
import resource
import shutil
import sys
import tempfile
from pathlib import Path

import flopy
import numpy as np
from guided import REFERENCES, SHARED, cpu_seconds, report, run_seeds
from threadpoolctl import threadpool_limits

from postrisk_mpi.case.load import load_case
from postrisk_mpi.parallel.streams import Streams

SOURCE = SHARED / "cases/valley"
SIDE, WELL = 30, (16, 20)  # of the coarse grid; row and column from 1


def write_case(folder, factor):
    simulation = flopy.mf6.MFSimulation.load(sim_ws=SOURCE / "model", verbosity_level=0)
    simulation.set_sim_path(folder / "model")
    model = simulation.get_model()
    model.dis.nrow = model.dis.ncol = SIDE * factor
    model.dis.delr = model.dis.delc = 100.0 / factor
    for package, shared in ((model.ghb, "cond"), (model.riv, "cond"), (model.wel, "q")):
        rows = np.repeat(package.stress_period_data.get_data(0), factor**2)
        rows = rows.astype([(name, float if name == shared else kind) for name, kind in rows.dtype.descr])
        rows[shared] /= factor**2
        for number, (layer, row, column) in enumerate(rows["cellid"]):
            down, across = divmod(number % factor**2, factor)
            rows["cellid"][number] = (layer, row * factor + down, column * factor + across)
        package.stress_period_data.set_data({0: rows})
        package.maxbound = len(rows)
    simulation.write_simulation(silent=True)
    shutil.copyfile(SOURCE / "heads.csv", folder / "heads.csv")
    middle = [1, *((index - 1) * factor + (factor + 1) // 2 for index in WELL)]
    text = (SOURCE / "case.toml").read_text().replace(str([1, *WELL]), str(middle))
    (folder / "case.toml").write_text(text)
    return folder / "case.toml"


def time_twin(case):
    """The two take turns, and each one's quickest round counts."""
    twin = case.model.twin()
    rows = case.prior.parameters(case.prior.draw(Streams.of(range(3 * twin.batch), 1)))
    ours, theirs, largest = [], [], 0.0
    for batch in np.split(rows, 3):
        rounds, began = max(200_000 // case.prior.size, 1), cpu_seconds()
        for _ in range(rounds):
            runs = twin.run(batch, True)
            runs.pull_back(np.ones_like(runs.predictions), np.ones_like(runs.branches))
        ours.append((cpu_seconds() - began) / rounds / len(batch))
        began = cpu_seconds()
        real = case.model.forward(batch).values
        theirs.append((cpu_seconds() - began) / len(batch))
        largest = max(largest, np.abs(real - runs.predictions).max())
    print(
        f"value and gradient {1e3 * min(ours):.3g} ms, one run of mf6 {1e3 * min(theirs):.3g} ms: "
        f"{min(theirs) / min(ours):.0f} times faster; heads differ by {largest:.1g} m at most",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--factors", type=int, nargs="+", default=[1, 3, 11], help="odd")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--set", action="append", default=[], help="as for postrisk run")
    arguments = parser.parse_args()
    if not SHARED.exists():
        sys.exit("skipped: ../shared is absent")
    threadpool_limits(1)
    for factor in sorted(arguments.factors):  # so that the peak of memory is that of the latest grid
        with tempfile.TemporaryDirectory() as folder:
            case = load_case(write_case(Path(folder), factor), arguments.set)
            print(f"== {case.prior.size:,} cells", flush=True)
            time_twin(case)
            seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
            if seeds:
                results = run_seeds(case.problem, case.settings, seeds)
                report(results, REFERENCES["valley"] if factor == 1 else None)
            print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:,.0f} MB")
            case.close()


if __name__ == "__main__":
    main()
