import json
import os
import signal
import subprocess
import sys
import threading
import time

import pytest

from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.store import lock
from postrisk_mpi.store.lock import Lock, check_token, is_held


@pytest.fixture
def path(tmp_path, monkeypatch):
    for name, seconds in (("_EXIT_SECONDS", 0.1), ("HEARTBEAT", 0.04), ("SILENCE", 1.0)):
        monkeypatch.setattr(lock, name, seconds)
    return tmp_path / "postrisk.lock"


def from_another_node(path):
    holder = {"host": "node17", "process": 1, "ranks": 64, "queue_job": "4711", "token": "theirs"}
    path.write_text(json.dumps(holder))


def test_a_live_job_keeps_others_out_and_a_killed_one_does_not(path):
    code = "import sys; from postrisk_mpi.store.lock import *; Lock(Path(sys.argv[1]), 3); print(); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", code, path], **pipes) as job:
        job.stdout.readline()
        assert is_held(path)
        with pytest.raises(InputError, match=f"in use by a running job .*process {job.pid}"):
            Lock(path, 1)
        job.kill()
    assert path.exists()
    assert not is_held(path)
    Lock(path, 1).release()
    assert not path.exists()


def test_a_killed_job_that_has_not_let_go_yet_is_dead_and_is_waited_for(path, monkeypatch):
    """A copy forked in C keeps the system's lock, as the kernel does while it frees a large rank's memory."""
    monkeypatch.setattr(lock, "SILENCE", 30.0)
    code = (
        "import sys; from postrisk_mpi.store.lock import *; Lock(Path(sys.argv[1]), 3); "
        "import ctypes; ctypes.CDLL(None).fork() and print(); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", code, path], **pipes) as job:
        job.stdout.readline()
        assert is_held(path)
        os.kill(job.pid, signal.SIGKILL)
        assert not is_held(path)
        threading.Timer(3 * lock._EXIT_SECONDS, job.stdin.close).start()
        Lock(path, 1).release()


def test_a_job_on_another_node_is_known_by_its_heartbeat(path):
    """As on file systems whose locks hold on one node only."""
    from_another_node(path)
    dead = threading.Event()

    def beat():
        while not dead.wait(0.02):
            os.utime(path)

    threading.Thread(target=beat, daemon=True).start()
    try:
        assert is_held(path)
        with pytest.raises(InputError, match="job 4711, process 1 on node17, 64 ranks"):
            Lock(path, 1)
    finally:
        dead.set()
    time.sleep(0.1)
    Lock(path, 1).release()


def test_a_job_long_dead_on_another_node_causes_no_wait(path, monkeypatch):
    from_another_node(path)
    os.utime(path, (0, time.time() - 3600))
    monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("it waited"))
    assert not is_held(path)
    Lock(path, 1).release()


def test_the_holder_beats_and_notices_being_taken_over(path):
    held = Lock(path, 1)
    check_token(path, held.token)
    assert lock._beats(path)
    from_another_node(path)
    with pytest.raises(RunError, match="has taken it over"):
        check_token(path, held.token)
    held.release()
    assert "theirs" in path.read_text()


def test_a_forked_child_does_not_keep_the_lock(path):
    code = (
        "import sys; from postrisk_mpi.store.lock import *; Lock(Path(sys.argv[1]), 3); "
        "os.fork() or print(); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-u", "-c", code, path], **pipes) as job:
        job.stdout.readline()
        job.kill()
        job.wait()
        assert not is_held(path)
