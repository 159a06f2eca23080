"""How the work around a MODFLOW 6 model on a DISV grid grows with its cells.

    python benchmarks/grids.py [--cells 20000 200000]

The cells are jittered quadrilaterals. Conductivity is a field, and recharge and the river bed have factors.
The data are heads at points, and the quantity is the river's gain. Times are this process's CPU time, so they
leave out MODFLOW's own. The last lines give each cost's growth beside that of n log n.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from postrisk_mpi.case.load import load_case
from postrisk_mpi.parallel.streams import Streams

SIDE, LENGTH = 5000.0, 800.0
CASE = f"""
data = {{ file = "heads.csv", std = 0.1 }}
[prior]
kind = "field"
mean = 0.0
std = 0.5
length = {LENGTH}
parameters = [
  {{ name = "rain", distribution = "lognorm", s = 0.2 }},
  {{ name = "bed", distribution = "lognorm", s = 0.5 }},
]
[model]
kind = "modflow"
folder = "."
flow = "mfsim.nam"
uncertain = [
  {{ array = "k", apply = "multiply" }},
  {{ array = "recharge", parameter = "rain", apply = "multiply" }},
  {{ package = "riv", array = "cond", parameter = "bed", apply = "multiply" }},
]
quantity = {{ kind = "lowest_outflow", package = "riv" }}
"""


def blocks(**named):
    return "".join(
        f"BEGIN {name.replace('_', ' ')}\n" + "\n".join(lines) + f"\nEND {name.split('_')[0]}\n"
        for name, lines in ({"options": []} | named).items()
    )


def write_model(folder, count):
    side, random = round(math.sqrt(count)), np.random.default_rng(0)
    x, y = (
        (np.indices((side + 1, side + 1)) + random.uniform(-0.2, 0.2, (2, side + 1, side + 1))) * SIDE / side
    )
    at = np.arange(x.size).reshape(x.shape)
    corners = np.stack([at[:-1, :-1], at[:-1, 1:], at[1:, 1:], at[1:, :-1]], axis=-1).reshape(-1, 4)
    faces = zip(x.ravel()[corners].mean(1), y.ravel()[corners].mean(1), corners + 1, strict=True)
    river = [f"1 {cell + 1} 10 {1e6 / side**2} 0" for cell in range(0, side**2, 7)]
    files = {
        "mfsim.nam": blocks(
            timing=["TDIS6 m.tdis"], models=["GWF6 m.nam m"], exchanges=[], solutiongroup_1=["IMS6 m.ims m"]
        ),
        "m.tdis": blocks(dimensions=["NPER 1"], perioddata=["1 1 1"]),
        "m.ims": blocks(options=["COMPLEXITY SIMPLE"], linear=["INNER_MAXIMUM 500"]),
        "m.nam": blocks(
            packages=[f"{kind.upper()}6 m.{kind}" for kind in ("disv", "ic", "npf", "rch", "riv")]
        ),
        "m.disv": blocks(
            dimensions=["NLAY 1", f"NCPL {side**2}", f"NVERT {x.size}"],
            griddata=["TOP", "CONSTANT 0", "BOTM", "CONSTANT -20"],
            vertices=[f"{n} {a:.4f} {b:.4f}" for n, (a, b) in enumerate(zip(x.flat, y.flat, strict=True), 1)],
            cell2d=[
                f"{n} {a:.4f} {b:.4f} 4 {' '.join(map(str, own))}" for n, (a, b, own) in enumerate(faces, 1)
            ],
        ),
        "m.ic": blocks(griddata=["STRT", "CONSTANT 10"]),
        "m.npf": blocks(griddata=["ICELLTYPE", "CONSTANT 0", "K", "CONSTANT 5"]),
        "m.rch": blocks(options=["READASARRAYS"], period_1=["RECHARGE", "CONSTANT 3e-4"]),
        "m.riv": blocks(dimensions=[f"MAXBOUND {len(river)}"], period_1=river),
        "heads.csv": "x,y,value\n" + "".join(f"{a},{b},10\n" for a, b in random.uniform(100, 4900, (50, 2))),
        "case.toml": CASE,
    }
    for name, text in files.items():
        (folder / name).write_text(text)


def timed(work, repeats=1):
    """The least of some tries, and the last result."""
    seconds = []
    for _ in range(repeats):
        began, result = time.process_time(), work()
        seconds.append(time.process_time() - began)
    return min(seconds), result


def errors(prior):
    """The largest in a correlation, at cells that the prior has not tested; and in the mean's variance."""
    points, size = np.column_stack(prior.grid.points()), prior.grid.size
    cells = np.random.default_rng(1).choice(size, 40)
    units = np.zeros((len(cells), prior.size))
    units[np.arange(len(cells)), cells] = 1.0
    found = prior.covariance_times(units)[:, :size] / 0.25
    wanted = np.array([np.exp(-np.linalg.norm(points - points[cell], axis=1) / LENGTH) for cell in cells])
    return np.abs(found - wanted).max(), found.sum() / wanted.sum() - 1


def measure(count):
    with tempfile.TemporaryDirectory() as folder:
        write_model(Path(folder), count)
        set_up, case = timed(lambda: load_case(Path(folder) / "case.toml"))
        draws = (case.prior.parameters(case.prior.draw(Streams.of([n], 1))) for n in range(99))
        drawing, rows = timed(lambda: next(draws), 10)[0], iter([next(draws) for _ in range(4)])
        around, runs = timed(lambda: (case.model.forward(row := next(rows)), case.model.quantity(row)), 4)
        assert not (runs[0].causes or runs[1].causes)
        case.close()
    size, (largest, of_mean) = case.prior.grid.size, errors(case.prior)
    print(
        f"{size:,} cells: set-up {set_up:.2f} s, a draw {1e3 * drawing:.1f} ms, around a run "
        f"{1e3 * around:.1f} ms; error in a correlation {largest:.4f}, in the variance of the field's mean "
        f"{of_mean:+.2%}",
        flush=True,
    )
    return size, np.array([set_up, drawing, around])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cells", type=int, nargs=2, default=[20_000, 200_000])
    threadpool_limits(1)
    # The first size only pays for imports and compiling.
    _, (few, small), (many, large) = map(measure, [3600, *parser.parse_args().cells])
    print(f"n log n grows {many * math.log(many) / (few * math.log(few)):.1f} times")
    for name, ratio in zip(("set-up", "a draw", "around a run"), large / small, strict=True):
        print(f"{name} grows {ratio:.1f} times")


if __name__ == "__main__":
    main()
