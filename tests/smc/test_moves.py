"""One invariance test for every kernel: chains that start as exact samples of a target must stay so."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from problems import Data, Linear, Normal, simulator
from scipy import stats

from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.counts import Allowance
from postrisk_mpi.smc.execution.executor import Executor
from postrisk_mpi.smc.kernels.base import Kernel, Proposal, Tuning, squares
from postrisk_mpi.smc.kernels.registry import KERNELS, choose
from postrisk_mpi.smc.particles import Chains
from postrisk_mpi.smc.problem import Hazard, Problem, Target
from postrisk_mpi.smc.resampling import Sample
from postrisk_mpi.smc.settings import RiskSettings, Settings
from postrisk_mpi.smc.state import Context, Shape, Work
from postrisk_mpi.smc.surrogates import emulator
from postrisk_mpi.smc.surrogates.screen import ScreenFit
from postrisk_mpi.store import v1

CHAINS, STEPS, TRAINING = 12_000, 16, 1500  # fewer chains cannot tell every wrong move below from a right one
TARGET = Target(exponent=0.7, score=0.2)


def forward(x):
    return np.column_stack([x[:, 0] + 0.4 * x[:, 1] ** 2, np.exp(0.5 * x[:, 2]) - x[:, -1]])


def slopes(x):
    jacobian = np.zeros((len(x), 2, x.shape[1]))
    jacobian[:, 0, 0], jacobian[:, 0, 1] = 1.0, 0.8 * x[:, 1]
    jacobian[:, 1, 2], jacobian[:, 1, -1] = 0.5 * np.exp(0.5 * x[:, 2]), -1.0
    return jacobian


def quantity(x):
    return x[:, 1] + 0.5 * x[:, 2] + 0.2 * x[:, 0] ** 2


def terraces(x):
    return np.floor(quantity(x)) + 0.2


DATA = Data(forward, [0.9, 0.4], 0.3, slopes)
CLOSE = simulator(
    lambda x: quantity(x) + 0.1 * x[:, 0], Data(lambda x: 1.1 * forward(x), DATA.values, 0.3, slopes)
)
WRONG = simulator(lambda x: -quantity(x), Data(lambda x: forward(-x) + 1.0, DATA.values, 0.3))


@cache
def exact(correlated, tied):
    """A lopsided, curved and truncated target, and independent samples of it by rejection."""
    cells = np.arange(5)
    prior = Normal(5, np.linalg.cholesky(0.6 ** np.abs(cells - cells[:, None])) if correlated else None)
    problem = Problem(prior, simulator(terraces if tied else quantity, DATA), Hazard("above", (9.0,)))
    target = replace(TARGET, log_tie=np.log(0.3)) if tied else TARGET
    streams = Streams.of(range(1_500_000), "exact")
    states = prior.draw(streams)
    log_weights = -0.5 * target.exponent * np.square(DATA.residuals(forward(states))).sum(axis=1)
    log_weights += target.log_weight(problem.simulator.quantity(states, np.inf)[0])
    return problem, target, states[np.log(streams.child("keep").uniform()[:, 0]) < log_weights]


def worst_p_value(
    move,
    only=None,
    correlated=False,
    tied=False,
    screen=None,
    inner=1,
    emulate=False,
    secants=False,
    rise=1.0,
):
    """The smallest Kolmogorov-Smirnov p-value, times the number of tests, of walked against fresh samples."""
    problem, target, samples = exact(correlated, tied)
    problem, team = replace(problem, screen=screen), Team.alone()
    settings = Settings(screen_steps=3, risk=RiskSettings(posterior_steps=inner))
    executor = Executor(problem, settings, team)
    model = executor.model(target)
    particles = model.evaluate(samples).particles
    particles.quantity = model.quantity(samples)
    start, training, fresh = (
        particles[:CHAINS],
        particles[CHAINS : CHAINS + TRAINING],
        particles[CHAINS + TRAINING :],
    )

    kernel = KERNELS[move](problem, settings, tuning=Tuning({}, {"jump": 0.3}))
    if secants or move in ("secant", "slopes"):
        recorder = kernel.recorder(TRAINING, 1)
        recorder.note(np.arange(TRAINING), 0, training, model.evaluate(1.2 * training.states[::-1]).particles)
        kernel = kernel.with_arrays(**recorder.pooled(team, {}))
    sample = Sample(team, training, np.full(TRAINING, 1 / TRAINING), np.arange(TRAINING) / TRAINING)
    kernel = kernel.adapt(sample, target, executor.jacobians)
    if rise != 1.0:  # with the right slope of the score, the part of the ratio that mends it is close to zero
        rises = {key: rise * array for key, array in kernel.arrays.items() if key.endswith("frame_rise")}
        kernel = kernel.with_arrays(**rises)
    chains = Chains.fresh(start.like(CHAINS, 1), 0)
    chains.particles[:, 0] = start
    fit = ScreenFit(emulator.fit(problem, settings, sample) if emulate else None)
    fit = executor.prepare(chains, CHAINS, target, fit)
    walk = executor.walk(kernel, target, fit, Shape(CHAINS, 1, STEPS), 0, Streams.of(chains.slots, "walk"))
    walk = replace(walk, turns=[turn for turn in walk.turns if only in (None, turn.label)])
    assert executor.run(walk, chains, Work(), Allowance(1.0, {}), lambda: False)[1]

    end = chains.particles.flat()
    assert (end.states != start.states).any(axis=1).mean() > 0.5, (
        "a chain that stays put is trivially invariant"
    )
    assert np.array_equal(end.log_likelihood, DATA.fit(end.states).log_likelihood)
    assert np.array_equal(end.quantity, problem.simulator.quantity(end.states, np.inf)[0])
    walked, independent = (np.column_stack([p.states, p.log_likelihood, p.quantity]).T for p in (end, fresh))
    return len(walked) * min(
        stats.ks_2samp(a, b, method="asymp").pvalue for a, b in zip(walked, independent, strict=True)
    )


MOVES = {
    "random walk": {"move": "random-walk"},
    "pcn": {"move": "pcn", "correlated": True},
    "pcn on a plateau": {"move": "pcn", "tied": True},
    "jump": {"move": "learned", "only": "jump"},
    "local": {"move": "learned", "only": "local"},
    "jump in a subspace": {"move": "learned", "only": "jump", "correlated": True},
    "local in a subspace": {"move": "learned", "only": "local", "correlated": True},
    "informed": {"move": "informed", "only": "informed", "correlated": True},
    "secant": {"move": "secant", "only": "secant", "correlated": True},
    "secant screen": {"move": "secant", "screen": CLOSE},
    "secant among learned": {"move": "learned", "secants": True},
    "slopes": {"move": "slopes", "only": "slopes", "correlated": True},
    "along the score": {"move": "slopes", "only": "along score", "correlated": True},
    "along a wrong slope": {"move": "slopes", "only": "along score", "rise": 2.5},
    "slopes on a plateau": {"move": "slopes", "tied": True},
    "slopes with posterior steps": {"move": "slopes", "inner": 3},
    "slopes screen": {"move": "slopes", "screen": CLOSE},
    "posterior steps": {"move": "pcn", "inner": 4},
    "informed posterior steps": {"move": "informed", "inner": 3},
    "close screen": {"move": "pcn", "only": "screened pcn", "screen": CLOSE},
    "informed screen with posterior steps": {"move": "informed", "screen": CLOSE, "inner": 2},
    "wrong screen": {"move": "pcn", "screen": WRONG},
    "emulator": {"move": "learned", "only": "screened jump", "emulate": True},
}


@pytest.mark.parametrize("name", MOVES)
def test_the_move_leaves_its_target_invariant(name):
    assert worst_p_value(**MOVES[name]) > 1e-3


def test_every_kernel_has_an_invariance_test():
    assert {keys["move"] for keys in MOVES.values()} == set(KERNELS)


@pytest.mark.parametrize(
    ("move", "forgotten"),
    [
        ("random-walk", {"log_ratio": 0.0}),
        ("informed", {"log_reverse": None}),
        ("secant", {"log_reverse": None}),
        ("slopes", {"log_reverse": None}),
    ],
)
def test_a_kernel_that_forgets_a_part_of_its_ratio_fails(move, forgotten, monkeypatch):
    propose = KERNELS[move].propose
    monkeypatch.setattr(KERNELS[move], "propose", lambda *given: propose(*given)._replace(**forgotten))
    assert worst_p_value(move, only=move) < 1e-6


def test_steps_along_the_score_that_forget_the_new_score_fail(monkeypatch):
    kind, propose = KERNELS["slopes"], KERNELS["slopes"].propose
    monkeypatch.setattr(kind, "propose", lambda *given: propose(*given)._replace(log_scored=None))
    assert worst_p_value(**MOVES["along a wrong slope"]) < 1e-6


class Centred(Kernel):
    """A kernel that the package does not know: pCN about the mean of the particles."""

    name = "centred"

    def unmet_need(self):
        return None if self.problem.prior.white else "it needs a white prior."

    def preference(self, particles):
        return 100

    def adapt(self, sample, target, jacobians):
        _, counts, states, _ = sample.training_set(sample.weights)
        return self.with_arrays(centre=np.average(states, axis=0, weights=counts))

    def propose(self, walkers, target, step, streams):
        old, centre = walkers.particles.states, self.arrays["centre"]
        new = centre + np.sqrt(1 - step**2) * (old - centre) + step * streams.normal(len(centre))
        return Proposal(
            new, 0.5 * (squares(old) - squares(new) + squares(new - centre) - squares(old - centre))
        )


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(KERNELS, Centred.name, Centred)


@pytest.mark.parametrize("keys", [{}, {"screen": CLOSE, "inner": 2}], ids=["alone", "screened"])
def test_a_kernel_from_outside_the_package_leaves_its_target_invariant(registered, keys):
    assert worst_p_value("centred", **keys) > 1e-3


def test_a_kernel_from_outside_is_chosen_tuned_and_stored(registered):
    linear, settings = Linear(), Settings(particles=1000)
    assert choose(Linear(correlated=True).problem(0.01), settings, 1000).name != "centred"
    sampler = recipes.plain(Context(linear.problem(0.01), settings, Team.alone(), seed=1))
    state = sampler.start()
    while not sampler.finished(state):
        state = v1.unpack(v1.pack(sampler.step(state)[0]), sampler.context)
    assert isinstance(state.kernel, Centred)
    assert state.kernel.tuning.acceptance["centred"] == pytest.approx(0.3, abs=0.1)
    (point,) = sampler.outcome(state).hazards
    assert abs(point.log_probability - np.log(0.01)) < 4 * np.sqrt(point.variance) < 0.6
