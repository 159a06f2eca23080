"""What a kernel is. To add one, subclass `Kernel` in a file of its own and list it in `registry`.

A kernel only proposes: `execution/metropolis.py` runs the model and accepts or rejects. It adapts between
levels and never within one, so every chain leaves its target exactly invariant.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.problem import Likelihood, Problem, Target
from postrisk_mpi.smc.resampling import Sample
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.surrogates.jacobian import Secants

Jacobians = Callable[[Floats], Floats]  # of the residuals, at some states
SCREENED = "screened "  # before the label of a kernel whose steps run on a screen


@dataclass
class Walkers:
    """The present particles of a batch of chains, with the residuals' Jacobian if the kernel needs it."""

    particles: Particles
    jacobian: Floats | None = None


class Proposal(NamedTuple):
    """New states, and log[p(new) q(old | new) / p(old) q(new | old)] for the prior p and the proposal q."""

    states: Floats
    log_ratio: Floats | float = 0.0
    log_reverse: Callable[[Walkers], Floats] | None = None  # the part that needs the model's new output
    # The part that needs the new quantity too. It has its own test, so the reverse move must negate it.
    log_scored: Callable[[Particles], Floats] | None = None


class Cost(NamedTuple):
    """In runs of the real model."""

    per_proposal: int = 1
    per_start: int = 0  # of a chain, as for its first Jacobian
    per_level: int = 0  # at most, to adapt


class Tuning(NamedTuple):
    """By label: the step size, and the acceptance at the last level that used it."""

    steps: dict[str, float]
    acceptance: dict[str, float]


@dataclass(frozen=True)
class Kernel(ABC):
    problem: Problem
    settings: Settings
    arrays: dict[str, Floats] = field(default_factory=dict)  # what it has learned; checkpoints store the keys
    tuning: Tuning = field(default_factory=lambda: Tuning({}, {}))

    name: ClassVar[str]  # as in sampler.move
    needs_white_prior: ClassVar[bool] = False
    needs_jacobian: ClassVar[bool] = False
    needs_population: ClassVar[bool] = False  # it learns from more chains than the MCMC baseline has
    takes_scales: ClassVar[bool] = False  # sampler.scales
    from_paper: ClassVar[bool] = False  # if the user asks for it, it is tuned exactly as the paper says
    target_acceptance: ClassVar[float] = h.ACCEPTANCE
    tuning_power: ClassVar[float] = 1.0  # below 1 for a gentler change of the step size
    shortest_step: ClassVar[float] = 0.0
    longest_step: ClassVar[float] = 1.0
    reports_step: ClassVar[bool] = True  # whether the history's step size includes this one
    favours_tail: ClassVar[bool] = False  # whether the levels get runs that tempering would; see `budget`
    shows_slopes: ClassVar[bool] = True  # whether a recorder can learn from its proposals

    @abstractmethod
    def propose(self, walkers: Walkers, target: Target, step: float, streams: Streams) -> Proposal:
        """Propose for each walker from its own stream. A row's bits must not depend on the other rows."""

    def unmet_need(self) -> str | None:
        """Return why it cannot be used on this problem, with the remedy; None if it can."""
        return None

    def preference(self, particles: int) -> int | None:
        """Return its rank for a case without sampler.move, where the highest is used. None: only on request.

        The built-in kernels range from 1 for pCN, which always works, to 5 for a mixture on few unknowns.
        """
        return None

    @property
    def cost(self) -> Cost:
        return Cost()

    def first_arrays(self, jacobian: Floats, score_gradient: Floats | None) -> dict[str, Floats]:
        """Return what it would begin with, given guesses at the slopes of the residuals and of the score."""
        return {}

    def adapt(self, sample: Sample, target: Target, jacobians: Jacobians) -> Self:
        """Return the kernel for the next target, the same on every rank. Collective."""
        return self

    def cycle(self, chains: int) -> "list[Kernel]":
        """Return the kernels that the steps of a level take in turn."""
        return [self]

    @property
    def wants_secants(self) -> bool:
        """Whether `adapt` is to find the last level's secants among the arrays."""
        return False

    def recorder(self, chains: int, ticks: int) -> Secants | None:
        """Return what collects those secants during a level of so many chains and ticks."""
        likelihood = self.problem.simulator.likelihood
        if likelihood is None or not self.wants_secants:
            return None
        return Secants(likelihood, self.problem.prior.size, chains, ticks)

    @property
    def wants_emulator(self) -> bool:
        """Whether a quadratic emulator as a screen would help it."""
        return False

    @property
    def likelihood(self) -> Likelihood:
        """The likelihood that guides its proposals, for a kernel that needs data."""
        assert self.problem.proposal_likelihood is not None
        return self.problem.proposal_likelihood

    @property
    def label(self) -> str:
        """The name under which its step size and acceptance are kept."""
        return self.name

    @property
    def first_step(self) -> float:
        return h.FIRST_STEP_SIZE

    @property
    def step(self) -> float:
        steps = self.tuning.steps
        return (
            steps.get(self.label) or steps.get(SCREENED + self.label) or self.settings.step or self.first_step
        )

    def with_arrays(self, **arrays: Floats) -> Self:
        return replace(self, arrays=self.arrays | arrays)

    def sibling(self, kind: "type[Kernel]") -> "Kernel":
        """Return another kind of kernel with the same arrays and tuning, for use in a cycle."""
        return kind(self.problem, self.settings, self.arrays, self.tuning)


class Density(Protocol):
    """A distribution q that approximates the target. Which one may depend on the chain's slot."""

    def draw(self, streams: Streams) -> Floats: ...

    def log_prior_ratio(self, states: Floats, slots: Ints) -> Floats:
        """Return the log of the prior's density over q."""


class DensityKernel(Kernel):
    """A kernel that fits a density to the target, which bridge sampling can then draw from."""

    @abstractmethod
    def density(self, chains: int) -> Density: ...

    @property
    @abstractmethod
    def density_acceptance(self) -> float:
        """The share of independent draws from it that the last level accepted."""


def in_groups(
    kernels: Sequence[Kernel], groups: Ints, walkers: Walkers, target: Target, step: float, streams: Streams
) -> Proposal:
    """Return the proposal in which each walker follows the kernel of its group. None may need a Jacobian."""
    parts = []
    states = np.empty_like(walkers.particles.states)
    log_ratio = np.empty(len(groups))
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        part = kernels[group].propose(Walkers(walkers.particles[rows]), target, step, streams[rows])
        states[rows] = part.states
        log_ratio[rows] = part.log_ratio
        parts.append((rows, part))

    def log_reverse(arrived: Walkers) -> Floats:
        logs = np.zeros(len(groups))
        for rows, part in parts:
            logs[rows] = part.log_reverse(Walkers(arrived.particles[rows])) if part.log_reverse else 0.0
        return logs

    def log_scored(arrived: Particles) -> Floats:
        logs = np.zeros(len(groups))
        for rows, part in parts:
            logs[rows] = part.log_scored(arrived[rows]) if part.log_scored else 0.0
        return logs

    return Proposal(states, log_ratio, log_reverse, log_scored)


def times(rows: Floats, matrices: Floats) -> Floats:
    """Return each row times one matrix, or its own: one product at a time, so the batch cannot matter."""
    return np.matmul(np.ascontiguousarray(rows)[:, None, :], matrices)[:, 0]


def squares(rows: Floats) -> Floats:
    """Return each row's sum of squares, in an order that does not depend on the batch."""
    return np.square(rows, order="C").sum(axis=1)
