"""What a sampler reports: a record for each step, and an outcome for each repeat."""

import math
from dataclasses import dataclass, field
from typing import Literal

StageName = Literal[
    "prior",
    "posterior",
    "quantity",
    "risk",
    "mcmc",
    "bridge",
    "search",
    "pilot",
    "model",
    "optimisation",
    "draws",
]
Milestone = Literal["posterior", "hazard"]
Ending = Literal["reached", "died", "floor", "plateau", "budget"]


class CodedWarning(str):
    """A warning's sentences for the user, with a short `code` by which programs know it."""

    code: str

    def __new__(cls, code: str, text: str) -> "CodedWarning":
        warning = super().__new__(cls, text)
        warning.code = code
        return warning

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return CodedWarning, (self.code, str(self))

    def followed_by(self, advice: str) -> "CodedWarning":
        return CodedWarning(self.code, f"{self} {advice}")


@dataclass(frozen=True)
class Record:
    """One step. The same on every rank and, but for the times, on any number of ranks."""

    stage: StageName  # "prior" draws the particles; "quantity", "bridge", "search" and "model" move none
    index: int  # of the step within its stage, from 1
    exponent: float  # alpha
    level: float  # T, in the user's terms; NaN before the second stage
    log_evidence: float  # so far
    log_probability: float  # of reaching `level`
    particles: int
    ess: float  # after reweighting and before resampling, as a share of the particles
    resampled: bool
    acceptance: float  # NaN where nothing was moved
    step_size: float
    moved: float  # the share of chains that left their starting point
    ancestors: int  # distinct ancestors from the start of the stage
    forward: int  # model runs in this step
    quantity: int
    failed: int
    progress: float  # a guess at the share of the repeat that is done
    milestone: Milestone | None = None  # the particles now sample this, equally weighted
    seconds: tuple[float, ...] = field(default=(), compare=False)  # each rank's working time; see `History`
    steps: int = 0  # Metropolis steps of each chain
    autocorrelation: float = 0.0  # between where the chains began and where they ended
    score_autocorrelation: float = 0.0  # the same for the quantity alone, or the log-likelihood
    twin: int = 0  # runs of the twin
    busiest: float = field(default=0.0, compare=False)  # the most of `seconds`


@dataclass(frozen=True)
class Evaluations:
    """Model runs. `runs` counts a parameter set once, whichever of forward and quantity it was used for."""

    forward: int = 0
    quantity: int = 0
    runs: int = 0
    screen: int = 0
    failures: dict[str, int] = field(default_factory=dict)  # by cause, without those of the search
    search: int = 0  # the part of `runs` that the search made
    twin: int = 0  # runs of the twin, most of them with a gradient
    further: int = 0  # runs of executables for the quantity of a set that is among `runs` already

    @property
    def failed(self) -> int:
        return sum(self.failures.values())

    def __add__(self, other: "Evaluations") -> "Evaluations":
        causes = sorted({*self.failures, *other.failures})
        return Evaluations(
            self.forward + other.forward,
            self.quantity + other.quantity,
            self.runs + other.runs,
            self.screen + other.screen,
            {cause: self.failures.get(cause, 0) + other.failures.get(cause, 0) for cause in causes},
            self.search + other.search,
            self.twin + other.twin,
            self.further + other.further,
        )


@dataclass(frozen=True)
class Point:
    """One repeat's estimate of the probability of reaching a level."""

    level: float  # in the user's terms
    log_probability: float  # -inf where no particle got there
    variance: float  # of log_probability
    dof: float = math.inf  # the degrees of freedom of that variance
    upper_bound: float | None = None  # of the probability, where no particle got there
    shared_variance: float = 0.0  # allows for what other repeats are likely to miss as well


@dataclass(frozen=True)
class Way:
    """A group of the hazard particles that a gap separates from the others."""

    share: float
    particles: tuple[int, ...]  # the numbers of a few to show


@dataclass(frozen=True)
class Outcome:
    """What one repeat found, or has found so far."""

    finished: bool
    hazards: tuple[Point | None, ...]  # in the hazard's order; None where not reached yet
    curve: tuple[Point, ...]  # the exceedance curve, from likely to rare
    log_evidence: float | None  # None without data, or before the posterior is reached
    evaluations: Evaluations
    history: tuple[Record, ...]
    warnings: tuple[CodedWarning, ...]
    hazard_level: float | None = None  # the threshold of the last "hazard" milestone
    diagnostics: dict[str, float] = field(default_factory=dict)  # such as r_hat
    rules_out: tuple[float | None, ...] = ()  # for each hazard: a likelier pathway would have been found
    failing: float | None = None  # the probability that the model fails, if it has
    ways: tuple[Way, ...] = ()  # to the threshold `hazard_level`, the likeliest first
    rank_seconds: tuple[float, ...] = field(default=(), compare=False)  # beside those that the records hold
