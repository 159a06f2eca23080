"""Run an executable. All models that need one use this.

A program gets an argument list and no shell, /dev/null as input, an absolute time limit, no core dumps, a
session of its own and an environment without the MPI launcher's variables. Nothing that it starts outlives
the run, or the rank: `supervisor` kills what is left.

A request to stop the job must not turn into a failed run. Launchers signal a rank's process group, which the
new session avoids, but Slurm signals every process of a step. So programs inherit SIGUSR1 and SIGUSR2 as
ignored, and `shielded` ones SIGTERM too. Other programs keep SIGTERM, since scripts use it on their own
children; if it came while one ran, the run is `Interrupted`, and `Scratch` repeats it.
"""

import atexit
import contextlib
import functools
import math
import os
import re
import select
import signal
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from postrisk_mpi.errors import TIME_LIMIT, HostFault
from postrisk_mpi.models import supervisor
from postrisk_mpi.models.failures import NO_SPACE, Interrupted, RunFailed, TimedOut, disk_full, require_space
from postrisk_mpi.parallel import forks
from postrisk_mpi.parallel.hosts import host_name

OUTPUT = "postrisk.out"  # the file in the model's folder that takes standard output and error
TAIL = 1 << 16  # bytes of it that are returned
_LAUNCHER = (
    *("OMPI_", "ORTE_", "PRTE_", "PMI_", "PMIX_", "PALS_", "HYDRA_", "HYDI_", "I_MPI_HYDRA_", "MPI_LOCAL"),
    *("SLURM_STEP", "SLURM_PMI", "SLURM_SRUN_", "SLURM_PROCID", "SLURM_LOCALID", "SLURM_GTIDS", "SLURM_MPI_"),
)
_MISSING_LIBRARY = re.compile(
    r"^.*(error while loading shared libraries|version `.*' not found).*$", re.MULTILINE
)
_BY_STOP_SIGNAL = {status for number in supervisor.STOP_SIGNALS for status in (-number, 128 + number)}

started: Counter[str] = Counter()  # how often this process has started each program, by its name


@dataclass(frozen=True)
class Finished:
    status: int | None  # None if `until` ended the run
    output: str  # the end of what the program printed; all of it is in the file OUTPUT


def run(
    argv: Sequence[str | Path],
    folder: Path,
    time_limit: float,
    *,
    shielded: bool = False,
    until: Callable[[], bool] | None = None,
) -> Finished:
    """Run a program in `folder`. Raises RunFailed unless it ends with status 0 within `time_limit` seconds.

    `until` is asked every few milliseconds whether the program has done enough and may be killed.
    """
    process = _supervisor()
    assert process.stdin and process.stdout
    requests, replies = process.stdin.fileno(), process.stdout.fileno()
    started[os.path.basename(argv[0])] += 1
    try:
        words = [os.fspath(word) for word in argv]
        supervisor.send(requests, (words, os.path.abspath(folder), OUTPUT, shielded))
        if reason := _wait(replies, time_limit, until):
            supervisor.send(requests, None)
        problem, status, signalled = supervisor.receive(replies)
    except BaseException as error:
        shut_down()
        if isinstance(error, EOFError | BrokenPipeError):
            raise HostFault(
                f"The process that supervises {argv[0]} on the host {host_name()} was killed. "
                "Is memory short?"
            ) from None
        raise
    if problem in NO_SPACE:
        raise disk_full(folder)
    if problem:
        raise _cannot_start(argv[0], problem)
    require_space(folder)
    output = tail(f"{folder}/{OUTPUT}")
    if status in _BY_STOP_SIGNAL or (signalled and not shielded):
        raise Interrupted("ended by a stop signal", output)
    if reason == "late" and status is None:
        raise TimedOut(TIME_LIMIT, f"{argv[0]} was stopped after {time_limit:g} s.\n{output}")
    if status:
        if any(os.strerror(number) in output for number in NO_SPACE):
            raise disk_full(folder)
        if missing := _MISSING_LIBRARY.search(output):
            raise HostFault(
                f"The host {host_name()} lacks a library that the model needs: {missing[0].strip()}"
            )
        raise RunFailed(f"exit status {status}" if status > 0 else f"killed by {_name(-status)}", output)
    return Finished(status, output)


def _cannot_start(program: str | Path, number: int) -> HostFault:
    remedy = "It must be executable and built for this machine, or a script that begins with a #! line."
    with contextlib.suppress(OSError, AttributeError):
        if os.statvfs(program).f_flag & os.ST_NOEXEC:
            remedy = (
                "Its disk is mounted noexec. If that is the scratch disk, set model.scratch or "
                "POSTRISK_SCRATCH to a folder on another."
            )
    return HostFault(f"Cannot start {program}: {os.strerror(number)}, on the host {host_name()}. {remedy}")


@atexit.register
def shut_down() -> None:
    """End the supervisor and whatever it runs. The next run starts another, with a fresh environment."""
    if _supervisor.cache_info().currsize:
        with contextlib.suppress(BrokenPipeError), _supervisor() as process:
            _supervisor.cache_clear()
            assert process.stdin
            forks.forget(process.stdin.fileno())


@functools.cache
def _supervisor() -> "subprocess.Popen[bytes]":
    """Return this rank's supervisor, which is started on first use."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, supervisor.STOP_SIGNALS)  # inherited, for a safe start
    try:
        process = subprocess.Popen(
            [sys.executable, "-I", "-S", supervisor.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={name: value for name, value in os.environ.items() if not name.startswith(_LAUNCHER)},
            start_new_session=True,
        )
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    assert process.stdin and process.stdout
    try:
        supervisor.receive(process.stdout.fileno())  # its start must not count against a model's time limit
    except EOFError:
        raise HostFault(
            f"On the host {host_name()}, {sys.executable} could not run {supervisor.__file__}, which starts "
            "the models."
        ) from None
    forks.keep_private(process.stdin.fileno())
    return process


def _wait(replies: int, time_limit: float, until: Callable[[], bool] | None) -> str | None:
    """Wait for the reply, or return why the program is to be stopped: "late" or "enough"."""
    poller = select.poll()
    poller.register(replies, select.POLLIN)
    start = time.monotonic()
    elapsed = 0.0
    while elapsed < time_limit:
        interval = min(0.005 + elapsed / 20, 1.0) if until else 3600.0
        if poller.poll(math.ceil(1000 * min(interval, time_limit - elapsed))):
            return None
        if until and until():
            return "enough"
        elapsed = time.monotonic() - start
    return "late"


def tail(path: str | Path) -> str:
    """Return the end of a text file, or nothing if it is missing."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return ""
    try:
        size = os.lseek(descriptor, 0, os.SEEK_END)
        return os.pread(descriptor, min(size, TAIL), max(0, size - TAIL)).decode(errors="replace")
    finally:
        os.close(descriptor)


def _name(number: int) -> str:
    return signal.Signals(number).name if number in set(signal.Signals) else f"signal {number}"
