"""The Hamiltonian move keeps its target, whose gradient matches finite differences."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from problems import Linear
from scipy import stats
from smc.test_moves import DATA, exact, forward, quantity, slopes
from twins import with_twin

from postrisk_mpi.models.noise import Noise
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc.guided.correction import fit_correction
from postrisk_mpi.smc.guided.frame import Frame
from postrisk_mpi.smc.guided.hamiltonian import Hamiltonian, Trajectory
from postrisk_mpi.smc.guided.pathways import Pathways, Plane
from postrisk_mpi.smc.guided.scales import Level, NormalScores, Progress, log_level
from postrisk_mpi.smc.guided.target import Aim, TwinTarget
from postrisk_mpi.smc.problem import Hazard

CHAINS, USUAL = 12_000, Trajectory(0.4, 4)
LEVEL = Level(NormalScores(np.array([-1.0, 0.0, 2.0]), np.array([-1.5, 0.0, 1.0])), 1.2, 0.8)


@dataclass
class CurvedTwin:
    """The model of the invariance test of the other moves. `force` scales the gradient that it reports."""

    force: float = 1.0
    errors = Noise(DATA.values, DATA.std)
    branches, reduction, is_model = 1, "highest", False

    def run(self, states, with_quantity, weigh):
        outputs, rise = np.column_stack([forward(states), quantity(states)]), np.zeros_like(states)
        rise[:, 0], rise[:, 1], rise[:, 2] = 0.4 * states[:, 0], 1.0, 0.5
        jacobian = np.concatenate([slopes(states), rise[:, None]], axis=1)
        if not with_quantity:
            outputs, jacobian = outputs[:, :-1], jacobian[:, :-1]
        return outputs, self.force * np.einsum("ij,ijk->ik", weigh(slice(None), outputs), jacobian)


def worst_p_value(correlated, force=1.0, level=LEVEL, trajectory=USUAL):
    """As in test_moves.py. The exact samples are those of LEVEL."""
    problem = replace(exact(correlated, False)[0], twin=CurvedTwin(force))
    streams = Streams.of(range(1_500_000), "smooth")
    states = problem.prior.draw(streams)
    logs = -0.35 * np.square(DATA.residuals(forward(states))).sum(axis=1) + log_level(LEVEL, quantity(states))
    states = states[np.log(streams.child("keep").uniform()[:, 0]) < logs]
    start, training, fresh = states[:CHAINS], states[CHAINS : CHAINS + 200], states[CHAINS + 200 :]

    target = TwinTarget(problem, Aim(0.7, progress=Progress.plain(1), level=level))
    frame = Frame.spanning(problem.prior, target.curvature_draws(training, Streams.of(range(200), "frame")))
    frame = replace(frame, mean=frame.coordinates(training).mean(axis=0))
    kernel = Hamiltonian(problem.prior, target.evaluate, frame, trajectory)
    here = kernel.at(start.copy())
    for tick in range(12):
        with np.errstate(all="ignore"):
            here = kernel.move(here, Streams.of(range(CHAINS), "walk").at(tick))[0]
    assert (here.states != start).any(axis=1).mean() > 0.9
    assert np.array_equal(here.outputs[:, :2], forward(here.states))
    walked, independent = (np.column_stack([x, forward(x), quantity(x)]).T for x in (here.states, fresh))
    return len(walked) * min(
        stats.ks_2samp(a, b, method="asymp").pvalue for a, b in zip(walked, independent, strict=True)
    )


@pytest.mark.parametrize(("correlated", "force"), [(False, 1.0), (True, 1.0), (True, 0.6)])
def test_the_move_keeps_its_target_even_with_a_wrong_gradient(correlated, force):
    assert worst_p_value(correlated, force) > 1e-3


def test_the_move_keeps_its_target_if_the_level_kicks_only_every_few_steps():
    assert worst_p_value(True, trajectory=Trajectory(0.2, 6, 3)) > 1e-3


@pytest.mark.parametrize("step", [0.9, 0.3, 0.074, 0.04, 0.013, 1e-5])
def test_a_trajectory_ends_on_a_kick_of_the_level(step):
    _, leaps, level_every = Trajectory.of(step)
    assert leaps % level_every == 0 and leaps // level_every >= 2 and (level_every > 1) == (step < 0.075)


def test_the_invariance_test_tells_a_slightly_wrong_target():
    assert worst_p_value(True, level=replace(LEVEL, edge=1.0)) < 1e-3


@pytest.mark.parametrize("kind", ["above", "below"])
@pytest.mark.parametrize("searched", [False, True])
def test_the_gradient_of_a_corrected_and_tempered_level_matches_finite_differences(kind, searched):
    generator, problem = np.random.default_rng(1), with_twin(Linear(30, 3), 0.01, wiggle=0.1)
    problem = replace(problem, hazard=Hazard(kind, (1.0,)))
    errors = problem.twin.errors
    new, old = (
        fit_correction(
            errors, known[:, :4], known[:, 4:], known[:, :3] + known[:, 4:] + generator.normal(size=(40, 3))
        )
        for known in generator.normal(size=(2, 40, 7))
    )
    assert np.abs(new.slopes).max() > 0.1 and np.abs(new.gains).max() > 0.01 and len(new.directions)
    aim = Aim(
        0.4, new, True, old, generator.normal(size=(4, 30)), Progress(np.array([0.3]), np.array([1.7])), LEVEL
    )
    if searched:
        planes = tuple(
            Plane(kind, 0.2 * generator.normal(size=30), 0.1, 1.0, 3.0, 3.0) for kind in ("followed", "new")
        )
        start = Frame(np.eye(30)[:2], np.eye(30)[:2], np.array([0.2, 0.5]), np.array([1.0, -1.0]))
        aim = replace(
            aim, start=start, pathways=Pathways(planes, np.array([1.0, 0.9]), 3.0, LEVEL.scale, 0.8)
        )
    target = TwinTarget(problem, aim)
    states, direction = generator.normal(size=(20, 30)), generator.normal(size=30)
    ahead, behind = (target.evaluate(states + step * direction)[1] for step in (1e-6, -1e-6))
    np.testing.assert_allclose(target.evaluate(states)[2] @ direction, (ahead - behind) / 2e-6, rtol=1e-5)


def test_the_frame_of_a_linear_model_is_its_posterior():
    linear = Linear(50, 4, std=0.05, correlated=True)
    target, streams = TwinTarget(with_twin(linear), Aim(1.0)), Streams.of(range(1000), "frame")
    frame = Frame.spanning(linear.prior, target.curvature_draws(np.zeros((1000, 50)), streams))
    found = np.diag(frame.functionals @ linear.covariance @ frame.functionals.T)
    np.testing.assert_allclose(frame.variances, found, rtol=4 * np.sqrt(2 / 1000))
    assert len(found) == 4


def test_a_frame_is_widened_only_if_most_of_its_leading_directions_are_too_narrow():
    frame, weights = Frame(np.eye(12), np.eye(12), np.full(12, 1e-4), np.zeros(12)), np.ones(4000)
    normals = np.random.default_rng(1).normal(size=(4000, 12))
    ridge = frame.fitted(normals * np.where(np.arange(12) < 2, 1.0, 0.01), weights)
    assert np.array_equal(ridge.variances, frame.variances)
    sheet = frame.fitted(normals * np.where(np.arange(12) < 10, 1.0, 0.001), weights)
    np.testing.assert_allclose(sheet.variances, [0.1] * 10 + [1e-4] * 2, rtol=4 * np.sqrt(2 / 4000))
