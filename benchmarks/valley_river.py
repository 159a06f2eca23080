"""The probability of ../shared/cases/valley-river, on an exact stand-in for MODFLOW 6.

    python benchmarks/valley_river.py [--budget 200000] [--runs 3]

The model is confined and steady, so one banded solve gives its heads. The stand-in is first compared with the
executable. The prior, the data and the sampler are those that the case file gives.
"""

import argparse
import math
import sys
from pathlib import Path

import flopy
import numpy as np
from scipy import linalg, sparse
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from problems import solve
from support import SHARED

from postrisk_mpi.case.load import load_case
from postrisk_mpi.case.problem import build_problem
from postrisk_mpi.models.base import Runs
from postrisk_mpi.smc.estimates.pool import pool

FOLDER = SHARED / "cases/valley-river"
REFERENCES = (8.4e-4, 4.6e-6)  # within 4 % and 5 %
TRANSMISSIVITY, RECHARGE = 300.0, 4e-4


class StandIn:
    batch = 64

    def __init__(self, observed):
        flow = flopy.mf6.MFSimulation.load(sim_ws=FOLDER / "model", verbosity_level=0).get_model()
        grid, self.observed, self.known = flow.modelgrid, observed, {}
        centres, sides, links = np.column_stack([grid.xcellcenters, grid.ycellcenters]), {}, []
        self.areas = np.zeros(grid.ncpl)
        for cell, corners in enumerate(grid.iverts):
            for first, second in zip(corners, [*corners[1:], corners[0]], strict=True):
                if first != second:
                    (ax, ay), (bx, by) = grid.verts[[first, second]] - centres[cell]
                    twice, width = abs(ax * by - ay * bx), math.hypot(ax - bx, ay - by)
                    self.areas[cell] += twice / 2
                    if (other := sides.setdefault(frozenset((first, second)), (cell, twice / width)))[
                        0
                    ] != cell:
                        links.append((cell, other[0], twice / width**2, other[1] / width))
        first, second, *self.resistances = np.array(links).T
        self.first, self.second = first.astype(int), second.astype(int)
        graph = sparse.csr_matrix((np.ones(len(links)), (self.first, self.second)), (grid.ncpl,) * 2)
        self.place = np.argsort(sparse.csgraph.reverse_cuthill_mckee(graph + graph.T, symmetric_mode=True))
        self.lists = {
            name: flow.get_package(name).stress_period_data.get_data(0) for name in ("riv", "ghb", "wel")
        }
        self.cells = {name: np.array([one[1] for one in rows["cellid"]]) for name, rows in self.lists.items()}
        self.lists = {
            name: {key: np.array(rows[key]) for key in rows.dtype.names} for name, rows in self.lists.items()
        }

    def run(self, row):
        """The observed heads, and the gain of the lower river."""
        count, (riv, ghb, wel), cells = len(self.areas), self.lists.values(), self.cells
        slowness, bed = np.exp(-row[:count]) / TRANSMISSIVITY, riv["cond"] * row[-1]
        joins = 1 / (self.resistances[0] * slowness[self.first] + self.resistances[1] * slowness[self.second])
        ends = np.concatenate([self.first, self.second, cells["riv"], cells["ghb"]])
        a, b = self.place[self.first], self.place[self.second]
        bands = np.zeros((np.abs(a - b).max() + 1, count), order="F")
        bands[0] = np.bincount(self.place[ends], np.concatenate([joins, joins, bed, ghb["cond"]]), count)
        bands[np.abs(a - b), np.minimum(a, b)] = -joins
        sources = np.concatenate([np.arange(count), *cells.values()])
        flows = [RECHARGE * row[-2] * self.areas, bed * riv["stage"], ghb["cond"] * ghb["bhead"], wel["q"]]
        inflows = np.bincount(self.place[sources], np.concatenate(flows), count)
        heads = linalg.solveh_banded(bands, inflows, lower=True, overwrite_ab=True, check_finite=False)[
            self.place
        ]
        return heads[self.observed], (bed * (heads[cells["riv"]] - riv["stage"]))[
            riv["boundname"] == "lower"
        ].sum()

    def forward(self, parameters):
        results = [self.run(row) for row in parameters]
        self.known = {row.tobytes(): gain for row, (_, gain) in zip(parameters, results, strict=True)}
        return Runs(np.array([heads for heads, _ in results]))

    def quantity(self, parameters, limit=math.inf):
        return Runs(np.array([self.known.get(row.tobytes()) or self.run(row)[1] for row in parameters]))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--budget", type=int, default=200_000)
    parser.add_argument("--runs", type=int, default=3)
    arguments = parser.parse_args()
    if not FOLDER.exists():
        sys.exit("skipped: ../shared is absent")
    threadpool_limits(1)
    case = load_case(FOLDER / "case.toml", [f"sampler.budget={arguments.budget}"])
    model, rows = StandIn(case.model.placement.cells[:, 2] - 1), np.load(FOLDER / "fields.npy")
    for name in ("forward", "quantity"):
        difference = getattr(model, name)(rows).values - getattr(case.model, name)(rows).values
        print(f"{name}: the stand-in is within {np.abs(difference).max():.2g} of MODFLOW 6", flush=True)
    case.close()
    problem = build_problem(case.prior, model, case.noise, case.problem.hazard)
    for repeat in range(arguments.runs):
        found = pool([solve(problem, case.settings, repeat=repeat)[0]], problem.hazard)
        for one, reference in zip(found.hazards, REFERENCES, strict=True):
            interval = "{:.3g} to {:.3g}".format(*one.interval)
            print(
                f"run {repeat + 1}, {one.threshold:g}: {one.probability:.3g} ({interval}), reference "
                f"{reference:g}"
            )
        print(f"  {found.evaluations.runs:,} model runs; warnings: {list(found.warnings)}", flush=True)


if __name__ == "__main__":
    main()
