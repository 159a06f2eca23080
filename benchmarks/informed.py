"""Effective samples a second of the informed move and of tuned pCN, on the paper's 2D posterior.

    python benchmarks/informed.py [--chains 24] [--steps 3000]

Both moves start from the same posterior particles and are tuned as in a run; pCN gets `--longer` times the
steps, since it needs them. A function's effective samples come from its autocorrelation over all chains, cut
off by Geyer's rule. Time is the CPU time of the steps alone. Needs ../shared.
"""

import argparse
import math
import sys
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from support import SHARED

from postrisk_mpi.case.load import load_case
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.counts import Allowance
from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.kernels import schedule
from postrisk_mpi.smc.kernels.base import Tuning
from postrisk_mpi.smc.kernels.registry import KERNELS
from postrisk_mpi.smc.particles import Chains
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.resampling import Sample
from postrisk_mpi.smc.settings import PosteriorSettings, Settings
from postrisk_mpi.smc.state import Context, Shape, Work
from postrisk_mpi.smc.surrogates.screen import ScreenFit

KEPT, THRESHOLD, HORIZON = 150, 300.0, 3500.0


def posterior_particles(problem, chains):
    settings = Settings(chains, move="informed", posterior=PosteriorSettings(steps=48))
    sampler = recipes.plain(Context(problem, settings, Team.alone(), 1))
    state = sampler.start()
    while state.target.exponent < 1.0:
        state, _ = sampler.step(state)
    return state.particles.flat()


class Walker:
    def __init__(self, problem, move, start):
        team, settings, count = Team.alone(), Settings(), len(start)
        self.executor, self.particles, self.walks = Executor(problem, settings, team), start, 0
        kernel = KERNELS[move](problem, settings, tuning=Tuning({"pcn": 0.04, "informed": 0.2}, {}))
        sample = Sample.by_weight(team, start, np.full(count, 1 / count))
        self.kernel = kernel.adapt(sample, Target(1.0), self.executor.jacobians)

    def walk(self, steps, kept=1, tune=False):
        """The kept particles and the CPU seconds."""
        count, self.walks = len(self.particles), self.walks + 1
        chains = Chains.fresh(self.particles.like(count, kept), 0)
        chains.particles[:, -1] = self.particles
        streams, began = Streams.of(chains.slots, self.kernel.name, self.walks), time.process_time()
        walk = self.executor.walk(
            self.kernel, Target(1.0), ScreenFit(), Shape(count, kept, steps), 0, streams
        )
        work, _ = self.executor.run(walk, chains, Work(), Allowance(1.0, {}), lambda: False)
        seconds = time.process_time() - began
        if tune:
            self.kernel = schedule.tuned(self.kernel, walk.turns, work.counts, "posterior")
        self.particles = chains.particles[:, -1].copy()
        return chains.particles, seconds


def effective_samples(values):
    """`values` is (chains, samples)."""
    centred, length = values - values.mean(), values.shape[1]
    correlation = np.array(
        [np.mean(centred[:, lag:] * centred[:, : length - lag]) for lag in range(length // 2 * 2)]
    )
    pairs = (correlation[::2] + correlation[1::2]) / correlation[0]
    pairs = np.minimum.accumulate(pairs[: np.argmax(pairs <= 0) if (pairs <= 0).any() else None])
    return values.size / (2 * pairs.sum() - 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--chains", type=int, default=24)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--longer", type=int, default=20)
    parser.add_argument("--kept", type=int, default=KEPT)
    arguments = parser.parse_args()
    threadpool_limits(1)
    problem = load_case(
        SHARED / "cases/paper-2d/posterior.toml", ["model.engine=native"], Team.alone()
    ).problem
    start, rates = posterior_particles(problem, arguments.chains), {}
    for move, steps in (("informed", arguments.steps), ("pcn", arguments.steps * arguments.longer)):
        walker = Walker(problem, move, start)
        for _ in range(8):
            walker.walk(48, tune=True)
        start = walker.particles
        population, seconds = walker.walk(steps, arguments.kept)
        states, shape = population.flat().states, population.quantity.shape
        days = np.minimum(problem.simulator.quantity(states, math.inf)[0], HORIZON).reshape(shape)
        means = problem.prior.parameters(states).mean(axis=1).reshape(shape)
        sizes = np.array([effective_samples(means), effective_samples(np.log(days))])
        rates[move], shares = sizes / seconds, (days <= THRESHOLD).mean(axis=1)
        tuning = walker.kernel.tuning
        print(
            f"{move}: step {tuning.steps[move]:.3f}, acceptance {tuning.acceptance[move]:.2f}, "
            f"{1e6 * seconds / steps / len(start):.0f} us a step; effective samples {sizes.round()}; "
            f"mean ln T {means.mean():.3f}; P(<= {THRESHOLD:g} d) = {shares.mean():.4f} "
            f"+- {shares.std(ddof=1) / math.sqrt(len(shares)):.4f}",
            flush=True,
        )
    for name, ratio in zip(
        ("field's mean", "log breakthrough time"), rates["informed"] / rates["pcn"], strict=True
    ):
        print(f"{name}: informed gives {ratio:.1f} times the effective samples a second")


if __name__ == "__main__":
    main()
