"""Start and end an MPI process so that a wrong launcher or an error on one rank cannot hang the job.

Importing this module does not start MPI, so that `prepare` can run first.
"""

import contextlib
import os
import signal
import sys
import threading
import time
import traceback
from pathlib import Path
from types import TracebackType
from typing import Any, NoReturn

from postrisk_mpi.errors import InputError
from postrisk_mpi.parallel.hosts import host_name

_THREADS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
# The variables in which launchers give the size and the rank. Slurm's are last: mpiexec may run inside srun.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_OF_A_STEP = ("SLURM_STEP", "SLURM_NODELIST", "SLURM_PROCID", "SLURM_PMI", "PMI_", "PMIX_")
_WAIT_SECONDS = 3.0  # seconds that a failing rank waits for the others to fail too
_errors: Any = None  # a communicator for that alone, as the others may be inside any collective of the world


def prepare() -> None:
    """Set what libraries read as they load: one BLAS thread, and yielding when ranks outnumber cores."""
    without_hdf5_locks()
    os.environ.update(dict.fromkeys(_THREADS, "1"))
    if _typed_in_srun():  # MPI would otherwise wait for the step's other tasks
        for name in [name for name in os.environ if name.startswith(_OF_A_STEP)]:
            del os.environ[name]
    if "numpy" in sys.modules:
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
    local = os.environ.get("MPI_LOCALNRANKS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if local.isdigit() and int(local) > cores:
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")


def without_hdf5_locks() -> None:
    """Some file systems lack them, and a job has a lock of its own."""
    os.environ["HDF5_USE_FILE_LOCKING"] = "FALSE"


def _typed_in_srun() -> bool:
    """Whether this is a lone process in the shell of `srun --pty bash`, whose variables it has inherited."""
    if "SLURM_PTY_PORT" not in os.environ or {"OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"} & set(os.environ):
        return False
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))  # the tasks of a further srun have no terminal
    except OSError:
        return False
    return os.getsid(0) != os.getpid()  # or it is the task itself


def start(one_job: bool = True) -> None:
    """Start MPI, and make an uncaught exception end the whole job. Collective.

    `one_job` is for work that separate copies of this process must not do side by side.
    """
    global _errors
    prepare()
    sys.excepthook = _uncaught
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"No MPI library could be loaded ({str(error).splitlines()[0]}). Load your cluster's MPI module, "
            "or install one with: pip install mpich"
        ) from None
    if not MPI.Is_initialized():
        if "OMPI_COMM_WORLD_SIZE" in os.environ and library().startswith("MPICH"):
            raise _mismatch("This is Open MPI's launcher")  # on which MPICH would abort
        MPI.Init_thread()
    if _errors is None and MPI.COMM_WORLD.Get_size() > 1:
        _errors = MPI.COMM_WORLD.Dup()
    if one_job:
        check_launcher()


def library() -> str:
    """Return the name and version of the MPI library in use."""
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def check_launcher() -> None:
    """Refuse to be one of N separate one-rank jobs, which would all write the same folder."""
    from mpi4py import MPI

    processes, _ = launched()
    if processes > 1 and MPI.COMM_WORLD.Get_size() == 1:
        raise _mismatch(f"The launcher started {processes} processes, but each is an MPI job of one rank")


def _mismatch(symptom: str) -> InputError:
    beside = os.path.join(os.path.dirname(sys.executable), "mpiexec")
    launcher = beside if os.path.exists(beside) else "the mpiexec that came with it"
    return InputError(
        f"{symptom}: it does not match the library, {library()}. Use {launcher}, or srun --mpi=pmix for "
        "Open MPI and srun --mpi=pmi2 for MPICH, and check LD_LIBRARY_PATH."
    )


def leave(status: int) -> NoReturn:
    """End on purpose, on all ranks. A launcher kills the rest at the first non-zero exit, so wait for all."""
    sys.stdout.flush()
    sys.stderr.flush()
    if (mpi := _running()) is not None:
        mpi.COMM_WORLD.Barrier()
        rank, size = mpi.COMM_WORLD.Get_rank(), mpi.COMM_WORLD.Get_size()
        mpi.Finalize()
        if status and size > 1 and os.environ.get("SLURM_STEP_NUM_TASKS") == str(size):
            # srun reports the highest status, which would be that of a rank killed while it was exiting.
            if rank > 0:
                sys.exit(0)
            time.sleep(_WAIT_SECONDS)
    sys.exit(status)


def abandon(message: str, status: int) -> NoReturn:
    """End the job from any thread, without waiting for another rank. MPI may hang on a lost host even so."""
    with contextlib.suppress(OSError):
        os.write(2, f"{message}\n".encode(errors="replace"))
    time.sleep(0.2)  # as below
    parent = os.getppid()
    with contextlib.suppress(OSError):
        # Open MPI's launcher waits for a lost host even after an abort. Its ranks end with it.
        if Path(f"/proc/{parent}/comm").read_text().startswith(("mpirun", "mpiexec", "orterun", "prterun")):
            os.kill(parent, signal.SIGKILL)
    threading.Timer(_WAIT_SECONDS, os._exit, [status]).start()
    if (mpi := _running()) is not None:
        mpi.COMM_WORLD.Abort(status)
    os._exit(status)


def fail(message: str, status: int) -> NoReturn:
    """End the job with one message on standard error, whether this rank alone has failed, or some, or all.

    A failing rank cannot know whether the others will. It waits a moment. If all come, rank 0 prints
    and all exit in good order. If not, the lowest of those that came prints and aborts the job.
    """
    mpi = _running()
    if mpi is None or mpi.COMM_WORLD.Get_size() == 1:
        if launched()[1] == 0:
            print(message, file=sys.stderr, flush=True)
        else:
            time.sleep(1.0)  # or our exit may get the one that prints killed first
        leave(status)
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    rank = mpi.COMM_WORLD.Get_rank()
    if _errors is not None and _all_fail():
        status = _errors.bcast(status)
        if rank == 0:
            print(message, file=sys.stderr, flush=True)
        leave(status)
    print(f"{message}\n(on rank {rank}, host {host_name()})", file=sys.stderr, flush=True)
    time.sleep(0.2)  # launchers drop the output that they have not yet forwarded
    mpi.COMM_WORLD.Abort(status)
    os._exit(status)


def _all_fail() -> bool:
    """Wait for every rank to get here. A rank that hears from a lower one gives that one time to abort.

    Lower ranks speak sooner, so that few have to, however many have failed.
    """
    arrived = _errors.Ibarrier()

    def wait(seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not (done := arrived.Test()) and time.monotonic() < deadline:
            time.sleep(0.002)
        return done

    if wait(_WAIT_SECONDS * (0.5 + _errors.Get_rank() / _errors.Get_size())):
        return True
    if not _errors.Iprobe():
        for higher in range(_errors.Get_rank() + 1, _errors.Get_size()):
            _errors.Isend(b"", higher).Free()
    return wait(_WAIT_SECONDS / 2) or (_errors.Iprobe() and wait(3 * _WAIT_SECONDS))


def launched() -> tuple[int, int]:
    """Return how many processes the launcher says it started, and which of them this is."""
    for size, rank in _LAUNCHERS:
        with contextlib.suppress(KeyError, ValueError):
            return int(os.environ[size]), int(os.environ.get(rank, 0))
    return 1, 0


def _running() -> Any:
    mpi: Any = sys.modules.get("mpi4py.MPI")
    return mpi if mpi is not None and mpi.Is_initialized() and not mpi.Is_finalized() else None


def _uncaught(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    fail("".join(traceback.format_exception(kind, error, trace)).rstrip(), 1)
