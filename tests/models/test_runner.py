import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import support

from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.models import runner
from postrisk_mpi.models.executables import find_executable
from postrisk_mpi.models.kept import KEPT
from postrisk_mpi.models.scratch import RunFailed, Scratch


@pytest.fixture(autouse=True)
def fresh_supervisor():
    runner.shut_down()
    yield
    runner.shut_down()


def sh(script, folder, time_limit=30, **options):
    return runner.run(["sh", "-c", script], folder, time_limit, **options)


def alive(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def soon(condition):
    deadline = time.monotonic() + 20
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def pids(path, count):
    assert soon(lambda: path.exists() and len(path.read_text().split()) == count)
    return [int(word) for word in path.read_text().split()]


def test_what_a_program_inherits(tmp_path, monkeypatch):
    for name in ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "PMIX_RANK", "SLURM_STEP_NUM_TASKS", "LICENCE_SERVER"):
        monkeypatch.setenv(name, "1")
    probe = (
        "import json, os, resource, sys; print(json.dumps([sys.argv[1:], sys.stdin.read(), os.getcwd(), "
        "os.getsid(0) == os.getpid(), resource.getrlimit(resource.RLIMIT_CORE), list(os.environ)]))"
    )
    output = runner.run([sys.executable, "-c", probe, "a b", "$HOME;"], tmp_path, 30).output
    *facts, variables = json.loads(output)
    assert facts == [["a b", "$HOME;"], "", str(tmp_path), True, [0, 0]]
    assert "LICENCE_SERVER" in variables
    assert not [name for name in variables if name.startswith(("PMI", "OMPI", "SLURM_STEP"))]


@pytest.mark.parametrize(
    ("script", "cause"),
    [("exit 3", "exit status 3"), ("kill -SEGV $$", "killed by SIGSEGV"), ("sleep 60", "time limit")],
)
def test_failures_name_their_cause(tmp_path, script, cause):
    with pytest.raises(RunFailed) as caught:
        sh(f"echo last words >&2; {script}", tmp_path, 1 if cause == "time limit" else 30)
    assert caught.value.cause == cause
    assert "last words" in caught.value.detail
    assert sh("echo next", tmp_path).output == "next\n"


def test_a_program_that_cannot_start_ends_the_job(tmp_path):
    with pytest.raises(RunError, match=r"Cannot start \./absent: No such file"):
        runner.run(["./absent"], tmp_path, 30)


FAMILY = "sleep 60 & echo $! >> pids; setsid sleep 60 & echo $! >> pids; echo $$ >> pids"


@pytest.mark.parametrize("ending", ["exit", "time limit", "until"])
def test_a_script_leaves_nothing_running(tmp_path, ending):
    with contextlib.suppress(RunFailed):
        script = FAMILY if ending == "exit" else f"{FAMILY}; wait"
        until = (lambda: bool(pids(tmp_path / "pids", 3))) if ending == "until" else None
        sh(script, tmp_path, 1 if ending == "time limit" else 30, until=until)
    assert not any(map(alive, pids(tmp_path / "pids", 3)))


def start_rank(script, folder):
    code = (
        "import pathlib, sys; from postrisk_mpi.models import runner, scratch; folder = pathlib.Path.cwd(); "
        "mine = scratch.Scratch(folder / 'scratch'); mine.folder; runner.run(sys.argv[1:], folder, 60)"
    )
    return support.start(sys.executable, "-c", code, "sh", "-c", script, cwd=folder)


def test_nothing_outlives_a_killed_rank_and_its_scratch_is_swept(tmp_path):
    rank = start_rank(f"{FAMILY}; wait", tmp_path)
    family = pids(tmp_path / "pids", 3)
    neighbour = Scratch(tmp_path / "scratch")
    assert len(list(neighbour.folder.parent.iterdir())) == 2
    rank.kill()
    support.finish(rank)
    assert soon(lambda: not any(map(alive, family)))
    successor = Scratch(tmp_path / "scratch")
    assert {successor.folder, neighbour.folder} == set(neighbour.folder.parent.iterdir())
    successor.close()
    neighbour.close()
    assert not list(neighbour.root.iterdir())


def test_nothing_outlives_a_rank_that_is_killed_with_its_supervisor(tmp_path):
    rank = start_rank("sleep 60 & sleep 0.3; echo $PPID $$ $! > pids; wait", tmp_path)
    supervisor, *family = pids(tmp_path / "pids", 3)
    rank.send_signal(signal.SIGSTOP)
    os.kill(supervisor, signal.SIGKILL)
    rank.kill()
    support.finish(rank)
    assert soon(lambda: not any(map(alive, family)))


@pytest.mark.parametrize(
    ("number", "shielded", "starts"),
    [(signal.SIGUSR1, False, 1), (signal.SIGTERM, True, 1), (signal.SIGTERM, False, 2)],
)
def test_a_signal_to_every_process_is_not_a_failure(tmp_path, number, shielded, starts):
    def like_slurm():
        for pid in pids(tmp_path / "pids", 2):
            os.kill(pid, number)
        (tmp_path / "sent").touch()

    script = "echo >> starts; echo $PPID $$ > pids; until [ -e sent ]; do sleep 0.02; done; echo 7"
    sender = threading.Thread(target=like_slurm)
    sender.start()
    runs = Scratch(tmp_path).each(
        np.zeros((1, 1)), (), lambda _: float(sh(script, tmp_path, shielded=shielded).output)
    )
    sender.join()
    assert (runs.values.tolist(), runs.causes) == ([7], ())
    assert (tmp_path / "starts").read_text() == "\n" * starts


def test_a_script_can_still_end_its_own_children(tmp_path):
    assert sh("sleep 60 & kill $!; wait; echo done", tmp_path, 20).output.endswith("done\n")


def test_failed_runs_are_nan_and_the_first_are_kept(tmp_path):
    scratch = Scratch(tmp_path / "scratch", tmp_path / "failed")

    def run(row):
        return float(sh(f"echo {row[0]} | tee input; exit {int(row[0]) % 2}", scratch.folder).output)

    runs = scratch.each(np.arange(16.0)[:, None], (), run)
    np.testing.assert_array_equal(runs.values, np.where(np.arange(16) % 2, np.nan, np.arange(16)))
    assert runs.causes == ("exit status 1",) * 8
    assert len(list((tmp_path / "failed").iterdir())) == KEPT
    second = tmp_path / "failed" / "2"
    assert (second / "input").read_text() == "3.0\n"
    assert np.load(second / "parameters.npy").tolist() == [[3.0]]
    assert (second / "cause.txt").read_text().startswith("exit status 1")


@pytest.mark.parametrize(
    "work",
    [
        "runner.run(['sh', '-c', 'cat /dev/zero > big 2> /dev/null; true'], mine.folder, 30)",
        "(mine.folder / 'big').write_bytes(bytes(1 << 20))",
    ],
)
def test_a_full_disk_ends_the_job(tmp_path, work):
    small_disk = [
        "unshare",
        "-rm",
        "sh",
        "-c",
        'mount -t tmpfs -o size=256k none "$0" && exec "$@"',
        tmp_path,
    ]
    if not shutil.which("unshare") or subprocess.run([*small_disk, "true"], capture_output=True).returncode:
        support.cannot("mount a disk")
    code = (
        "import pathlib, sys, numpy; from postrisk_mpi.models import runner, scratch; "
        "mine = scratch.Scratch(pathlib.Path(sys.argv[1])); "
        f"mine.each(numpy.zeros((1, 1)), (), lambda _: {work})"
    )
    result = support.finish(support.start(*small_disk, sys.executable, "-c", code, tmp_path))
    assert f"HostFault: No space left on the scratch disk, in {tmp_path}" in result.stderr


def test_on_a_shared_disk_each_host_keeps_to_a_folder_of_its_own(tmp_path, monkeypatch):
    ranks = []
    for host in ("alpha", "beta", "beta"):
        monkeypatch.setattr("socket.gethostname", lambda host=host: host)
        ranks.append(Scratch(tmp_path))
        assert host in ranks[-1].folder.parent.name
    assert [len(list(rank.folder.parent.iterdir())) for rank in ranks] == [1, 2, 2]


def test_a_link_in_place_of_that_folder_is_not_followed(tmp_path):
    first = Scratch(tmp_path / "scratch")
    usual = first.folder.parent
    first.close()
    usual.symlink_to(tmp_path)
    assert Scratch(tmp_path / "scratch").folder.parent == tmp_path / "scratch"


def test_an_unusable_scratch_folder_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot make a scratch folder"):
        _ = Scratch(tmp_path / "file").folder


def test_search_order(tmp_path, monkeypatch):
    flopy = tmp_path / ".local/share/flopy"
    places = [tmp_path / "case", tmp_path / "variable", tmp_path / "path", flopy / "bin", tmp_path / "noted"]
    for place in places:
        place.mkdir(parents=True)
        (place / "mfnwt").touch(0o755)
    (flopy / "get_modflow.json").write_text(json.dumps([{"bindir": str(places[4])}]))
    for name, value in {"HOME": tmp_path, "POSTRISK_BIN": places[1], "PATH": places[2]}.items():
        monkeypatch.setenv(name, str(value))
    for place in places:
        assert find_executable(["mf2005", "mfnwt"], places[0]) == place / "mfnwt"
        (place / "mfnwt").unlink()
    with pytest.raises(InputError, match="get-modflow"):
        find_executable(["mfnwt"])
    (places[1] / "mfnwt").touch(0o644)
    with pytest.raises(InputError, match="chmod"):
        find_executable(["mfnwt"])
