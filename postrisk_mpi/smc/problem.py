"""All that the method knows of a problem: a prior, a likelihood, a quantity of interest and a hazard.

Arrays hold one particle's state a row. A failed model run gives NaN and a phrase in `causes`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.smc import heuristics as h


class Prior(Protocol):
    """A Gaussian distribution of mean zero; `white` if its covariance is the identity."""

    @property
    def size(self) -> int: ...

    @property
    def white(self) -> bool: ...

    def draw(self, streams: Streams) -> Floats:
        """Return one state from each stream."""

    def covariance_times(self, vectors: Floats) -> Floats:
        """Return each row times the covariance."""


@dataclass(frozen=True)
class Fit:
    """How a batch of states fits the data."""

    log_likelihood: Floats  # (states,), with its normalising constant
    predictions: Floats  # (states, observations)
    causes: tuple[str, ...] = ()
    jacobian: Floats | None = None  # (states, observations, prior size): of the residuals, by the state
    quantity: Floats | None = None  # (states,), if the simulator `runs_once`; NaN where the run gave none


class Likelihood(Protocol):
    @property
    def size(self) -> int:
        """The number of observations."""

    @property
    def differentiable(self) -> bool:
        """Whether `fit` can return the Jacobian."""

    @property
    def poorest_fit(self) -> float:
        """The log-likelihood below which the errors alone would put the truth once in a thousand times."""

    def fit(self, states: Floats, jacobian: bool = False) -> Fit:
        """Run the model for each state, and return how it fits."""

    def log_likelihood(self, predictions: Floats) -> Floats: ...

    def residuals(self, predictions: Floats) -> Floats:
        """Return predictions less observations, whitened: about standard normal where the model fits."""


class Quantity(Protocol):
    def __call__(self, states: Floats, limit: float, /) -> tuple[Floats, tuple[str, ...]]:
        """Return the values and the causes of failures. Values above `limit` may come back as +inf."""


@dataclass(frozen=True)
class Simulator:
    """One model as the method sees it. Without a likelihood or a quantity, that stage is skipped.

    A parameter set counts as one run. Executables may have to run again for its quantity, and these
    *further* runs are counted apart: so many straight after the set's fit, and so many at any other time.
    """

    likelihood: Likelihood | None
    quantity: Quantity | None
    batch: int = 1  # the most states worth passing in one call
    code: Literal["built-in", "python", "executable"] = "built-in"  # the others can fail on one host alone
    runs_once: bool = False  # a fit brings the quantity with it, which the particle then keeps
    further_after_fit: int = 0
    further_later: int = 0


class Errors(Protocol):
    """The observed values and the law of their errors."""

    values: Floats
    dof: float | None  # of Student's t; None for normal errors

    def log_likelihood(self, predictions: Floats) -> Floats: ...

    def slopes(self, predictions: Floats) -> Floats:
        """Return the gradient of the log-likelihood."""

    def precision_times(self, vectors: Floats) -> Floats:
        """Return each row times the inverse of the errors' covariance."""

    def draw(self, streams: Streams) -> Floats: ...


class Twin(Protocol):
    """A fast version of the model that has gradients. Its quantity is the `reduction` of its branches."""

    @property
    def errors(self) -> Errors | None: ...

    @property
    def batch(self) -> int: ...

    @property
    def branches(self) -> int: ...

    @property
    def reduction(self) -> Literal["lowest", "highest"]: ...

    @property
    def is_model(self) -> bool:
        """Whether it is the model itself, whose runs the budget limits."""

    def run(
        self, states: Floats, quantity: bool, weigh: Callable[[slice, Floats], Floats] | None
    ) -> tuple[Floats, Floats]:
        """Return the outputs (predictions, then any branches), and the gradient of their weighted sum.

        `weigh` is given some rows and their outputs, and returns the weights. None asks for no gradient.
        """

    def jacobians(
        self, states: Floats, quantity: bool, weigh: Callable[[slice, Floats], Floats], sums: int
    ) -> tuple[Floats, Floats]:
        """Like `run`, for so many sums. The weights and the gradients have them along their middle axis."""


class Learner(Protocol):
    """Fits a twin to runs of the model. Outputs are the predictions, then the quantity of any hazard."""

    @property
    def most_runs(self) -> int: ...

    def fit(self, states: Floats, outputs: Floats) -> tuple[Floats, Floats]:
        """Return the twin's coefficients, and by how much it misses each run that is left out in turn."""

    def twin(self, coefficients: Floats) -> Twin: ...


@dataclass(frozen=True)
class Hazard:
    """R >= threshold, R <= threshold, or low <= R <= high. `thresholds` keeps the user's order.

    The method works with a *score*, which rises towards the hazard. A *level* is the same thing in the user's
    terms: a value of R, or for `between` the distance of R from the interval.
    """

    kind: Literal["above", "below", "between"]
    thresholds: tuple[float, ...]

    @property
    def sign(self) -> float:
        """The score of a level is sign * level."""
        return 1.0 if self.kind == "above" else -1.0

    @property
    def goals(self) -> tuple[float, ...]:
        """The score at which each hazard begins."""
        return (0.0,) if self.kind == "between" else tuple(self.sign * value for value in self.thresholds)

    def score(self, quantity: Floats) -> Floats:
        if self.kind == "between":
            low, high = self.thresholds
            return np.minimum(quantity - low, high - quantity)
        return self.sign * quantity

    def level(self, score: float) -> float:
        return self.sign * score + 0.0  # never -0.0

    def limit(self, score: float) -> float:
        """Return the largest quantity that still reaches a score."""
        if self.kind == "above":
            return math.inf
        return -score if self.kind == "below" else math.nextafter(self.thresholds[1] - score, math.inf)


@dataclass(frozen=True)
class Problem:
    prior: Prior
    simulator: Simulator
    hazard: Hazard | None = None
    screen: Simulator | None = None  # a cheap model for delayed acceptance
    max_failed: float | None = None  # the share of failed runs above which the job stops; see `counts`
    twin: Twin | None = None
    no_twin: str = "the model has none"  # the reason, where there is none
    learner: Learner | None = None  # if the twin must be fitted first
    twin_price: float = 0.0  # a guess at a gradient's cost in runs of the model, from sizes alone

    @property
    def proposal_likelihood(self) -> Likelihood | None:
        """The likelihood that guides the kernels: the screen's, if there is one."""
        return (self.screen or self.simulator).likelihood


@dataclass(frozen=True)
class Target:
    """One level's distribution: prior * likelihood ** exponent * a subset's indicator (the paper's p_k^A)."""

    exponent: float = 0.0  # alpha
    score: float | None = None  # the subset lies above this; None while tempering
    log_tie: float = 0.0  # the log weight of a score equal to it: 0 lets it in, -inf keeps it out
    soft_edge: float = 0.0  # for a screen: below the score, the weight falls by e over this width

    @property
    def on_plateau(self) -> bool:
        """Whether tied scores have a part of their weight."""
        return self.log_tie not in (0.0, -math.inf)

    def log_weight(self, scores: Floats) -> Floats:
        """Return the log of the subset's indicator; -inf for a failed run."""
        assert self.score is not None
        weights = np.where(scores > self.score, 0.0, np.where(scores == self.score, self.log_tie, -math.inf))
        if self.soft_edge > 0.0:
            below = (scores < self.score) & (scores >= self.score - h.SOFT_EDGE_REACH * self.soft_edge)
            weights[below] = (scores[below] - self.score) / self.soft_edge
        return weights

    def log_ratio(self, old: "Target", scores: Floats) -> Floats:
        """Return the log of this subset's indicator over that of `old`; -inf for a failed run."""
        with np.errstate(invalid="ignore"):
            before = 0.0 if old.score is None else old.log_weight(scores)
            return np.where(np.isnan(scores), -math.inf, self.log_weight(scores) - before)
