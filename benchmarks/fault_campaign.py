"""Inject random faults into runs on changing ranks and hosts, and compare each with an undisturbed run.

    python benchmarks/fault_campaign.py [--faults 300] [--first-seed 1]

Plain and guided runs take turns. tests/campaign.py lists the faults. Only those that a job really met are
counted, and a sick host or a lasting error counts once a job. After every job, all checkpoints must be
readable and none of a repeat's progress may be lost.
POSTRISK_TEST_MPIEXEC names another launcher.
"""

import argparse
import itertools
import sys
import tempfile
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
import campaign
import faults


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=1)
    arguments, injected, verdicts, all_jobs = parser.parse_args(), Counter(), Counter(), 0
    with tempfile.TemporaryDirectory() as folder:
        cases = [campaign.write_guided_case(Path(folder, "guided")), faults.write_case(Path(folder, "plain"))]
        expected = {case: campaign.undisturbed(case) for case in cases}
        for seed in itertools.count(arguments.first_seed):
            case = cases[seed % 2]
            try:
                numbers, kinds, jobs = campaign.disturbed_run(case, seed)
                verdict = "identical" if numbers == expected[case] else "DIFFERENT"
                injected, all_jobs = injected + kinds, all_jobs + jobs
                told = f"{verdict} after {jobs} jobs and {kinds.total()} faults"
                print(f"seed {seed}, {case.parent.name}: {told}", flush=True)
            except AssertionError as error:
                verdict = "FAILED"
                print(f"FAILED: {error}", flush=True)
            verdicts[verdict] += 1
            if injected.total() >= arguments.faults or verdicts["FAILED"] >= 5:
                break
    print(f"{injected.total()} faults in {all_jobs} jobs: {dict(injected.most_common())}")
    print(f"runs: {dict(verdicts)}")
    sys.exit(set(verdicts) != {"identical"})


if __name__ == "__main__":
    main()
