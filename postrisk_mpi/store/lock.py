"""Lock a run folder for one job, in such a way that a killed job's lock does not block the next.

Three things work together, because no one of them can be trusted on every cluster file system:
- The system's lock on the lock file. It vanishes with its process, but may hold on one node only.
- A heartbeat: the holder touches the file every few seconds, which a job on another node can watch.
- A token in the file, which the holder checks before it replaces anything. A job that was frozen for so
  long that it was taken for dead finds another's token, and ends.
"""

import contextlib
import errno
import fcntl
import json
import os
import signal
import threading
import time
import uuid
from dataclasses import dataclass
from pathlib import Path

from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.parallel import forks
from postrisk_mpi.parallel.hosts import host_name
from postrisk_mpi.store import retries

HEARTBEAT = 2.0  # seconds
SILENCE = 20.0  # seconds without a heartbeat after which a job on another node counts as dead
_LONG_DEAD = 600.0  # more than the clocks of two nodes, or their cached file times, can differ
_EXIT_SECONDS = 3.0  # that the ranks of a killed job may take to exit


@dataclass(frozen=True)
class Holder:
    """The job that took a lock."""

    host: str
    process: int
    ranks: int
    queue_job: str | None
    token: str

    def __str__(self) -> str:
        queued = f"job {self.queue_job}, " if self.queue_job else ""
        return f"{queued}process {self.process} on {self.host}, {self.ranks} rank{'s' * (self.ranks != 1)}"


def _holder(content: bytes) -> Holder | None:
    try:
        return Holder(**json.loads(content))
    except (ValueError, TypeError):
        return None


def read_holder(path: Path) -> Holder | None:
    """Return who took the lock and did not give it back, alive or not."""
    try:
        return _holder(retries.read_bytes(path))
    except (OSError, InputError):
        return None


def _system_lock(descriptor: int, kind: int) -> bool | None:
    """Return whether the lock was granted; None where the file system has no locks."""
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _last_beat(path: Path) -> float:
    try:
        with open(path, "rb") as file:  # opening makes NFS ask the server
            return os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return 0.0


def _needs_watching(holder: Holder | None, granted: bool | None) -> bool:
    """Return whether the system's lock says nothing of the holder, so that only a heartbeat can."""
    return holder is not None and (granted is None or holder.host != host_name())


def _is_dying(holder: Holder | None) -> bool:
    """Return whether the holder has been killed.

    It keeps its lock until the system has freed its memory, and Open MPI's launcher does not wait for that.
    """
    if holder is None or holder.host != host_name():
        return False
    try:
        status = Path(f"/proc/{holder.process}/status").read_text(errors="replace")
        pending = int(status.partition("ShdPnd:")[2].split()[0], 16)
    except (OSError, IndexError):
        return False
    return bool(pending >> (signal.SIGKILL - 1) & 1)


def is_held(path: Path) -> bool:
    """Return whether a live job holds the lock. Does not wait, and changes nothing."""
    if _is_dying(read_holder(path)):
        return False
    try:
        with open(path, "rb") as file:
            granted = _system_lock(file.fileno(), fcntl.LOCK_SH)
    except OSError:
        return False
    if granted is False:
        return True
    return _needs_watching(read_holder(path), granted) and time.time() - _last_beat(path) < 3 * SILENCE


def _beats(path: Path) -> bool:
    """Return whether the heartbeat goes on. This takes up to SILENCE seconds."""
    last = _last_beat(path)
    deadline = time.monotonic() + SILENCE
    while time.time() - last < _LONG_DEAD and time.monotonic() < deadline:
        time.sleep(HEARTBEAT / 4)
        if (now := _last_beat(path)) != last:
            return now > 0
    return False


def expected_holder(path: Path, patience: float = 1.0) -> Holder | None:
    """Return the holder of a lock that this job has taken.

    That is None if its file is still missing after the share `patience` of the usual retries.
    """
    try:
        return _holder(retries.retried(path.read_bytes, must_exist=True, share=patience))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise retries.read_error(path, error) from None


def check_token(path: Path, token: str) -> None:
    """Raise unless the folder is still this job's."""
    holder = expected_holder(path)
    if holder is None or holder.token != token:
        cause = f"another job ({holder}) has taken it over" if holder else "its lock file was removed"
        raise RunError(f"This job, on the host {host_name()}, writes no more to {path.parent}: {cause}.")


class Lock:
    """The lock of a run folder, held by one process of the job from here until `release`. Raises OSError."""

    def __init__(self, path: Path, ranks: int) -> None:
        self.path = path
        self.token = uuid.uuid4().hex
        self._descriptor = self._take()
        queue_job = os.environ.get("SLURM_JOB_ID") or os.environ.get("PBS_JOBID")
        holder = Holder(host_name(), os.getpid(), ranks, queue_job, self.token)
        try:
            os.ftruncate(self._descriptor, 0)
            os.write(self._descriptor, json.dumps(vars(holder)).encode())
            os.fsync(self._descriptor)
        except OSError:
            with contextlib.suppress(OSError):
                path.unlink()
            os.close(self._descriptor)
            raise
        forks.keep_private(self._descriptor)
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._beat, daemon=True)
        self._heartbeat.start()

    def _take(self) -> int:
        """Return the lock file's descriptor, once no live job holds it. Raises InputError if one does."""
        began = time.monotonic()
        while True:
            with contextlib.ExitStack() as cleanup:
                descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
                cleanup.callback(os.close, descriptor)
                granted = _system_lock(descriptor, fcntl.LOCK_EX)
                holder = read_holder(self.path)
                beating = granted is not False and _needs_watching(holder, granted) and _beats(self.path)
                with contextlib.suppress(FileNotFoundError):  # a job that ends removes the file
                    same = os.path.samestat(os.fstat(descriptor), os.stat(self.path))
                    if same and granted is not False and not beating:
                        cleanup.pop_all()
                        return descriptor
            wait = SILENCE if _is_dying(holder) else _EXIT_SECONDS
            if beating or (granted is False and time.monotonic() > began + wait):
                raise InputError(
                    f"{self.path.parent} is in use by a running job{f' ({holder})' if holder else ''}. "
                    "Wait for it, stop it, or give this job another --out folder."
                )
            time.sleep(0.05)

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT):
            with contextlib.suppress(OSError):
                os.utime(self._descriptor)

    def release(self) -> None:
        self._released.set()
        self._heartbeat.join()
        with contextlib.suppress(RunError, OSError):
            if (holder := read_holder(self.path)) and holder.token == self.token:
                self.path.unlink()
        with contextlib.suppress(OSError):
            os.close(forks.forget(self._descriptor))
