"""Signals and faults in real jobs: each ends promptly, names its cause, and loses nothing."""

import os
import random
import signal
import time
from contextlib import suppress
from pathlib import Path

import pytest
import support
import toy
from toy import ranks_of

from postrisk_mpi.errors import InputError
from postrisk_mpi.store.reading import read_results, read_status

pytestmark = pytest.mark.mpi
SLOW = {"TOY_SECONDS": "0.1"}


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    case = toy.write(tmp_path_factory.mktemp("site"))
    toy.command("run", case, "--out", case.parent / "unbroken")
    return case


def start(case, out, *flags, ranks=2, env=None):
    return support.start(support.BIN / "postrisk", "run", case, "--out", out, *flags, ranks=ranks, env=env)


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.001)
    return found


def resumes(case, out):
    assert toy.command("run", case, "--out", out) == 0
    assert toy.numbers(out) == toy.numbers(case.parent / "unbroken")
    assert not list(out.rglob(".*"))


def test_a_live_job_is_seen_keeps_others_out_and_stops_on_a_signal_to_its_launcher(case, tmp_path, capsys):
    job = start(case, tmp_path, env=SLOW)
    wait_for((tmp_path / "checkpoints/repeat-0001.json").exists, job)
    toy.command("status", tmp_path)
    assert ": running (" in capsys.readouterr().out
    assert read_results(tmp_path).findings.summary.status == "running"
    with pytest.MonkeyPatch.context() as patch, pytest.raises(InputError, match="in use by a running job"):
        patch.setattr("postrisk_mpi.store.lock._EXIT_SECONDS", 0.1)
        toy.command("run", case, "--out", tmp_path)
    job.send_signal(signal.SIGUSR1)
    result = support.finish(job, 60)
    assert (result.returncode, result.stdout.count("Stopped by SIGUSR1")) == (75, 1), result.stderr
    assert [path.name for path in tmp_path.glob("checkpoints/*.h5")] == ["repeat-0001-latest.h5"]
    resumes(case, tmp_path)


def test_a_signal_during_start_up_is_not_lost(case, tmp_path):
    def listening():
        def catches(pid):
            mask = Path(f"/proc/{pid}/status").read_text().partition("SigCgt:")[2].split()[0]
            return int(mask, 16) >> (signal.SIGTERM - 1) & 1

        ranks = ranks_of(job)
        return ranks if len(ranks) == 2 and all(map(catches, ranks)) else None

    job = start(case, tmp_path / "out", env=SLOW)
    for pid in wait_for(listening, job):
        os.kill(pid, signal.SIGTERM)
    assert not (tmp_path / "out").exists()  # so it was still starting
    result = support.finish(job, 60)
    assert (result.returncode, result.stdout.count("Stopped by SIGTERM")) == (75, 1), result.stderr
    resumes(case, tmp_path / "out")


def test_a_rank_that_raises_ends_the_job_with_its_error(case, tmp_path):
    result = support.finish(start(case, tmp_path, env={"TOY_FAULT": "forward 20 1 raise"}), 60)
    assert result.returncode == 1
    assert result.stderr.count("ZeroDivisionError: the aquifer is dry") == 1
    assert "the aquifer is dry" in (tmp_path / "run.log").read_text()
    resumes(case, tmp_path)


def test_a_model_that_hangs_ends_the_job_at_its_time_limit(case, tmp_path):
    limits = ("--set", "model.time_limit=1", "--set", "model.max_failed=0")
    result = support.finish(start(case, tmp_path, *limits, env={"TOY_FAULT": "forward 20 1 hang"}), 60)
    assert (result.returncode, result.stderr.count("postrisk: ")) == (1, 1), result.stderr
    assert "time limit" in result.stderr
    assert toy.summary(tmp_path)["status"] == "failed"
    resumes(case, tmp_path)


def test_a_killed_rank_ends_the_job_and_status_knows(case, tmp_path, capsys):
    result = support.finish(start(case, tmp_path, env={"TOY_FAULT": "quantity 9 1 kill"}), 60)
    assert result.returncode not in (0, 75)
    assert "signal 9" in result.stdout + result.stderr
    toy.command("status", tmp_path)
    assert ": killed: its job (" in capsys.readouterr().out
    assert read_results(tmp_path).findings.summary.status == "killed"
    resumes(case, tmp_path)


def test_a_full_disk_ends_the_job_with_one_message_and_the_last_checkpoint(case, tmp_path):
    job = start(case, tmp_path, "--checkpoint-every", "0.001s", env={"TOY_FAULT": "forward 40 0 fill"})
    result = support.finish(job, 60)
    assert (result.returncode, result.stderr.count("the disk is full")) == (1, 1), result.stderr
    assert "Traceback" not in result.stderr
    resumes(case, tmp_path)
    assert "repeat 1 resumes from" in (tmp_path / "run.log").read_text()


def test_a_job_killed_again_and_again_ends_with_the_same_bits(case, tmp_path):
    """Once inside the writing of a checkpoint, once at a random moment."""
    delays = random.Random(1)
    for ranks, delay in ((2, 0), (3, delays.uniform(0.05, 0.3))):
        before = set(tmp_path.glob("checkpoints/.*h5*"))
        job = start(case, tmp_path, "--checkpoint-every", "0.001s", ranks=ranks, env={"TOY_SECONDS": "0.02"})
        wait_for((tmp_path / "checkpoints/repeat-0001-previous.h5").exists, job)
        wait_for(lambda before=before: set(tmp_path.glob("checkpoints/.*h5*")) - before, job)
        time.sleep(delay)
        for pid in ranks_of(job):
            with suppress(ProcessLookupError):  # the launcher ends the others once the first is dead
                os.kill(pid, signal.SIGKILL)
        assert support.finish(job, 60).returncode != 0
        assert read_status(tmp_path).summary.status == "killed"
    # As Open MPI leaves it when the kill comes while it opens the file.
    (tmp_path / "checkpoints/.repeat-0001-latest.h5.0.postrisk-partial.locktest.1").touch()
    resumes(case, tmp_path)


def test_bad_input_gets_one_message_from_one_rank(case, tmp_path):
    for flags, said in (
        (("--set", "prior.stdd=1"), "Did you mean 'std'"),
        (("--repeat", 2), "Did you mean --repeats"),
    ):
        result = support.finish(start(case, tmp_path / "out", *flags), 60)
        assert (result.returncode, result.stderr.count(said)) == (2, 1), result.stderr
        assert "Traceback" not in result.stderr
