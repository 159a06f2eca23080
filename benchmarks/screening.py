"""What screening saves in runs of MODFLOW and MT3D-USGS, and that a wrong screen changes nothing.

    python benchmarks/screening.py [--repeats 12] [ARM ...]

The aquifer is a small cousin of the paper's. `screened` runs the real executables, screened by the native
engine. The reference is five guided runs. As many repeats without a screen would take hours, so in the
`secant` and `pcn` arms and the reference the native engine stands in for the executables: it gives the
sampler nearly the same numbers.
The secant move is the one that they would get. The wrong screen has the well turned into an injection and
water flowing the other way. `wrong` tries it on the stand-in, and `wrong-real` on the executables, without
data and at a milder threshold.
"""

import argparse
import math
import sys
import tempfile
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from problems import repeats

from postrisk_mpi.case.load import load_case
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates.pool import pool

TRANSPORT = (
    "dispersivity = 4.0, source_concentration = 1000.0, detection_limit = 1.0, horizon = 1500.0, "
    "receptor = { rows = [7, 9], columns = [14, 14] }"
)
CASE = f"""
[prior]
kind = "field"
mean = -9.9
std = 2.0
covariance = "exponential"
length = 40.0

[model]
kind = "aquifer2d"
engine = "native"
rows = 15
columns = 15
size = [250.0, 250.0]
thickness = 5.0
head_left = 2.5
head_right = 0.0
wells = [{{ row = 8, column = 8, rate = -2e-4 }}]
transport = {{ porosity = 0.3, {TRANSPORT} }}

[hazard]
below = [200.0]
"""
HEADS = (
    "name,row,column,value,std\nnw,4,4,1.62,0.02\nne,4,12,0.31,0.02\nsw,12,4,1.05,0.02\nse,12,12,0.12,0.02\n"
)
BUDGET = 1500
DATA, MILD, REAL = "data.file=heads.csv", "hazard.below=[500.0]", "model.engine=modflow"
WRONG = [
    "screen.engine=native",
    "screen.wells=[{row=8, column=8, rate=2e-4}]",
    "screen.head_left=0.0",
    "screen.head_right=2.5",
    "sampler.screen_steps=2",
    "sampler.move=pcn",
]
ARMS = {  # overrides, of which the first sets the question; and how many times --repeats
    "screened": ([DATA, REAL, "screen.engine=native", f"sampler.budget={BUDGET}"], 1),
    **{
        f"{move}-{n}x": ([DATA, f"sampler.move={move}", f"sampler.budget={n * BUDGET}"], 3)
        for move in ("secant", "pcn")
        for n in (10, 30)
    },
    "wrong": ([DATA, *WRONG, f"sampler.budget={60 * BUDGET}"], 1),
    "wrong-real": ([MILD, REAL, *WRONG, "sampler.budget=500"], 1),
}


def run(folder, overrides, count, kind=recipes.plain):
    case = load_case(folder / "case.toml", overrides, Team.alone())
    try:
        return pool(repeats(case.problem, case.settings, count, kind), case.problem.hazard)
    finally:
        case.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("arms", nargs="*", default=list(ARMS), help=", ".join(ARMS))
    parser.add_argument("--repeats", type=int, default=12)
    arguments = parser.parse_args()
    threadpool_limits(1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "case.toml").write_text(CASE)
        (folder / "heads.csv").write_text(HEADS)
        truths = {}
        for arm in arguments.arms:
            overrides, times = ARMS[arm]
            if (question := overrides[0]) not in truths:
                (reference,) = run(folder, [question, "sampler.twin=true"], 5, recipes.guided).hazards
                truths[question] = reference.probability
                print(f"reference {reference.probability:.4g} +- {reference.cov:.1%}", flush=True)
            truth = truths[question]
            pooled = run(folder, overrides, times * arguments.repeats)
            ratios, runs = np.array(pooled.hazards[0].repeats) / truth, pooled.evaluations
            print(
                f"{arm:11} {len(ratios)} repeats of {(runs.forward + runs.quantity) / len(ratios):8,.0f} "
                f"flow and transport runs: mean / reference {ratios.mean():.2f} +- "
                f"{ratios.std(ddof=1) / math.sqrt(len(ratios)):.2f}, error "
                f"{math.sqrt(np.mean((ratios - 1) ** 2)):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
