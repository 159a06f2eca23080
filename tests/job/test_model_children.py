"""A Python model may start processes. They get no stop signal, and hold no handler and no lock."""

import os
import signal
import time
from pathlib import Path

import pytest
import support
import toy

from postrisk_mpi.store.lock import is_held

MODEL = """\
import multiprocessing, os, subprocess, time

calls, pool = 0, None
HOW, SIGNAL = os.environ.get("HOW"), int(os.environ.get("SIGNAL", 0))


def corner(field, signalled):
    if signalled:
        os.killpg(os.getpgid(os.getppid()), SIGNAL)
        time.sleep(0.2)
    return float(field[0, 0])


def forward(field):
    global calls, pool
    calls += 1
    signalled = SIGNAL and calls == 5
    if HOW in ("subprocess", "careless"):
        script = f"kill -{SIGNAL} -- -{os.getpgrp()}; sleep 0.2; " * signalled
        script += f"echo {float(field[0, 0])!r}"
        done = subprocess.run(["bash", "-c", script], stdout=subprocess.PIPE, check=HOW == "subprocess")
        value = float(done.stdout or 0.0)
    elif HOW == "new pool":
        with multiprocessing.get_context("fork").Pool(2) as workers:
            value = workers.apply(corner, (field, False))
    elif HOW == "kept pool":
        pool = pool or multiprocessing.get_context("fork").Pool(2)
        if signalled and SIGNAL == 9:
            print(*(child.pid for child in multiprocessing.active_children()), flush=True)
            os.kill(os.getpid(), 9)
        value = pool.apply(corner, (field, signalled))
    elif HOW == "own session":
        subprocess.run(["true"], preexec_fn=os.setsid, check=True)
        value = field[0, 0]
    else:
        value = field[0, 0]
    return [value, field[2, 3]]


def quantity(field):
    return field.mean()
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    case = toy.write(tmp_path_factory.mktemp("site"))
    case.with_name("model.py").write_text(MODEL)
    toy.command("run", case, "--out", case.parent / "unbroken", "--quiet")
    return case


def run(case, out, how, number=0):
    return support.postrisk(
        "run", case, "--out", out, "--quiet", env={"HOW": how, "SIGNAL": str(int(number))}, timeout=60
    )


@pytest.mark.parametrize(
    ("how", "number"),
    [
        ("subprocess", signal.SIGUSR1),
        ("subprocess", signal.SIGTERM),
        ("careless", signal.SIGINT),
        ("kept pool", signal.SIGUSR2),
        ("kept pool", signal.SIGTERM),
    ],
)
def test_a_signal_to_the_process_group_stops_the_job_and_changes_no_result(case, tmp_path, how, number):
    result = run(case, tmp_path, how, number)
    assert (result.returncode, result.stderr) == (75, "")
    toy.command("run", case, "--out", tmp_path)
    assert "resumes from" in (tmp_path / "run.log").read_text()
    assert toy.numbers(tmp_path) == toy.numbers(case.parent / "unbroken")


@pytest.mark.parametrize("how", ["new pool", "own session"])
def test_children_can_be_ended_and_can_start_a_session(case, tmp_path, how):
    result = run(case, tmp_path, how)
    assert (result.returncode, result.stderr) == (0, "")
    assert toy.numbers(tmp_path) == toy.numbers(case.parent / "unbroken")


def test_the_workers_of_a_killed_job_end_and_hold_no_lock(case, tmp_path):
    result = run(case, tmp_path, "kept pool", signal.SIGKILL)
    workers = [Path(f"/proc/{pid}/cmdline") for pid in result.stdout.split()]
    assert (result.returncode, len(workers)) == (-9, 2)
    assert not is_held(tmp_path / "postrisk.lock")
    deadline = time.monotonic() + 20
    while any(os.path.exists(worker.with_name("exe")) for worker in workers):
        assert time.monotonic() < deadline
        time.sleep(0.01)
