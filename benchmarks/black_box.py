"""The error on ../shared/cases/valley as a Python model with no gradient, with no key but the budget.

    python benchmarks/black_box.py [--budget 100000] [--first-seed 1] [--seeds 20] [--move secant]

The model is confined and steady on an even grid, so one banded solve gives its heads. It is first compared
with what MODFLOW 6 gave. The prior, the data and the hazard are those of the case file. The error is the
root-mean-square relative error of one run against the reference, so bias counts.
"""

import argparse
import json
import math
import sys
import time
from pathlib import Path

import flopy
import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from problems import solve
from support import SHARED

from postrisk_mpi.case.load import load_case
from postrisk_mpi.case.problem import build_problem
from postrisk_mpi.models.python import PROBE_SETS, PythonModel
from postrisk_mpi.numerics import compiled, simd
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.estimates.pool import pool
from postrisk_mpi.smc.settings import Settings

FOLDER = SHARED / "cases/valley"
REFERENCES = (1.16e-3, 3.46e-6)  # within 3 % and 5 %
WELL = (15, 19)  # row and column from 0
LANES = 8  # fields solved together


@compiled.kernel()
def _eliminate(bands, heads, resistances, leakage, inflow, columns):
    """Gaussian elimination in the band, for one field in each lane. Both outputs have a row of padding."""
    band, head, resistance = simd.pointer(bands), simd.pointer(heads), simd.pointer(resistances)
    cells, width, zero = len(leakage), columns + 1, resistance[0] * 0.0
    for entry in range(len(bands)):
        band[entry] = zero
    for cell in range(cells):
        row = band + cell * width
        row[0], head[cell] = row[0] + leakage[cell], zero + inflow[cell]
        for offset in (1, columns):
            if cell + offset < cells and (offset > 1 or (cell + 1) % columns):
                conductance = 2.0 / (resistance[cell] + resistance[cell + offset])
                row[0], row[offset] = row[0] + conductance, -conductance
                row[offset * width] = row[offset * width] + conductance
    for cell in range(cells, cells + columns):
        head[cell] = zero
    for cell in range(cells):
        row = band + cell * width
        inverse = 1.0 / row[0]
        for offset in range(1, width):
            factor, later = row[offset] * inverse, row + offset * columns
            head[cell + offset] = head[cell + offset] - factor * head[cell]
            for entry in range(offset, width):
                later[entry] = later[entry] - factor * row[entry]
    for cell in range(cells - 1, -1, -1):
        row, total = band + cell * width, head[cell]
        for offset in range(columns, 0, -1):
            total = total - row[offset] * head[cell + offset]
        head[cell] = total / row[0]


class Valley:
    """The two functions of a vectorized Python model."""

    def __init__(self, observed):
        flow = flopy.mf6.MFSimulation.load(sim_ws=FOLDER / "model", verbosity_level=0).get_model()
        grid, self.observed, self.latest = flow.modelgrid, observed, {}
        self.columns, self.transmissivity = grid.ncol, (flow.npf.k.array * grid.cell_thickness).ravel()
        self.leakage = np.zeros(grid.ncpl)
        self.inflow = flow.rcha.recharge.get_data(0).ravel() * grid.delr[0] * grid.delc[0]
        for name, head in (("riv", "stage"), ("ghb", "bhead"), ("wel", None)):
            for row in flow.get_package(name).stress_period_data.get_data(0):
                cell = np.ravel_multi_index(row["cellid"], grid.shape)
                self.leakage[cell] += row["cond"] if head else 0.0
                self.inflow[cell] += row["cond"] * row[head] if head else row["q"]
        padded = grid.ncpl + grid.ncol
        self.work = [simd.allocate(size, LANES) for size in (padded * (grid.ncol + 1), padded, grid.ncpl)]

    def heads(self, fields):
        resistances = np.exp(-fields.reshape(len(fields), -1)) / self.transmissivity
        heads, (_, solved, given) = np.empty_like(resistances), self.work
        for first in range(0, len(fields), LANES):
            part = resistances[first : first + LANES]
            given["values"][:, 0, : len(part)] = part.T
            _eliminate(*self.work, self.leakage, self.inflow, self.columns)
            heads[first : first + LANES] = solved["values"][: len(given), 0, : len(part)].T
        return heads

    def forward(self, fields):
        heads = self.heads(fields)
        at_well = heads[:, WELL[0] * self.columns + WELL[1]]
        self.latest = {field.tobytes(): head for field, head in zip(fields, at_well, strict=True)}
        return heads[:, self.observed]

    def quantity(self, fields):
        if any(field.tobytes() not in self.latest for field in fields):
            self.forward(fields)
        return np.array([self.latest[field.tobytes()] for field in fields])


def valley_problem():
    case = load_case(FOLDER / "case.toml", [])
    prior, noise, hazard = case.prior, case.noise, case.problem.hazard
    _, rows, columns = (case.model.placement.cells - 1).T
    case.close()
    valley = Valley(rows * prior.grid.shape[-1] + columns)
    fields, expected = np.load(FOLDER / "fields.npy"), json.loads((FOLDER / "expected.json").read_text())
    for name in ("forward", "quantity"):
        if (difference := np.abs(getattr(valley, name)(fields) - expected[name]).max()) > 1e-4:
            sys.exit(f"{name}() differs from MODFLOW 6 by {difference:.2g} m")
    probe = prior.parameters(prior.draw(Streams.of(range(PROBE_SETS), "probe")))
    model = PythonModel(
        valley.forward, valley.quantity, len(rows), grid=prior.grid, vectorized=True, probe=probe
    )
    return build_problem(prior, model, noise, hazard)


def report(results):
    for index, truth in enumerate(REFERENCES):
        estimates = [result.hazards[index] for result in results]
        ratios = np.array([estimate.probability for estimate in estimates]) / truth
        covered = sum(estimate.interval[0] <= truth <= estimate.interval[1] for estimate in estimates)
        print(
            f"P = {truth:.3g}: mean / reference {ratios.mean():.3f} +- "
            f"{ratios.std() / math.sqrt(max(len(ratios) - 1, 1)):.3f}, from {ratios.min():.3g} to "
            f"{ratios.max():.3g}, error {math.sqrt(np.mean((ratios - 1) ** 2)):.3f}, own cov "
            f"{np.mean([estimate.cov or 0 for estimate in estimates]):.3f}, "
            f"covered {covered} of {len(ratios)}"
        )
    print(f"{sum(bool(result.warnings) for result in results)} with warnings")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--budget", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--move", help="in place of the program's choice")
    arguments = parser.parse_args()
    if not FOLDER.exists():
        sys.exit("skipped: ../shared is absent")
    threadpool_limits(1)
    problem, results = valley_problem(), []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.seeds):
        began = time.process_time()
        outcome, _ = solve(problem, Settings(budget=arguments.budget, move=arguments.move), seed)
        results.append(found := pool([outcome], problem.hazard))
        figures = (
            "{:.3g} ({:.3g} to {:.3g})".format(one.probability, *one.interval) for one in found.hazards
        )
        print(
            f"seed {seed}: {', '.join(figures)}; {found.evaluations.runs:,} runs, "
            f"{time.process_time() - began:.0f} s, {len(found.warnings)} warnings",
            flush=True,
        )
    report(results)


if __name__ == "__main__":
    main()
