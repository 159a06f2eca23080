"""One rank asks to pause. Prints the most model runs that any rank began afterwards, for two models."""

import ctypes
import time

from postrisk_mpi.parallel.team import Team
from postrisk_mpi.parallel.work_stealing import WorkStealing

RUN_SECONDS = 0.5


class Nothing:
    def __len__(self):
        return 0

    def give_away(self):
        return None


def runs_after_the_request(team, model):
    starts, asked = [], 0.0

    def pause():
        nonlocal asked
        if team.rank == team.size - 1 and len(starts) >= 2:
            asked = asked or time.time()
        return bool(asked)

    team.comm.Barrier()
    with WorkStealing(team, pause, Nothing()) as session:
        while not starts or not session.interrupted():
            starts.append(time.time())
            model()
        list(session.stolen(None))
    asked = team.largest(asked)
    return int(team.largest(sum(start > asked for start in starts)))


world, holding_the_lock = Team(), ctypes.PyDLL(None).usleep
models = (lambda: time.sleep(RUN_SECONDS), lambda: holding_the_lock(int(1e6 * RUN_SECONDS)))
found = [runs_after_the_request(world, model) for model in models]
if world.leads:
    print(*found)
