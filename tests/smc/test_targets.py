"""The choice of exponents and levels, and resampling."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import levels, resampling, tempering
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.settings import PosteriorSettings, RiskSettings


@pytest.mark.parametrize("scale", [1e2, 1e12])
def test_the_exponent_brings_the_cess_to_its_target(scale):
    generator = np.random.default_rng(0)
    old, log_likelihood = generator.dirichlet(np.ones(300)), -scale * generator.chisquare(3, 300)
    exponent = tempering.next_exponent(
        Team.alone(), PosteriorSettings(cess=0.9), 0.0, np.log(old), log_likelihood
    )
    increments = np.exp(exponent * log_likelihood)
    assert (old @ increments) ** 2 / (old @ increments**2) == pytest.approx(0.9, abs=1e-4)


def test_particles_of_zero_likelihood_do_not_stall_the_exponent():
    log_likelihood = np.where(np.arange(10) < 6, -np.inf, -3.0)
    assert (
        tempering.next_exponent(
            Team.alone(), PosteriorSettings(), 0.0, np.log(np.full(10, 0.1)), log_likelihood
        )
        == 1
    )


@settings(derandomize=True, max_examples=100, deadline=None)
@given(
    st.lists(st.integers(0, 9), min_size=1, max_size=20).filter(any),
    st.integers(1, 50),
    st.floats(1e-9, 1 - 1e-9),
)
def test_systematic_resampling_gives_each_particle_its_share_to_within_one(sizes, count, uniform):
    shares = np.array(sizes) / sum(sizes)
    copies = np.bincount(resampling.systematic(shares, count, uniform), minlength=len(sizes))
    assert (np.abs(copies - count * shares) < 1 + 1e-9).all()
    assert not copies[shares == 0].any()


def test_the_logarithmic_sequence_is_the_papers_with_the_nearest_level_moved_to_a_threshold():
    sequence = levels.logarithmic(5.0, 9.5, 100)
    assert sequence[9] == pytest.approx(5.0 + 4.5 / 2)
    placed = levels.through(levels.place(sequence, [9.5, 9.0]), [9.5, 9.0])
    assert [k + 1 for k in range(100) if placed[k] != sequence[k]] == [round(100 ** (4 / 4.5))]
    assert (len(placed), placed[59], placed[-1]) == (100, 9.0, 9.5)


def test_an_adaptive_level_is_an_order_statistic_that_keeps_out_its_ties():
    scores = np.array([5.0, 1.0, 2.0, 2.0, 4.0, 3.0, 2.0, 6.0, 7.0, 8.0])
    target = levels.next_level(RiskSettings(discard=0.2), [99.0], Target(1.0), scores)
    assert target.score == 2.0
    assert np.exp(target.log_weight(scores)).sum() == 6


def test_a_plateau_loses_weight_instead_of_killing_nearly_all():
    scores = np.array([-math.inf] * 99 + [1.0])
    target = levels.next_level(RiskSettings(discard=0.5), [99.0], Target(1.0), scores)
    assert np.exp(target.log_weight(scores)).sum() == pytest.approx(50)
