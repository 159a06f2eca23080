"""Helpers that the tests share."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
BIN = Path(sys.executable).parent
CANNOT = "this environment cannot"


def shared(name):
    """A file of the shared material; skips the test where it is absent."""
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent")
    return SHARED / name


def cannot(what):
    """Skip a test for something that no installation would provide. Other skips fail in CI."""
    pytest.skip(f"{CANNOT} {what}")


def launcher(ranks):
    """The words that start `ranks` ranks with this environment's MPI; none for ranks=None."""
    if ranks is None:
        return []
    default = shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ['PATH']}")
    chosen = os.environ.get("POSTRISK_TEST_MPIEXEC")
    return [*(shlex.split(chosen) if chosen else [default]), "-n", str(ranks)]


def start(*words, ranks=None, env=None, cwd=None):
    """Start a command on real ranks, in a session of its own."""
    environment = {**os.environ, "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1", **(env or {})}
    return subprocess.Popen(
        [*launcher(ranks), *map(str, words)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
        cwd=cwd,
        start_new_session=True,
    )


def finish(process, timeout=240):
    """Wait for a started command; end it and fail if it takes too long."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"{process.args} took more than {timeout} s")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def postrisk(*words, ranks=None, env=None, cwd=None, timeout=240):
    """Run the installed command and return its CompletedProcess."""
    return finish(start(BIN / "postrisk", *words, ranks=ranks, env=env, cwd=cwd), timeout)
