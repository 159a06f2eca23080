"""Project the efficiency of one repeat on 64 to 4,096 ranks, from a recording made on one.

    python benchmarks/projection.py [--case CASE] [--set TABLE.KEY=VALUE]...

The recording holds, for each step of a real run: each chain's parent, its forecast and its actual cost in CPU
time, and the size of every collective. The replay draws N chains from it,
family by family, deals them out with the program's own `balance.by_cost`, and adds up

    the busiest rank's chains + the largest exchange of particles + the collectives + the bookkeeping.

The network is assumed, not measured. Starting up, checkpoints, results and work stealing are left out.
"""

import argparse
import math
import os
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.case.load import load_case
from postrisk_mpi.parallel import balance
from postrisk_mpi.parallel.exchange import Exchange
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics, resampling
from postrisk_mpi.smc.execution import batches
from postrisk_mpi.smc.sampler import Sampler

LATENCY, BANDWIDTH = 10e-6, 1e9  # seconds a message, and bytes a second for each rank
RANKS = (64, 256, 1024, 4096)
CASE = Path(__file__).resolve().parent.parent / "inputs/aquifer2d/case.toml"
SETTINGS = ("sampler={particles=128, move='pcn'}", "posterior={cess=0.5, steps=10}", "risk={steps=10}")


@dataclass
class Step:
    forecast: Floats | None = None  # of each chain's cost; None where the chains stay on their ranks
    parents: Ints | None = None
    actual: Floats = field(default_factory=lambda: np.empty(0))
    collectives: list[tuple[int, int]] = field(default_factory=list)  # bytes: fixed, and for each chain


def cpu_seconds() -> float:
    return time.process_time() + sum(os.times()[2:4])


class Listener(Team):
    """A team of one that notes what a larger one would send."""

    step = Step()
    chains = 1

    def gather(self, rows: Any) -> Any:
        per_chain = len(rows) == self.chains
        self.step.collectives += [(8, 0), (0, rows.nbytes // self.chains) if per_chain else (rows.nbytes, 0)]
        return rows

    def _reduce(self, values: Any, operation: Any) -> Any:
        self.step.collectives.append((values.nbytes, 0))
        return values

    def bounds(self, rows: int) -> Ints:
        self.step.collectives.append((8, 0))
        return super().bounds(rows)

    def count(self, counts: Any) -> Any:
        self.step.collectives.append((500, 0))
        return super().count(counts)


def record(path: Path, overrides: list[str]) -> tuple[list[Step], int]:
    """The steps of one run, and the bytes of a particle. Chains run one at a time, so that each is timed."""
    case, team, steps = load_case(path, overrides), Listener(), []
    problem = replace(case.problem, simulator=replace(case.problem.simulator, batch=1))
    sampler, by_cost = Sampler(problem, case.settings, team, case.seed), balance.by_cost

    def forecast(costs: Floats, ranks: int) -> Ints:
        team.step.forecast = costs
        return by_cost(costs, ranks)

    def exchange(team: Listener, sources: Ints, *bounds: Ints) -> Exchange:
        team.step.parents = sources
        return Exchange(team, sources, *bounds)

    with (
        patch.object(batches, "time", SimpleNamespace(perf_counter=cpu_seconds)),
        patch.object(heuristics, "QUICK_SECONDS", 0.0),
        patch.object(balance, "by_cost", forecast),
        patch("postrisk_mpi.smc.execution.runner.Exchange", exchange),
    ):
        state = sampler.start()
        while not sampler.finished(state):
            team.step, team.chains = Step(), len(state.particles)
            state, _ = sampler.step(state)
            seconds = state.population.chains.seconds
            seconds[0] = seconds[1]  # the first also pays for loading compiled code
            team.step.actual = seconds.copy()
            steps.append(team.step)
    case.close()
    return steps, 8 * (case.prior.size + (case.noise.size if case.noise else 0) + 2)


def enlarge(step: Step, chains: int, chance: np.random.Generator) -> tuple[Ints, Ints]:
    """Which recorded chain each of `chains` stands for, and its parent. Siblings stay neighbours."""
    count = len(step.actual)
    if step.parents is None:
        return chance.integers(count, size=chains), np.arange(chains)
    drawn = chance.integers(count, size=2 * chains + count)
    children, first = np.bincount(step.parents, minlength=count)[drawn], np.searchsorted(step.parents, drawn)
    parents = np.repeat(np.arange(len(drawn)), children)[:chains]
    recorded = first[parents] + np.arange(chains) - (np.cumsum(children) - children)[parents]
    return recorded, parents * chains // (parents[-1] + 1)


def exchange_seconds(parents: Ints, old: Ints, new: Ints, particle_bytes: int) -> float:
    ranks = len(old) - 1
    receiver, parent = np.unique([np.repeat(np.arange(ranks), np.diff(new)), parents], axis=1)
    sender = np.searchsorted(old, parent, side="right") - 1
    busiest = max(np.bincount(side[sender != receiver], minlength=1).max() for side in (sender, receiver))
    return busiest * particle_bytes / BANDWIDTH + LATENCY * ranks  # an Alltoallv visits every rank


def replay(
    steps: list[Step], particle_bytes: int, chains: int, ranks: int
) -> tuple[float, float, float, float]:
    """Seconds: of all chains; of the busiest rank when dealt by cost, and evenly; and of all else."""
    chance, bounds, team = np.random.default_rng(1), balance.even(chains, ranks), Team.alone()
    total = balanced = even = overhead = 0.0
    for step in steps:
        recorded, parents = enlarge(step, chains, chance)
        running = np.concatenate([[0.0], np.cumsum(step.actual[recorded])])
        if step.forecast is not None:
            began, old = time.process_time(), bounds  # every rank does this much for all chains
            resampling.systematic(np.full(chains, 1 / chains), chains, 0.5)
            bounds = balance.by_cost(step.forecast[recorded], ranks)
            Exchange(team, parents, np.array([0, chains]), np.array([0, chains]))
            overhead += time.process_time() - began + exchange_seconds(parents, old, bounds, particle_bytes)
        for fixed, each in step.collectives:
            overhead += 2 * math.log2(ranks) * (LATENCY + fixed / BANDWIDTH) + each * chains / BANDWIDTH
        total += running[-1]
        balanced += np.diff(running[bounds]).max()
        even += np.diff(running[balance.even(chains, ranks)]).max()
    return total, balanced, even, overhead


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--case", type=Path, default=CASE)
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()
    steps, particle_bytes = record(arguments.case, [*SETTINGS, *arguments.set])
    low, middle, high = np.quantile(steps[-2].actual, [0.05, 0.5, 0.95]) * 1e3
    print(
        f"{len(steps)} steps; late on, a chain costs {middle:.0f} ms (5 to 95 %: {low:.0f} to {high:.0f} ms)"
    )
    print("Projected efficiency, %: as recorded / with a model 100 times dearer (the same, dealt out evenly)")
    print(f"{'chains':>8}" + "".join(f"{f'{ranks} ranks':>16}" for ranks in RANKS))
    for chains in (1_000, 4_096, 20_000, 100_000):
        cells = []
        for ranks in RANKS:
            total, balanced, even, rest = replay(steps, particle_bytes, chains, ranks)
            times = (balanced + rest, balanced + rest / 100, even + rest / 100)
            cells.append("{:.0f} / {:.0f} ({:.0f})".format(*(100 * total / ranks / each for each in times)))
        print(f"{chains:8,}" + "".join(f"{cell:>16}" for cell in cells))


if __name__ == "__main__":
    main()
