"""Try a case's models and say what a run would cost."""

import itertools
import resource
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case.load import Case
from postrisk_mpi.case.progress import tracked
from postrisk_mpi.errors import RunError
from postrisk_mpi.job.cost import bare_seconds
from postrisk_mpi.job.options import Options
from postrisk_mpi.models import cpu
from postrisk_mpi.models.base import Runs
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.forecast import Forecast
from postrisk_mpi.store.cost import Cost
from postrisk_mpi.store.ensembles import LARGEST_BYTES, MOST_BYTES, MOST_REPEATS

FORWARD = "forward model"  # the names of the trials
QUANTITY = "quantity of interest"
# The check fails once the model has failed on so many draws: the most if they take little time. With the
# fewest, one in forty models that fail on 30 % of their draws would seem never to work.
_FEWEST_TRIES = 3
_MOST_TRIES = 24
_TRYING_SECONDS = 20.0
_COMPILING = 60.0  # seconds; a first call in this process that takes less may have spent them on compiling
_BATCH_SECONDS = 0.5
_STEP_SECONDS = 3e-4  # roughly the sampler's own work for one step of all chains


@dataclass(frozen=True)
class Trial:
    """One model function, tried on a draw from the prior."""

    name: str
    seconds: float  # for one parameter set
    cpu_seconds: float  # likewise
    values: Floats
    failures: tuple[str, ...]  # on earlier draws


@dataclass(frozen=True)
class TwinTimes:
    seconds: float  # for a value and its gradient
    cpu_seconds: float  # likewise
    further: float  # the share of that which each further gradient takes


@dataclass(frozen=True)
class Costs:
    """Guesses for all repeats together."""

    forward: int
    quantity: int
    core_seconds: float
    cost: Cost
    chains: int  # the most ranks that one repeat can use
    busy_ranks: int  # and the most that it keeps busy
    particles: int
    rank_bytes: float  # that each rank needs whatever its share
    particle_bytes: float  # that the ranks of one repeat need between them
    disk_bytes: float


def _try(name: str, run: Callable[[Floats], Runs], case: Case, batch: int) -> Trial:
    """Return the first result of `run` on draws from the prior, and its time in batches of up to `batch`."""
    calls = itertools.count()
    is_executable = case.problem.simulator.code == "executable"

    def timed(sets: int) -> tuple[Runs, float, float, float]:
        """Return the runs, the time and the CPU time of each, and this process's CPU time for all.

        A model may remember its last draws.
        """
        streams = Streams.of(range(sets), case.seed, "check", name, next(calls))
        parameters = case.prior.parameters(case.prior.draw(streams))
        used = cpu.seconds(is_executable)
        began = time.perf_counter()
        worked = time.process_time()
        runs = run(parameters)
        worked = time.process_time() - worked
        seconds = time.perf_counter() - began
        used = cpu.seconds(is_executable) - used
        if used < cpu.SHORTEST:  # then it may be a tick out
            used = min(seconds, used + cpu.TICK)
        return runs, seconds / sets, used / sets, worked

    failures: tuple[str, ...] = ()
    deadline = time.monotonic() + _TRYING_SECONDS
    while len(failures) < (_MOST_TRIES if time.monotonic() < deadline else _FEWEST_TRIES):
        runs, seconds, used, worked = timed(1)
        if not np.isnan(runs.values).any():
            if seconds / 10 < worked < _COMPILING:
                _, seconds, used, _ = timed(1)
            if (many := int(min(batch, 256, _BATCH_SECONDS / seconds))) > 1:
                _, seconds, used, _ = timed(many)
            return Trial(name, seconds, used, np.ravel(runs.values), failures)
        failures += runs.causes[:1] or ("no value",)
    causes = "; ".join(dict.fromkeys(failures))
    raise RunError(f"The {name} failed on each of {len(failures)} draws from the prior: {causes}.")


def try_models(case: Case) -> list[Trial]:
    functions: list[tuple[str, Callable[[Floats], Runs], int]] = []
    for whose, model in (("", case.model), ("screen's ", case.screen)):
        if model is not None and case.observations is not None:
            functions.append((whose + FORWARD, model.forward, model.batch))
        if model is not None and case.problem.hazard is not None:
            functions.append((whose + QUANTITY, model.quantity, model.batch))
    return [_try(name, run, case, batch) for name, run, batch in tracked("timing the model", functions)]


def _drawing_seconds(case: Case) -> float:
    """Return what a proposal costs before any model is run."""
    streams = Streams.of(range(max(1, min(64, 100_000 // case.prior.size))), "timing")
    began = time.process_time()
    case.prior.parameters(case.prior.draw(streams))
    return (time.process_time() - began) / len(streams)


def estimate_costs(
    case: Case, trials: list[Trial], repeats: int, guess: Forecast, times: TwinTimes | None = None
) -> Costs:
    """Return the costs of the runs that the sampler expects to make, at the trials' speed."""
    runs = max(guess.forward, guess.quantity)

    def of_model(seconds: dict[str, float]) -> float:
        for_data = guess.forward * seconds.get(FORWARD, 0)
        for_hazard = guess.quantity * seconds.get(QUANTITY, 0)
        return max(for_data, for_hazard) if case.problem.simulator.runs_once else for_data + for_hazard

    rest = runs * (_drawing_seconds(case) + _STEP_SECONDS / guess.chains)
    times = times or TwinTimes(0.0, 0.0, 0.0)
    twin_runs = guess.values + times.further * (guess.gradients - guess.values)
    work = of_model({trial.name: trial.seconds for trial in trials}) + twin_runs * times.seconds + rest
    model = repeats * of_model({trial.name: trial.cpu_seconds for trial in trials})
    twin = repeats * twin_runs * times.cpu_seconds
    bare = bare_seconds(case.model) or model / (repeats * runs)
    observations = len(case.observations.names) if case.observations else 0
    snapshot = 8.0 * guess.particles * (case.prior.size + observations + 6)
    ensemble = 8.0 * guess.particles * (len(case.prior.moments()[0]) + observations + 2)
    shown = max(1, min(repeats, MOST_REPEATS, MOST_BYTES // ensemble))
    posteriors = max(shown, min(repeats, Options.keep_bytes // snapshot))
    checkpoint_bytes = (3 + posteriors + shown) * snapshot
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Costs(
        forward=repeats * int(guess.forward),
        quantity=repeats * int(guess.quantity),
        core_seconds=repeats * work,
        cost=Cost.of(model + twin + repeats * rest, model, twin, bare),
        chains=guess.chains,
        busy_ranks=guess.busy_ranks(runs, work),
        particles=guess.particles,
        rank_bytes=peak + 100e6,
        particle_bytes=3 * snapshot,
        disk_bytes=checkpoint_bytes + 2 * min(shown * ensemble, LARGEST_BYTES) + 1e5 * repeats,
    )
