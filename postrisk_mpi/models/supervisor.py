"""The small process that starts a rank's executables, and kills them if the rank ends.

`runner` runs this file as a script, in a session of its own, with the standard library alone. Starting models
from here spares forking a large MPI process, and lets them inherit limits and ignored signals that the rank
cannot set on itself. Requests come on standard input and replies go to standard output. When the input ends,
the rank is gone, however it died, and the model is killed with everything that it started.
"""

import contextlib
import fcntl
import marshal
import os
import resource
import select
import signal
import sys
from typing import Any

LINUX = sys.platform == "linux"
PR_SET_CHILD_SUBREAPER = 36
STOP_SIGNALS = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGTERM)


def send(descriptor: int, message: Any) -> None:
    body = marshal.dumps(message)
    rest = len(body).to_bytes(4, "little") + body
    while rest:
        rest = rest[os.write(descriptor, rest) :]


def receive(descriptor: int) -> Any:
    """Return the next message. Raises EOFError once the other side has gone."""

    def read(count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (more := os.read(descriptor, count - len(data))):
                raise EOFError
            data += more
        return data

    return marshal.loads(read(int.from_bytes(read(4), "little")))


def children() -> list[int]:
    """Return the ids of this process's children, on Linux."""
    pids = []
    for name in filter(str.isdigit, os.listdir("/proc") if LINUX else ()):
        with contextlib.suppress(OSError, IndexError), open(f"/proc/{name}/stat", "rb") as file:
            if int(file.read().rpartition(b")")[2].split()[1]) == os.getpid():
                pids.append(int(name))
    return pids


def kill_all(group: int) -> None:
    """Kill a model's process group, then those that left it: as orphans, they become our children."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)
    with contextlib.suppress(ChildProcessError):
        while True:
            if os.waitpid(-1, os.WNOHANG)[0] == 0:
                for child in children():
                    os.kill(child, signal.SIGKILL)
                os.waitpid(-1, 0)


def got_sigterm() -> bool:
    """Whether SIGTERM has come since the last call. It is blocked, so it waits here although ignored."""
    if signal.SIGTERM not in signal.sigpending():
        return False
    signal.sigwait([signal.SIGTERM])
    return True


class Supervisor:
    def __init__(self) -> None:
        self.environment = dict(os.environb)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.pthread_sigmask(signal.SIG_SETMASK, STOP_SIGNALS)
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        self.child_ended, wakeup = os.pipe()  # readable when a child has ended
        os.set_blocking(wakeup, False)
        signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        # Should we be killed together with the rank, the kernel sends SIGKILL to this pipe's owner, as its
        # only writer has gone. Unlike PR_SET_PDEATHSIG, that reaches a whole group and needs no fork.
        self.kill_pipe, _ = os.pipe()
        if sys.platform == "linux":
            import ctypes

            ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
            os.set_inheritable(self.kill_pipe, True)
            fcntl.fcntl(self.kill_pipe, fcntl.F_SETSIG, signal.SIGKILL)
            fcntl.fcntl(self.kill_pipe, fcntl.F_SETFL, os.O_ASYNC)

    def spawn(self, argv: list[str], folder: str, output: str, shielded: bool) -> int:
        """Start a program in a session of its own, and return its id, which is also that of its group."""
        os.chdir(folder)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(output)  # cheaper than truncating, which makes some file systems flush
        defaults = [signal.SIGPIPE, signal.SIGXFSZ]
        pid = os.posix_spawnp(
            argv[0],
            argv,
            self.environment,
            file_actions=[
                (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
                (os.POSIX_SPAWN_OPEN, 1, output, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666),
                (os.POSIX_SPAWN_DUP2, 1, 2),
            ],
            setsid=True,
            setsigmask=STOP_SIGNALS if shielded else (),  # Intel's Fortran sets handlers of its own
            setsigdef=defaults if shielded else [*defaults, signal.SIGTERM],
        )
        if LINUX:
            fcntl.fcntl(self.kill_pipe, fcntl.F_SETOWN, -pid)
        return pid

    def wait(self, pid: int) -> int | None:
        """Return the model's exit status, or None if the rank asks to stop it first."""
        try:
            while 0 not in select.select([0, self.child_ended], [], [])[0]:
                os.read(self.child_ended, 4096)
                ended, status = os.waitpid(pid, os.WNOHANG)
                if ended:
                    return os.waitstatus_to_exitcode(status)
            receive(0)
            return None
        finally:
            kill_all(pid)

    def serve(self) -> None:
        """Answer each request with (errno, status, whether SIGTERM came meanwhile)."""
        send(1, None)
        while True:
            if (request := receive(0)) is None:  # asked to stop a model that had just ended
                continue
            got_sigterm()
            try:
                pid = self.spawn(*request)
            except OSError as error:
                send(1, (error.errno, None, False))
            else:
                send(1, (0, self.wait(pid), got_sigterm()))


if __name__ == "__main__":
    with contextlib.suppress(EOFError, BrokenPipeError):
        Supervisor().serve()
