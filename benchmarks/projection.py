"""Project the efficiency of one repeat on 64 to 4,096 ranks, from recordings made on one.

    python benchmarks/projection.py [--case CASE] [--steps 10] [--set TABLE.KEY=VALUE]...
    python benchmarks/projection.py --own-work    # a rank's own work beside a million particles

One recording gives the CPU time of every model run of 128 chains. Larger populations are drawn from it, and
replayed with work stealing (replay.py). A second runs the sampler as rank 0 of the whole team, whose other
ranks mirror it, and gives its own work and the size of every collective. The network and the disk are
assumed. Checkpoints and results count; starting the job does not. busy_ranks.py checks the replay.
"""

import argparse
import math
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import replay
from threadpoolctl import threadpool_limits

from postrisk_mpi.case.load import load_case
from postrisk_mpi.job.options import Options
from postrisk_mpi.parallel import balance
from postrisk_mpi.parallel.exchange import Exchange
from postrisk_mpi.parallel.hosts import Hosts
from postrisk_mpi.smc import heuristics, recipes
from postrisk_mpi.smc.state import Context
from postrisk_mpi.store.ensemble_writing import MOST_PORTIONS
from postrisk_mpi.store.ensembles import LARGEST_BYTES

LATENCY, BANDWIDTH = 10e-6, 1e9  # seconds a message, and bytes a second for each rank
DISK, FILE_SECONDS = 10e9, 0.1  # bytes a second for all ranks; to make, define and flush a file
WRITER = 135e6  # bytes of results.nc a second that one rank reads, checks, transforms and writes
SIZES = ((64, 250), (64, 1000), (256, 4000), (1024, 20_000), (4096, 20_000), (4096, 100_000))  # ranks, chains
EXECUTABLE = 100  # times the native engine's cost of one run on its own
LANES = 8  # of the native engine's flow solver: a batch costs as much as the next multiple
CASE = Path(__file__).resolve().parent.parent / "inputs/aquifer2d/case.toml"


class Mirrored(replay.Listener):
    """Rank 0 of a team whose other ranks hold copies of its particles."""

    def __init__(self, ranks, recording):
        super().__init__(recording)
        self.size, self.hosts = ranks, Hosts(["one"], 0)

    def gather(self, rows):
        self.bounds(len(rows))
        return self._noted(np.concatenate([rows] * self.size))

    def bounds(self, rows):
        return self._noted(np.arange(self.size + 1) * rows)

    def add(self, integers):
        return super().add(integers) * self.size

    def count(self, counts):
        return type(counts)({key: count * self.size for key, count in super().count(counts).items()})


def load(arguments, particles, steps):
    sizes = (f"sampler={{particles={particles}, move='pcn'}}", f"posterior={{cess=0.5, steps={steps}}}")
    return load_case(arguments.case, [*sizes, f"risk={{steps={steps}}}", *arguments.set])


def own_work(arguments, ranks, each):
    """A recording of rank 0, with a few moves at each level. Its balancing is made, and then set aside."""
    case, by_cost = load(arguments, ranks * each, 3), balance.by_cost

    def copy(exchange, old, new):
        new[:] = old[np.resize(exchange._send_rows, len(new))] if len(exchange._send_rows) else old

    with (
        patch.object(
            balance, "by_cost", lambda costs, size: by_cost(costs, size) * 0 + balance.even(len(costs), size)
        ),
        patch.object(Exchange, "copy", copy),
    ):
        engine = plain_engine(case, replace(case.settings, budget=None))
        mirrored = partial(Mirrored, ranks)
        return replay.record(engine, time.process_time, mirrored, one_by_one=False)


def plain_engine(case, settings):
    """Return a function that makes the engine for a team."""
    return lambda team: recipes.plain(Context(case.problem, settings, team, case.seed))


def model_runs(arguments):
    """The recordings of 128 chains, run one by one and in batches; a particle's bytes; one lane's seconds."""
    case = load(arguments, 128, arguments.steps)
    replay.record(plain_engine(case, load(arguments, 8, 1).settings), time.process_time)
    single, batched = (
        replay.record(plain_engine(case, case.settings), time.process_time, one_by_one=alone)
        for alone in (True, False)
    )
    fields, began = case.prior.parameters(np.zeros((128, case.prior.size))), time.process_time()
    case.model.forward(fields)
    lane = (time.process_time() - began) / len(fields)
    return single, batched, 8 * (case.prior.size + (case.noise.size if case.noise else 0) + 2), lane


def native_seconds(single, batched, chains, ranks, lane):
    """All chains of a rank go through the engine as one batch, so none can be stolen."""
    chance, total, busiest = np.random.default_rng(1), 0.0, 0.0
    for alone, together in zip(single.sessions, batched.sessions, strict=True):
        costs = alone.costs.sum(axis=1)
        costs = chance.choice(costs + together.costs.sum(axis=1).mean() - costs.mean(), chains).clip(0)
        bounds = balance.even(chains, ranks)
        padding = -np.diff(bounds) % LANES * lane * alone.costs.shape[1] * (alone.kind != "Quantities")
        session = replay.Session((np.add.reduceat(costs, bounds[:-1]) + padding)[:, None], False, 1, "")
        total, busiest = total + costs.sum(), busiest + replay.session_seconds(session, ranks, LATENCY)
    return total, busiest


def executable_seconds(single, chains, ranks, particle_bytes):
    """Every third step is replayed, as each has up to a million runs."""
    chance, total, busiest = np.random.default_rng(1), 0.0, 0.0
    for session in single.sessions[1::3]:
        larger = replace(session, costs=EXECUTABLE * chance.choice(session.costs, chains), batch=1)
        total += larger.costs.sum()
        busiest += replay.session_seconds(larger, ranks, LATENCY, particle_bytes / BANDWIDTH)
    whole = EXECUTABLE * sum(session.costs.sum(axis=1).mean() for session in single.sessions) * chains
    return whole, busiest * whole / total


def other_seconds(own, steps, milestones, chains, ranks, particle_bytes, running):
    """By what they are spent on. `running` is the time of the model runs, which sets the checkpoints."""
    collectives = replay.collective_seconds(own.collectives, ranks, LATENCY, BANDWIDTH)
    exchange = 2 * chains / ranks * particle_bytes / BANDWIDTH + 20 * LATENCY
    genealogy = 16 * min(heuristics.DEPTHS[-1] * chains, max(heuristics.GENEALOGY_ENTRIES, 4 * chains))
    checkpoint = FILE_SECONDS + chains * particle_bytes / min(DISK, ranks * BANDWIDTH) + genealogy / BANDWIDTH
    results = 2 * min(chains * particle_bytes, LARGEST_BYTES)
    return {
        "own work": own.own_seconds / own.steps * steps,
        "messages": (collectives / own.steps + exchange) * steps,
        "checkpoints": checkpoint * (milestones + running // Options.checkpoint_every),
        "results": FILE_SECONDS + results / min(DISK, min(ranks, 2 * MOST_PORTIONS) * WRITER),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--case", type=Path, default=CASE)
    parser.add_argument("--steps", type=int, default=10, help="of each chain at each level")
    parser.add_argument("--set", action="append", default=[])
    parser.add_argument("--own-work", action="store_true")
    parser.add_argument("--native-only", action="store_true")
    arguments = parser.parse_args()
    threadpool_limits(1)
    if arguments.own_work:
        own = own_work(arguments, 4096, 244)
        received = sum(own.collectives) / own.steps / 1e6
        print(f"{own.own_seconds / own.steps:.3f} s a step, and {received:.0f} MB received")
        return
    single, batched, particle_bytes, lane = model_runs(arguments)
    alone, together = (1e3 * one.sessions[-2].costs.sum(axis=1).mean() for one in (single, batched))
    print(
        f"{single.steps} steps; late on, a chain costs {together:.1f} ms in a batch, and {alone:.1f} ms alone"
    )
    for ranks, chains in SIZES:
        own = own_work(arguments, ranks, max(round(chains / ranks), 16))  # fewer copies would all tie
        engines = {"native": native_seconds(single, batched, chains, ranks, lane)}
        if not arguments.native_only:
            engines["executables"] = executable_seconds(single, chains, ranks, particle_bytes)
        for name, (total, running) in engines.items():
            other = other_seconds(
                own, single.steps, single.milestones, chains, ranks, particle_bytes, running
            )
            seconds = running + math.fsum(other.values())
            lost = {"waiting": running - total / ranks, **other}
            shares = ", ".join(f"{key} {100 * part / seconds:.1f}" for key, part in lost.items())
            print(
                f"{ranks:5,} ranks {chains:7,} chains, {name:11} {100 * total / ranks / seconds:3.0f} % of "
                f"{seconds:6.1f} s; lost: {shares}",
                flush=True,
            )


if __name__ == "__main__":
    main()
