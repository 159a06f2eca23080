"""Check that this tree gives the same bits as an earlier revision, and resumes that revision's checkpoints.

    python benchmarks/same_results.py REVISION [CASE ...] [--ranks 1 3] [--keep FOLDER]

Each case is a small run of one way of sampling. The earlier code runs it to the end, and also stops it at
several points within its levels. This tree then runs it from the start and from each of those checkpoints.
Compared are the summary, the record of every step but for its times, and the posterior and hazard particles.
With --keep, the earlier code's runs stay in FOLDER and are not made again.
"""

import argparse
import hashlib
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

ROOT = Path(__file__).resolve().parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from support import launcher  # noqa: E402
from ways import CASES, arguments, within  # noqa: E402

STOPS = (0.15, 0.5, 0.8, 0.97)  # shares of a run's batches of moves and of model runs


def run(name, folder, stop_at=None):
    """Run a case in this process, and stop it at the given batch of steps. Returns the batches so far."""
    import toy

    from postrisk_mpi.parallel.streams import Streams
    from postrisk_mpi.smc.execution.metropolis import Metropolis

    batches = 0

    def counting(owner, method):
        original = getattr(owner, method)

        def counted(*given):
            nonlocal batches
            batches += 1
            if batches == stop_at:
                os.kill(os.getpid(), signal.SIGUSR1)
            return original(*given)

        return patch.object(owner, method, counted)

    with counting(Streams, "at"), counting(Metropolis, "evaluate"):
        toy.command(*arguments(name), "--out", folder, "--quiet")
    return batches


def record(names, folder):
    for name in names:
        batches = run(name, folder / name / "whole")
        for share in STOPS:
            run(name, folder / name / f"stopped-{share}", max(int(share * batches), 1))


def resume(names, folder):
    for name in names:
        for start in ("whole", *(f"stopped-{share}" for share in STOPS)):
            run(name, folder / name / start)


def launch(tree, ranks, job, names, folder):
    paths = os.pathsep.join([str(tree), str(ROOT / "tests")])
    environment = {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1", "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
    command = [*launcher(ranks), sys.executable, "-m", "mpi4py", __file__, "--job", job, str(folder), *names]
    subprocess.run(command, env=os.environ | environment, cwd=tree, check=True, stdout=subprocess.DEVNULL)


def findings(folder):
    """The outcome and the summary, without times, and without the wording of warnings."""
    from postrisk_mpi.store.warning_codes import restored

    outcome = json.loads((folder / "checkpoints/repeat-0001.json").read_text())["content"]["outcome"]
    outcome.pop("rank_seconds", None)
    for step in outcome["history"]:
        del step["seconds"]
        step.pop("busiest", None)
    summary = json.loads((folder / "summary.json").read_text())
    assert summary.pop("status") == "complete", folder
    del summary["version"]
    for part in (outcome, summary):
        part["warnings"] = [warning.code for warning in restored(part)]
    for hazard in summary["hazards"]:
        hazard["caveat"] = bool(hazard.get("caveat"))
    return [outcome, summary]


def digest(folder, earlier):
    """Of a run's particles, and of those of its findings that the `earlier` run has names for."""
    import h5py

    found = hashlib.sha256(json.dumps(within(findings(folder), findings(earlier)), sort_keys=True).encode())
    for kind in ("posterior", "hazard"):
        for path in folder.glob(f"checkpoints/*-{kind}.h5"):
            with h5py.File(path) as file:
                for column in ("states", "predictions", "log_likelihood", "quantity"):
                    found.update(file["rows"][column][...].tobytes())
    return found.hexdigest()[:12]


def within_a_level(folder):
    import h5py

    for path in folder.glob("checkpoints/*-latest.h5"):
        with h5py.File(path) as file:
            header = json.loads(file["header"][()].tobytes())
            sampler = header["content"]["sampler"]
            underway = sampler["guided"]["work"] if "guided" in sampler else sampler["progress"]["underway"]
            return bool(underway and file["rows/ticks"][...].any())
    return False


def check_out(revision, tree):
    tree.mkdir(parents=True)
    archive = subprocess.run(["git", "archive", revision], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "-x", "-C", tree], input=archive.stdout, check=True)


def compare(revision, names, all_ranks, kept, scratch):
    tree, old = kept / "tree", kept / "runs"
    if not tree.exists():
        check_out(revision, tree)
    if missing := [name for name in names if not (old / name).exists()]:
        launch(tree, 1, "record", missing, old)
    different = 0
    for ranks in all_ranks:
        new = scratch / f"{ranks}-ranks"
        for name in names:
            shutil.copytree(old / name, new / name, ignore=shutil.ignore_patterns("whole"))
        launch(ROOT, ranks, "resume", names, new)
        for name in names:
            whole = old / name / "whole"
            expected, runs = digest(whole, whole), sorted((new / name).iterdir())
            wrong = [folder.name for folder in runs if digest(folder, whole) != expected]
            midway = sum(map(within_a_level, (old / name).iterdir()))
            verdict = f"DIFFERENT: {', '.join(wrong)}" if wrong else "same"
            print(f"{name:26} {ranks} ranks  {expected}  {midway} checkpoints within a level  {verdict}")
            different += len(wrong)
    print(f"{different} of {len(all_ranks) * len(names) * (1 + len(STOPS))} runs differ")
    return different


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("revision")
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 3])
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = given.keep.resolve() if given.keep else Path(scratch)
        sys.exit(bool(compare(given.revision, given.cases, given.ranks, kept, Path(scratch))))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        {"record": record, "resume": resume}[sys.argv[2]](sys.argv[4:], Path(sys.argv[3]))
    else:
        main()
