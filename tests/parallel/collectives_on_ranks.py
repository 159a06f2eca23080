"""Run on several ranks by test_collectives.py; any failed assertion ends the job."""

import math
import time

import numpy as np

from postrisk_mpi.parallel import balance, exchange, sums
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.parallel.work_stealing import WorkStealing


class Jobs:
    """Work to give away. A job is a list that holds its number, and then the rank that did it."""

    def __init__(self, count, taken=None):
        self.count, self.done, self.taken = count, [], taken
        self.waiting = count

    def __len__(self):
        return self.waiting

    def give_away(self):
        if not self.waiting:
            return None
        self.waiting -= 1
        return [[self.waiting]]

    def take_back(self, jobs):
        self.done += jobs

    def kept(self):
        return self.taken


team, generator = Team(), np.random.default_rng(3)

terms = generator.normal(size=(1001, 2)) * np.exp(8 * generator.normal(size=(1001, 2)))
mine = terms[team.share(len(terms))]
assert np.array_equal(sums.add(team, mine), sums.add(Team.alone(), terms[::-1]))
assert math.isclose(sums.add(team, mine)[0], math.fsum(terms[:, 0]), rel_tol=1e-15)
logs = np.array([-1e4, -1e4 + math.log(3), -math.inf])
assert math.isclose(sums.log_add(team, logs[team.share(3)]), -1e4 + math.log(4), rel_tol=1e-15)

exchange._BUFFER_NUMBERS = 50
for old_count, new_count in ((23, 31), (2, 9), (9, 2)):
    rows, sources = generator.normal(size=(old_count, 7)), generator.integers(old_count, size=new_count)
    bounds = balance.by_cost(generator.exponential(size=new_count), team.size)
    route = exchange.Exchange(team, sources, balance.even(old_count, team.size), bounds)
    arrived = np.empty((len(route), 7))
    route.copy(rows[team.share(old_count)], arrived)
    assert np.array_equal(team.gather(arrived), rows[sources])

# The last rank alone wants a pause; the first is already done; the others would work for ever.
with WorkStealing(team, lambda: team.rank == team.size - 1, Jobs(0)) as session:
    while team.rank and not session.interrupted():
        time.sleep(0.001)
    assert not list(session.stolen(None))
team.comm.Barrier()  # or a rank that is still in that session would refuse a request of the next

# One rank has all the work and is in one endless model run. Every other must find it, and all must come back.
jobs = Jobs(10_000_000 * (team.rank == 1))
with WorkStealing(team, lambda: False, jobs) as session:
    while len(jobs) and len({rank for _, rank in jobs.done}) < team.size - 1:
        time.sleep(0.01)
    with session._lock:
        kept, jobs.waiting = len(jobs), 0
    for stolen in session.stolen(lambda work: Jobs(0, work)):
        stolen.taken[0].append(team.rank)
assert sorted(number for number, _ in jobs.done) == list(range(kept, jobs.count))
assert {rank for _, rank in jobs.done} == (set(range(team.size)) - {1} if team.rank == 1 else set())
if team.leads:
    print("all agreed")
