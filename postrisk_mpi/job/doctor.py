"""What `postrisk doctor` finds: the MPI, HDF5 and executables in use, tried and not merely listed.

It must work where they do not, so each is imported inside its own check.
"""

import platform
import re
import shutil
import socket
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from postrisk_mpi import __version__
from postrisk_mpi.errors import InputError, PostriskError
from postrisk_mpi.models.executables import locate
from postrisk_mpi.models.modflow import programs
from postrisk_mpi.models.scratch import RunFailed, Scratch
from postrisk_mpi.models.versions import printed_by, version_of
from postrisk_mpi.parallel import launch


@dataclass
class Checks:
    leads: bool = True  # whether this rank is the one to print
    ok: bool = True
    lines: list[str] = field(default_factory=list)

    def check(self, subject: str, look: Callable[[], str]) -> None:
        """Add a line with what `look` returns, or with its error."""
        try:
            text = look()
        except (PostriskError, RunFailed, ImportError, OSError) as error:
            text = f"PROBLEM: {error}"
            self.ok = False
        self.lines.append(f"{subject:10} {text}")


def examine() -> Checks:
    """Return what was found. Executables are optional, so their absence is no problem. Collective."""
    findings = Checks()
    scratch = Scratch()
    versions = f"{__version__} on Python {platform.python_version()}, in {sys.prefix}"
    findings.check("postrisk", lambda: versions)
    findings.check("MPI", _mpi)
    processes, rank = launch.launched()
    findings.leads = rank == 0
    if findings.ok:
        from postrisk_mpi.parallel.team import Team

        findings.leads = Team().leads
        if processes == 1 and Team().size == 1:
            findings.check("launcher", partial(_launcher, scratch))
    if findings.leads:
        findings.check("HDF5", _hdf5)
        findings.check("netCDF", _netcdf)
        findings.check("Numba", _numba)
        findings.check("scratch", partial(_scratch, scratch))
        for name in (*programs.MODFLOW, *programs.MODFLOW6, *programs.MT3D, *programs.MODPATH):
            findings.check(name, partial(_executable, name, scratch))
    scratch.close()
    return findings


def _mpi() -> str:
    launch.start()
    from postrisk_mpi.parallel.team import Team

    hosts = Team().collect(socket.gethostname())
    return f"{launch.library()}; ranks: {len(hosts)}, nodes: {len(set(hosts))}"


def _launcher(scratch: Scratch) -> str:
    """Return the mpiexec to use. One of another MPI would start several jobs of one rank."""
    path = shutil.which("mpiexec")
    beside = Path(sys.executable).with_name("mpiexec")
    if path is None:
        return f"{beside}, which is not on PATH" if beside.exists() else "no mpiexec on PATH"
    said = printed_by([path, "--version"], scratch.folder)
    family = "Open MPI" if re.search("Open ?(MPI|RTE)", said) else "MPICH" if "HYDRA" in said else None
    other = {"Open MPI": "MPICH", "MPICH": "Open MPI", None: None}[family]
    if other and launch.library().startswith(other):
        if beside.exists():
            return f"{beside}. Do not use {path}, which comes first on PATH but belongs to {family}."
        raise InputError(f"{path} belongs to {family}, not {other}. Put the right mpiexec first on PATH.")
    return path


def _hdf5() -> str:
    import h5py

    writer = "parallel: all ranks write" if h5py.get_config().mpi else "serial: one rank writes"
    return f"{h5py.version.hdf5_version} through h5py {h5py.__version__}, {writer} the checkpoints"


def _netcdf() -> str:
    import netCDF4

    return f"{netCDF4.__netcdf4libversion__} through netCDF4 {netCDF4.__version__}"


def _numba() -> str:
    import numba

    return str(numba.__version__)


def _scratch(scratch: Scratch) -> str:
    return f"{scratch.root}, {shutil.disk_usage(scratch.folder).free / 1e9:.1f} GB free"


def _executable(name: str, scratch: Scratch) -> str:
    path = locate([name])
    if path is None:
        return "not found. If your model needs it, run `get-modflow :flopy` or set POSTRISK_BIN."
    version = version_of(path, scratch.folder)
    return f"{version}, {path}" if version else str(path)
