"""The error of one run on a linear PEST project of 1,000 unknowns, whose exact probability is 1e-6.

    python benchmarks/pest_linear.py [--jacobian right|none] [--wrong 0.3] [--seeds 20] [--budget 3000]

pyEMU writes the project, with a full prior covariance, tied and fixed parameters, and 12 data. The model
really runs, as a command. `--wrong` makes each slope of the Jacobian wrong by about this share.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from guided import report, run_seeds
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from pest_projects import linear_project

from postrisk_mpi.case.load import load_case

PROBABILITY = 1e-6


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jacobian", choices=["right", "none"], default="right")
    parser.add_argument("--wrong", type=float, default=0.0)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1)
    parser.add_argument("--budget", type=int, default=3000)
    arguments = parser.parse_args()
    threadpool_limits(1)
    with tempfile.TemporaryDirectory() as folder:
        project = linear_project(Path(folder, "site"), 1000, 12, seed=7, version=2)
        if arguments.jacobian == "right":
            project.write_jacobian(error=arguments.wrong)
        case = load_case(project.case(PROBABILITY), [f"sampler.budget={arguments.budget}"])
        seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
        report(run_seeds(case.problem, case.settings, seeds), [(PROBABILITY, 0.0)])
        case.close()


if __name__ == "__main__":
    main()
