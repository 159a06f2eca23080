"""How one model run fails, and how that differs from a full disk, which would fail them all."""

import errno
import os
from pathlib import Path

from postrisk_mpi.errors import HostFault
from postrisk_mpi.parallel.hosts import host_name

NO_SPACE = (errno.ENOSPC, errno.EDQUOT)


class RunFailed(Exception):
    """One parameter set has no result. Failures are counted by `cause`: keep it short and free of figures."""

    def __init__(self, cause: str, detail: str = "") -> None:
        super().__init__(cause, detail)
        self.cause = cause
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.cause}\n{self.detail}".strip()


class TimedOut(RunFailed):
    """The model reached its time limit."""


class Interrupted(RunFailed):
    """A signal meant for the job hit the model. That says nothing about its parameters: run it again."""


def disk_full(folder: Path) -> HostFault:
    return HostFault(
        f"No space left on the scratch disk, in {folder} on the host {host_name()}. Free some, or set "
        "model.scratch or the variable POSTRISK_SCRATCH to a folder on a larger disk."
    )


def require_space(folder: Path) -> None:
    """Programs that cannot write often go on regardless and leave files cut short."""
    disk = os.statvfs(folder)
    if disk.f_blocks and (disk.f_bavail if os.geteuid() else disk.f_bfree) == 0:
        raise disk_full(folder)
