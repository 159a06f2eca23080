"""Whether a measurement at the report's best place teaches more than one at a median place, on `valley`.

    python benchmarks/data_worth.py conductivity|head [--truths 10]

One run gives the gain of every cell. A second, with another seed, gives synthetic truths in which the rarest
hazard happens. Each truth is measured, with noise, at the best cell and at the cell of median gain, and the
whole case is run again on the real executables with that one more measurement.

The expected gain for a rare hazard is, all but exactly, the mean over such truths of the logarithm of the
factor by which its probability rises. So that factor is compared with the one that the report predicts.
"""

import argparse
import math
import shutil
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

import postrisk_mpi
from postrisk_mpi.case.load import load_case
from postrisk_mpi.job.heads import compute_heads
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.report import places, worth
from postrisk_mpi.report.study import Study

VALLEY = Path(__file__).resolve().parents[2] / "shared/cases/valley"


def read_run(folder, seed):
    postrisk_mpi.run(VALLEY / "case.toml", folder, seed=seed)
    return Study.read(folder, None)


def true_values(study, kind, count):
    """Of every cell, for truths that are evenly spaced among the run's hazard particles."""
    hazard = study.run.hazard
    truths = hazard.parameters(np.arange(count) * len(hazard.quantity) // count)
    if kind == "conductivity":
        return truths
    with closing(load_case(VALLEY / "case.toml")) as case:
        return case.model.heads(truths).values


def run_with(folder, kind, place, value, error, seed):
    """The summary of the case with one more measurement, on a third of the usual gradients."""
    shutil.copytree(VALLEY, folder, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    overrides, row = {"sampler.twin_budget": 50_000}, f"{place[0]},{place[1]},{value},{error}\n"
    if kind == "conductivity":
        (folder / "new.csv").write_text("x,y,value,std\n" + row)
        overrides["prior.measurements"] = "new.csv"
    else:
        (folder / "heads.csv").write_text((VALLEY / "heads.csv").read_text() + "new," + row)
    return postrisk_mpi.run(folder / "case.toml", folder / "run", seed=seed, overrides=overrides)


def study_places(folder, kind, count):
    read_run(folder / "advice", 1)
    compute_heads(folder / "advice", 100, None, None, Team.alone())
    advice, other = Study.read(folder / "advice", None), read_run(folder / "truths", 2)
    before = (advice.sampled_probability + other.sampled_probability) / 2
    found, values = worth.worth_maps(advice)[kind == "head"], true_values(other, kind, count)
    error = advice.heads.error if kind == "head" else worth.ERROR_SHARE * advice.setting.prior_std[0]
    order, noise = np.argsort(found.worth.gain, kind="stable"), np.random.default_rng(1)
    print(f"Before the measurement: {before:.3g}. Its error: {error:.3g}.")
    logarithms = {}
    for name, cell in (("best", order[-1]), ("median", order[len(order) // 2])):
        place = [axis[cell] for axis in found.grid.to_map(*found.grid.face_centres())]
        print(f"The {name} cell, {places.cell_name(found.grid, cell)}", flush=True)
        logarithms[name] = []
        for truth, value in enumerate(values[:, cell] + error * noise.normal(size=count)):
            summary = run_with(folder / f"{name}-{truth}", kind, place, value, error, 3 + truth)
            after = summary.hazards[-1].probability
            logarithms[name].append(math.log(after / before))
            print(
                f"  {value:.2f}: {after:.3g}",
                *(f"\n    {text[:90]}" for text in summary.warnings),
                flush=True,
            )
        print(
            f"  ln factor {mean_and_error(logarithms[name])}; predicted "
            f"{math.log(found.worth.factor[cell]):.2f}, a gain of {found.worth.gain[cell]:.1%}"
        )
    differences = np.subtract(logarithms["best"], logarithms["median"])
    print(f"Best minus median: {mean_and_error(differences)}, positive in {sum(differences > 0)} of {count}")


def mean_and_error(values):
    return f"{np.mean(values):.2f} ± {np.std(values, ddof=1) / math.sqrt(len(values)):.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=("conductivity", "head"))
    parser.add_argument("--truths", type=int, default=10)
    arguments = parser.parse_args()
    if not VALLEY.exists():
        sys.exit("skipped: ../shared is absent")
    with tempfile.TemporaryDirectory() as folder:
        study_places(Path(folder), arguments.kind, arguments.truths)


if __name__ == "__main__":
    main()
