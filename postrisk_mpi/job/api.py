"""The Python API: the job of `postrisk run`, on a case file or on Python objects.

Every rank of the communicator makes the same call and gets the same summary, or an error. An error that only
some ranks meet aborts the MPI job, as the others could otherwise wait for ever.
"""

import math
import os
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from postrisk_mpi.errors import PostriskError
from postrisk_mpi.job import wording
from postrisk_mpi.job.driver import Source, run_job
from postrisk_mpi.job.journal import Watcher
from postrisk_mpi.job.objects import Data, Objects
from postrisk_mpi.job.options import Options
from postrisk_mpi.job.overrides import as_toml, plain
from postrisk_mpi.models import cpu
from postrisk_mpi.parallel import launch
from postrisk_mpi.parallel.barrier import ERROR_WAIT_SECONDS, SleepingBarrier
from postrisk_mpi.parallel.stop import StopRequest
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.records import Record
from postrisk_mpi.store.reading import read_status
from postrisk_mpi.store.summary import Summary

Place = str | os.PathLike[str]
Progress = Callable[[str], object]  # such as `print`


class Stopped(PostriskError):
    """A signal or the wall time stopped the job at a checkpoint. The same call resumes it."""


class _Lines(Watcher):
    def __init__(self, progress: Progress | None) -> None:
        self._progress = progress

    def step(self, repeat: int, record: Record, done: float) -> None:
        self.note(wording.step_line(repeat, record))

    def note(self, text: str) -> None:
        if self._progress is not None:
            self._progress(text)

    def warn(self, text: str) -> None:
        warnings.warn(text, RuntimeWarning, stacklevel=2)


def _execute(
    source: Source, options: Options, walltime: float | None, comm: Any, progress: Progress | None
) -> Summary:
    """Run a job, and leave the caller's signal handlers, threads and communicator as they were."""
    cpu.take()  # the caller's earlier work is no part of the job's cost
    launch.without_hdf5_locks()
    if comm is None:
        launch.check_launcher()
    stop = StopRequest()
    team = Team(comm).split(0)  # a copy, so that our messages never meet the caller's
    stop.walltime = math.inf if walltime is None else walltime
    barrier = SleepingBarrier(team)
    stop.listen()
    try:
        with threadpool_limits(1):
            summary = run_job(source, options, team, stop, _Lines(progress))
    except BaseException:
        if not barrier.wait(2 * ERROR_WAIT_SECONDS):
            launch.fail(traceback.format_exc().rstrip(), 1)
        raise
    finally:
        stop.restore()
        barrier.close()
        team.comm.Free()
    if summary.status != "complete":
        kind = KeyboardInterrupt if stop.signal == "SIGINT" else Stopped
        raise kind(f"The job stopped at a checkpoint in {options.out}. The same call resumes it.")
    return summary


def run(
    case: Place,
    out: Place,
    *,
    seed: int | None = None,
    repeats: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    walltime: float | None = None,
    checkpoint_every: float = Options.checkpoint_every,
    comm: Any = None,
    progress: Progress | None = None,
) -> Summary:
    """Run a case file, or resume or extend its run in the folder `out`.

    `overrides` changes keys as --set does: {"sampler.particles": 500}. Times are in seconds. `comm` is an
    mpi4py communicator, the world's by default. `progress`, such as `print`, gets a line for each level.
    Raises InputError, RunError or Stopped.
    """
    changes = plain({**(overrides or {}), **({} if seed is None else {"seed": seed})})
    source = Source.of_file(Path(case), tuple(f"{key}={as_toml(value)}" for key, value in changes.items()))
    options = Options(Path(out), repeats=plain(repeats), checkpoint_every=checkpoint_every)
    return _execute(source, options, walltime, comm, progress)


def estimate(
    out: Place,
    *,
    prior: Mapping[str, Any] | Sequence[Any],
    quantity: Callable[..., Any] | None = None,
    above: float | Sequence[float] | None = None,
    below: float | Sequence[float] | None = None,
    between: tuple[float, float] | None = None,
    forward: Callable[..., Any] | None = None,
    data: Data | None = None,
    vectorized: bool = False,
    forward_gradient: Callable[..., Any] | None = None,
    quantity_gradient: Callable[..., Any] | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    seed: int = 1,
    repeats: int | None = None,
    walltime: float | None = None,
    checkpoint_every: float = Options.checkpoint_every,
    comm: Any = None,
    progress: Progress | None = None,
) -> Summary:
    """Estimate the probability that `quantity` is above, below or between thresholds, given the data.

    `prior` is a [prior] table as a dict, or frozen scipy.stats distributions, by name or in a list. `forward`
    predicts `data`. The functions are called as those of a model of kind "python". `settings` holds further
    tables of a case file: {"sampler": {"budget": 50_000}}. The rest is as for `run`.
    """
    hazard = plain({"above": above, "below": below, "between": between})
    functions = {
        "forward": forward,
        "quantity": quantity,
        "forward_gradient": forward_gradient,
        "quantity_gradient": quantity_gradient,
    }
    objects = Objects(prior, functions, data, hazard, settings or {}, seed, vectorized)
    options = Options(Path(out), repeats=plain(repeats), checkpoint_every=checkpoint_every)
    return _execute(Source(objects.load, objects.fingerprint), options, walltime, comm, progress)


def read_summary(folder: Place) -> Summary:
    """Return the summary of a run, finished or not: see its `status`. Needs no other rank."""
    return read_status(Path(folder)).summary
