"""Refuse at once a run that cannot fit in the memory that the job has.

The need is a lower bound, so no run is refused that would have fitted. One that passes may still run out.
"""

import contextlib
import math
import os
import resource
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from postrisk_mpi.case.load import Case
from postrisk_mpi.errors import InputError
from postrisk_mpi.job.options import Options
from postrisk_mpi.job.wording import amount
from postrisk_mpi.parallel.barrier import SleepingBarrier
from postrisk_mpi.parallel.stop import StopRequest
from postrisk_mpi.parallel.sums import MOST_TERMS
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.forecast import certain_particles
from postrisk_mpi.smc.guided.plan import why_unused
from postrisk_mpi.smc.problem import Problem

_BYTES_ON_EVERY_RANK = 64  # for each particle of all ranks: its weight, score, parent and family
_NUMBERS_BESIDE_STATE = 8  # of a rank's own particles


@dataclass(frozen=True)
class Need:
    """Of one repeat."""

    particles: int
    shared_bytes: float  # that its ranks need between them
    rank_bytes: float  # that each needs beside its share

    @staticmethod
    def of(case: Case, method: str = "run") -> "Need":
        """Return the least that a repeat needs. A step holds the old particles and the new."""
        mcmc = method == "mcmc"
        particles = case.settings.mcmc.chains if mcmc else certain_particles(case.problem, case.settings)
        width = case.prior.size + (len(case.observations.names) if case.observations else 0)
        shared_bytes = 16.0 * particles * (width + _NUMBERS_BESIDE_STATE)
        return Need(particles, shared_bytes, _BYTES_ON_EVERY_RANK * particles)

    def on_one_of(self, ranks: int) -> float:
        return self.shared_bytes / ranks + self.rank_bytes


def _fields(path: Path) -> dict[str, float]:
    """Return the sizes that a file in /proc lists, in bytes."""
    with contextlib.suppress(OSError):
        rows = map(str.split, path.read_text(errors="replace").splitlines())
        return {row[0].rstrip(":"): 1024.0 * int(row[1]) for row in rows if row[2:] == ["kB"]}
    return {}


def process_room() -> float:
    """Return the bytes that this process may still take under `ulimit -v` and `ulimit -d`."""
    used = _fields(Path("/proc/self/status"))
    room = math.inf
    for kind, name in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, limit - used.get(name, 0.0))
    return room


def host_memory(groups: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """Return the host's memory and swap, or less if a queue confines the job by a control group."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits[0] += int(_fields(Path("/proc/meminfo")).get("SwapTotal", 0))
    with contextlib.suppress(OSError):
        for line in groups.read_text().splitlines():
            _, controllers, place = line.split(":", 2)
            if controllers in ("", "memory"):  # version 2 or 1
                group = Path(place.lstrip("/"))
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for folder in (group, *group.parents):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int((root / controllers / folder / name).read_text()))
    return min(limits)


def require_countable(case: Case, method: str = "run") -> None:
    """Refuse more particles than the exact sums over ranks can add."""
    if (particles := Need.of(case, method).particles) > MOST_TERMS:
        raise InputError(
            f"{case.path}: the run would have {particles:,} particles, and the limit is {MOST_TERMS:,}. "
            "Lower sampler.chains, or give sampler.particles or sampler.budget too."
        )


def require_memory(case: Case, options: Options, team: Team) -> None:
    """Raise InputError on all ranks if the particles cannot fit on some host. Collective."""
    require_countable(case, options.method)
    need = Need.of(case, options.method)
    hosts = team.hosts
    groups = min(options.side_by_side or 1, options.repeats or 1, team.size)
    per_rank = need.on_one_of(math.ceil(team.size / groups))
    neighbours = len(hosts.ranks[hosts.own])
    shortage = None
    if per_rank > (room := process_room()):
        shortage = f"{amount(per_rank)} a rank, and ulimit leaves {amount(max(room, 0.0))} on {hosts.own}"
    elif neighbours * per_rank > (room := host_memory()):
        shortage = f"{amount(neighbours * per_rank)} on {hosts.own}, where the job has {amount(room)}"
    if shortage := team.first(shortage):
        keys = "mcmc.chains" if options.method == "mcmc" else "sampler.particles or sampler.chains"
        raise InputError(
            f"{case.path}: the run does not fit in memory. Its {need.particles:,} particles of "
            f"{case.prior.size:,} unknowns need at least {shortage}. Lower {keys}, or ask for more memory or "
            "more nodes."
        )


def _held(name: str = "RssAnon") -> float:
    """Return the bytes that this process holds and shares with no other."""
    return _fields(Path("/proc/self/status")).get(name, 0.0)


@contextlib.contextmanager
def growing_at_most(room: float) -> Iterator[None]:
    """Make it a MemoryError to take more bytes than this, before the system kills the process."""
    limits = resource.getrlimit(resource.RLIMIT_DATA)
    if (held := _held("VmData")) and room < process_room():
        resource.setrlimit(resource.RLIMIT_DATA, (int(held + room), limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, limits)


def _twin_bytes(problem: Problem) -> float:
    """Return what the twin takes for its first gradient and keeps; infinity if not even that fits."""
    assert problem.twin
    before = _held()
    centre = np.zeros((1, problem.prior.size))
    try:
        with growing_at_most(host_memory()), np.errstate(all="ignore"):
            problem.twin.run(centre, problem.hazard is not None, lambda _, outputs: np.ones_like(outputs))
    except MemoryError:
        return math.inf
    return max(_held() - before, 0.0)


def require_room_for_twin(case: Case, team: Team, groups: int, stop: StopRequest) -> None:
    """Raise InputError on all ranks if some host cannot hold a twin for each of its ranks. Collective.

    Rank 0 measures one gradient while the others sleep.
    """
    problem = case.problem
    if not problem.twin or problem.twin.is_model or problem.learner or why_unused(problem, case.settings):
        return
    held = team.gather(np.array([_held()]))
    with contextlib.closing(SleepingBarrier(team)) as barrier:
        twin = _twin_bytes(problem) if team.leads and stop.signal is None else 0.0
        barrier.wait()
    twin = float(team.largest(twin))
    hosts = team.hosts
    neighbours = hosts.ranks[hosts.own]
    particles = Need.of(case).on_one_of(math.ceil(team.size / groups))
    need = held[neighbours].sum() + len(neighbours) * (twin + particles)
    shortage = None
    if twin == math.inf:
        shortage = f"One rank's twin needs more than it may take on {hosts.own}. Ask for more memory"
    elif need > (room := host_memory()):
        shortage = (
            f"With its twin a rank needs at least {amount(need / len(neighbours))}, which makes "
            f"{amount(need)} on {hosts.own}, where the job has {amount(room)}. Start fewer ranks on each "
            "node, or ask for more memory"
        )
    if shortage := team.first(shortage):
        raise InputError(f"{case.path}: the run does not fit in memory. {shortage}.")
