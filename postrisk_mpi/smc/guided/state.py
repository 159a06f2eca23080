"""The state of a guided run. All but `chains` is the same on every rank. `store/v1.py` stores it."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.frame import Frame
from postrisk_mpi.smc.guided.scales import Level, NormalScores, Pairs
from postrisk_mpi.smc.guided.target import Aim
from postrisk_mpi.smc.particles import Chains
from postrisk_mpi.smc.records import Point, Way
from postrisk_mpi.smc.state import History, Work

StepName = Literal[
    "draw",
    "temper",
    "learning runs",
    "posterior runs",
    "quantities",
    "pilot",
    "pilot runs",
    "settle",
    "level",
    "level runs",
    "done",
]
COLUMNS = ("group", "chance", "progress", "score", "log_ratio", "real")  # of a level's table of real runs


@dataclass(frozen=True)
class Moves:
    """How the chains move at the present target. Owner: `steps`."""

    frame: Frame | None = None
    rank: int = 0  # of the last frame
    step: float = h.FIRST_ANGLE
    count: int = 0  # of each chain
    retries: int = 0  # walks at this target that accepted too little
    ess: float = 1.0  # of the weights that led here


@dataclass(frozen=True)
class Differences:
    """Real runs that worked and are no outliers, beside what the twin gave."""

    coordinates: Floats  # on which a correction depends
    differences: Floats  # the model's predictions less the twin's
    log_ratios: Floats  # the model's log-likelihood less the corrected twin's
    unevenness: float = 0.0  # the relative variance of the ratios, with those of outliers


@dataclass(frozen=True)
class Choice:
    """The states of one level on which the model has yet to run. Owner: `waiting`."""

    chosen: Floats  # for each of the level's particles, as in `SharedState`
    states: Floats
    outputs: Floats  # the twin's


@dataclass(frozen=True)
class Training:
    """The runs that a twin is being fitted to; None before the first. Owner: `learning`."""

    states: Floats | None = None
    outputs: Floats | None = None
    error: float | None = None  # of the fit to them; see `learning._error`


@dataclass(frozen=True)
class Posterior:
    """Owner: `posterior`."""

    log_evidence: float = 0.0  # of the twin, and at the end of the model
    reached: bool = False
    mismatches: tuple[float, ...] = ()  # the variance of the log ratios, in each round of real runs
    last_round: bool = False  # the twin is left as it is, and the runs only add to the particles
    runs: tuple[Differences, ...] = ()  # of the latest rounds, and of the pilot
    effective_runs: float = 0.0  # among the particles


@dataclass(frozen=True)
class Ladder:
    """Levels above the posterior, and their samples. Rows of `traces` hold the progress and the score."""

    levels: tuple[Level, ...] = ()
    traces: tuple[Floats, ...] = ()  # (chains, moves, 2), of the posterior and of each level that is done


@dataclass(frozen=True)
class Pilot:
    """Owner: `pilot`."""

    starts: Floats | None = None  # states of the posterior, from which the levels start again
    ladder: Ladder = field(default_factory=Ladder)
    steps: tuple[float, ...] = ()  # that suit the posterior and each level
    pairs: Pairs = field(default_factory=lambda: Pairs(np.empty(0), np.empty(0)))


@dataclass(frozen=True)
class Design:
    """The levels that the estimate rests on, and what each may cost. Owner: `design`."""

    levels: tuple[Level, ...]
    score_scale: NormalScores  # of the twin's score
    masses: Floats  # the pilot's guess at the log of each level's, from the posterior on
    goals: Floats  # the thresholds' scores that the pilot has reached
    probabilities: Floats  # its guess at theirs
    mismatch: float  # the relative variance of the likelihood ratios
    steps: tuple[float, ...]
    gradients: int  # of each level
    runs: tuple[int, ...]


@dataclass(frozen=True)
class Tail:
    """Owner: `tail`."""

    design: Design | None = None
    traces: tuple[Floats, ...] = ()
    runs: tuple[Floats, ...] = ()  # of each level; see `COLUMNS`
    curve: tuple[Point, ...] = ()
    hazards: tuple[Point, ...] = ()
    hazard_level: float | None = None
    ways: tuple[Way, ...] = ()
    failing: float | None = None

    @property
    def table(self) -> dict[str, Floats]:
        """The real runs of all levels."""
        return dict(zip(COLUMNS, np.vstack(self.runs).T, strict=True))


@dataclass(frozen=True)
class SharedState:
    """All but the chains."""

    step: StepName = "draw"  # that is under way, or comes next
    work: Work | None = None  # None until it has begun
    history: History = field(default_factory=History)
    aim: Aim = field(default_factory=Aim)
    moves: Moves = field(default_factory=Moves)
    chosen: Floats | None = None  # for each particle, the chance that it had of a real run; 0 if it gets none
    waiting: tuple[Choice, ...] = ()  # of earlier levels
    steps_put_off: int = 0  # so far; they have no record, but each has random streams of its own
    training: Training | None = None  # only while a twin is being learned
    posterior: Posterior = field(default_factory=Posterior)
    pilot: Pilot = field(default_factory=Pilot)
    tail: Tail = field(default_factory=Tail)
    diagnostics: dict[str, float] = field(default_factory=dict)

    @property
    def waiting_runs(self) -> int:
        return sum(len(one.states) for one in self.waiting)


@dataclass(frozen=True)
class GuidedState(SharedState):
    chains: Chains = field(kw_only=True)
