"""Look for races on purpose: many short steps with random delays, pauses, failures and sick hosts.

    mpiexec -n 4 python -m mpi4py tests/parallel/races_on_ranks.py STEPS [FIRST_SEED]

Every call to MPI is delayed at random, and Python switches threads as often as it can. Each tick of each
chain must be made once, in order, and only the model's own failures may count.
"""

import random
import sys
import time
from collections import Counter

import numpy as np

from postrisk_mpi.errors import HostFault
from postrisk_mpi.parallel import work_stealing
from postrisk_mpi.parallel.hosts import Hosts
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics
from postrisk_mpi.smc.execution.batches import BatchRunner, Queue
from postrisk_mpi.smc.execution.reruns import Reruns
from postrisk_mpi.smc.execution.tasks import Quantities
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.problem import Simulator

delays, seen = random.Random(), Counter()


class Delayed:
    def __init__(self, comm):
        self._comm = comm

    def __getattr__(self, name):
        if delays.random() < 0.03:
            time.sleep(delays.uniform(0, 0.002))
        return getattr(self._comm, name)


class Counting(Quantities):
    """Adds each tick's value to the chain's total, which is NaN where the model fails."""

    def run(self, chains, rows, first):
        for tick in range(first, self.ticks):
            assert (chains.particles.log_likelihood[rows, 0] == tick).all()
            values, _ = self.model.quantity((100.0 * chains.slots[rows] + tick)[:, None], np.inf)
            chains.totals[rows] += np.nan_to_num(values, nan=-1.0)
            chains.particles.log_likelihood[rows, 0] += 1
            seen["ticks"] += len(rows)
            yield


def exact(numbers):
    return np.where(numbers % 7 == 3, np.nan, numbers)


def one_step(world, seed):
    common, own = random.Random(seed), random.Random(f"{seed} {world.rank}")
    count, ticks, batch = common.randint(1, 20), common.randint(1, 4), common.choice([1, 1, 3])
    names = [f"host {rank % common.choice([1, 2, 4])}" for rank in range(world.size)]
    sick = common.choice([None, *names]) if len(set(names)) > 1 else None
    work_stealing.MOST_DONORS, heuristics.TURN_SECONDS = common.choice([1, 32]), common.choice([0.0, 1.0])
    pausing, longest, raises = common.choice([0, 0.1]), common.choice([0, 0.003]), common.random() < 0.5
    team, healthy_runs = Team(Delayed(world.comm)), own.randint(0, 3)
    team.hosts = Hosts(names, team.rank)

    def quantity(states, limit):
        nonlocal healthy_runs
        time.sleep(own.uniform(0, longest))
        values, healthy_runs = exact(states[:, 0]), healthy_runs - 1
        if names[team.rank] == sick and healthy_runs < 0:
            if raises:
                raise HostFault("sick")
            values[:] = np.nan
        return values, ("failed",) * int(np.isnan(values).sum())

    reruns = Reruns(Simulator(None, quantity, batch, "executable"), team)
    reruns.note_working(Particles(np.zeros((1, 1)), np.zeros((1, 0)), np.zeros(1), np.zeros(1)), True)
    cuts = [0, *sorted(common.randint(0, count) for _ in range(team.size - 1)), count]
    chains = Chains.fresh(Particles.blank((cuts[team.rank + 1] - cuts[team.rank], 1), 1, 0), cuts[team.rank])
    runner, before = BatchRunner(team, batch, 1, reruns), seen["ticks"]
    while not runner.run(Counting(reruns, ticks), chains, lambda: own.random() < pausing)[0]:
        seen["pauses"] += 1
    wanted = np.nan_to_num(exact(100.0 * chains.slots[:, None] + np.arange(ticks)), nan=-1.0).sum(axis=1)
    assert np.array_equal(chains.totals, wanted), seed
    assert world.add(seen["ticks"] - before) == count * ticks, seed
    assert team.hosts.excluded <= {sick}, seed
    seen["exclusions"] += len(team.hosts.excluded)
    assert not world.comm.Iprobe(), f"seed {seed} has left a message behind"
    world.comm.Barrier()


def counted(give_away):
    def method(queue):
        work = give_away(queue)
        seen["steals"] += work is not None
        return work

    return method


if __name__ == "__main__":
    sys.setswitchinterval(1e-5)
    work_stealing.SHORTEST_THREAD_WAIT, Queue.give_away = 2e-4, counted(Queue.give_away)
    world, first_seed = Team(), int(sys.argv[2]) if sys.argv[2:] else 0
    for seed in range(first_seed, first_seed + int(sys.argv[1])):
        delays.seed(f"{seed} {world.rank}")
        one_step(world, seed)
    totals = world.count(seen)
    assert all(totals[name] for name in ("pauses", "steals", "exclusions")), totals
    if world.leads:
        print("no race found", dict(totals))
