"""What a child that a Python model forks must not inherit: open locks and pipes, and the rank's signals.

A worker of a process pool is a copy of the rank. With the rank's handler it would ignore the SIGTERM by which
the pool ends it. With the rank's open files it would hold the run's lock after the job was killed.
"""

import contextlib
import ctypes
import os
import signal
import sys
import threading

_PR_SET_PDEATHSIG = 1
_private: set[int] = set()
_child_handlers: dict[int, signal.Handlers] = {}
_forking = threading.local()
_libc = ctypes.CDLL(None) if sys.platform == "linux" else None


def keep_private(descriptor: int) -> int:
    """Close this file in every forked child, until `forget`."""
    _private.add(descriptor)
    return descriptor


def forget(descriptor: int) -> int:
    _private.discard(descriptor)
    return descriptor


def set_child_handlers(handlers: dict[int, signal.Handlers]) -> None:
    """While there are any, a forked child gets these, leaves the rank's process group, and dies with it."""
    _child_handlers.clear()
    _child_handlers.update(handlers)


def _before() -> None:
    """Hold the signals back, or one that reached the child before its own handlers were set would be lost."""
    _forking.parent = os.getpid() if threading.current_thread() is threading.main_thread() else None
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _child_handlers)


def _in_parent() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    if _private:
        nothing = os.open(os.devnull, os.O_RDWR)
        for descriptor in _private:
            os.dup2(nothing, descriptor, inheritable=False)  # its owner may still close it
        os.close(nothing)
        _private.clear()
    if _child_handlers:
        for number, handler in _child_handlers.items():
            signal.signal(number, handler)
        _child_handlers.clear()
        sys.excepthook = sys.__excepthook__  # the rank's own would abort the job
        if _forking.parent is not None:  # the system would kill the child of another thread when that ends
            _follow(_forking.parent)
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _follow(parent: int) -> None:
    """Die with the parent, and leave its process group, to which launchers send their signals."""
    if _libc is None:
        return
    _libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
    if os.getppid() != parent:
        os._exit(1)
    with contextlib.suppress(OSError):
        # Another process founds the new group, because the leader of a group cannot call setsid.
        founder = os.posix_spawnp("true", ["true"], {}, setpgroup=0)
        try:
            os.setpgid(0, founder)
        finally:
            os.waitpid(founder, 0)


os.register_at_fork(before=_before, after_in_parent=_in_parent, after_in_child=_in_child)
