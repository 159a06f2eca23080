"""The state of a guided run. All but `chains` is the same on every rank. `store/v1.py` stores it."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.smc.guided import heuristics as h
from postrisk_mpi.smc.guided.draws.anchor import Anchor
from postrisk_mpi.smc.guided.frame import Frame
from postrisk_mpi.smc.guided.pathways import Plane
from postrisk_mpi.smc.guided.scales import Level, NormalScores, Pairs
from postrisk_mpi.smc.guided.target import Aim, Territories
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.records import Outcome, Point, Way
from postrisk_mpi.smc.state import History, Work

StepName = Literal[
    "anchor",
    "other modes",
    "weighted draws",
    "draw checks",
    "draw runs",
    "draw",
    "temper",
    "modes",
    "next mode",
    "learning runs",
    "posterior runs",
    "quantities",
    "pilot",
    "pilot runs",
    "descents",
    "wide runs",
    "pilot again",
    "settle",
    "level",
    "level runs",
    "pool posterior",
    "pool hazards",
    "done",
]
# Of a level's table of real runs. The places across any planes follow them.
COLUMNS = ("group", "chance", "progress", "score", "log_ratio", "real")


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
    predictions: Floats | None = None  # the twin's; checkpoints from before version 0.2 lack them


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
    evidence_variance: float = 0.0  # relative; a rough guess
    log_weights: Floats | None = None  # of the twin's particles, if they are weighted draws
    log_ratio: float = 0.0  # of the model's evidence over the twin's
    failing: float = 0.0  # the share of the twin's posterior on which the model fails


@dataclass(frozen=True)
class Ladder:
    """Levels above the posterior, and their samples. `traces` holds the states' marks; see `guide`."""

    levels: tuple[Level, ...] = ()
    traces: tuple[Floats, ...] = ()  # (chains, moves, marks), of the posterior and of each level that is done
    log_weights: Floats | None = None  # of weighted draws, which have no levels


@dataclass(frozen=True)
class Draws:
    """Owner: `draws`."""

    mode: Anchor | None = None
    particles: Floats | None = None  # the posterior's: their marks, then the model's score
    climbs: int = 0  # earlier ladders
    anchors: tuple[Anchor, ...] = ()  # of the ladder
    goals: Floats | None = None  # if a threshold is out of reach: the others, and the level that bounds it
    lowest: float = 0.0  # of the heights that are drawn
    expected: Floats | None = None  # the number of draws in each bin of heights
    rows: Floats | None = None  # see `solving.Table`
    chosen: Floats | None = None  # for each solved draw, as in `SharedState`


@dataclass(frozen=True)
class Pilot:
    """Owner: `pilot`."""

    starts: Floats | None = None  # states of the posterior, from which the levels start again
    ladder: Ladder = field(default_factory=Ladder)
    steps: tuple[float, ...] = ()  # that suit the posterior and each level
    pairs: Pairs = field(default_factory=lambda: Pairs(np.empty(0), np.empty(0)))
    frame: Frame | None = None  # of the posterior


@dataclass(frozen=True)
class WideDraws:
    """What draws that were wider than the posterior have shown about one threshold."""

    goal: float
    count: float
    scale: float  # their spread over the posterior's
    unexplained: int  # those that reached the threshold on no known pathway


@dataclass(frozen=True)
class Hits:
    """Some of the wide draws on which the model has reached a threshold, and the twin is far from it."""

    states: Floats
    levels: Floats  # the score that each has reached
    goals: Floats  # the same, or more for one that has fallen short
    tried: Floats  # 1 once a probe has started from it


@dataclass(frozen=True)
class Probe:
    """The runs from which the plane of one hit's pathway is being learned."""

    goal: float
    level: float  # the score that counts as hazardous so far
    functionals: Floats  # give the first features of a state
    components: int  # the state's last, which are the other features
    offset: Floats  # of the hit from the posterior's centre
    features: Floats  # (runs, features)
    scores: Floats  # the model's
    rounds: int = 0
    kept: float = 1.0  # the share of the offset about which the next round lies
    plane: Plane | None = None
    is_settled: bool = False  # the last round has hardly turned the plane


@dataclass(frozen=True)
class PathwayFindings:
    """Of the searches for pathways. Owner: `search`."""

    planes: tuple[Plane, ...] = ()
    surveys: tuple[WideDraws, ...] = ()
    hits: Hits | None = None
    probe: Probe | None = None
    rounds: int = 0  # of descents on the twin


@dataclass(frozen=True)
class Mode:
    frame: Frame  # its normal approximation
    log_weight: float  # its share of the posterior, by that


@dataclass(frozen=True)
class ModeResult:
    outcome: Outcome
    evidence_variance: float
    posterior: Particles  # some of its particles
    hazardous: Particles | None


@dataclass(frozen=True)
class Modes:
    """The modes of a posterior that has several, and how far their runs have got. Owner: `by_mode`."""

    found: tuple[Mode, ...]  # the heaviest first
    territories: Territories
    results: tuple[ModeResult, ...] = ()
    # The rest is of the mode whose run is under way.
    spent_before: tuple[int, int] = (0, 0)  # real runs and gradients
    runs: int = 0  # that it may use
    gradients: int = 0
    floor: float = 0.0  # a probability within it that is too low to matter
    posterior: Particles | None = None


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
    beyond: tuple[Point, ...] | None = None  # the curve of an earlier sweep, up to the rarest level reached
    is_repeated: bool = False  # an earlier sweep has left doubt, and this one gets all the runs that are left

    @property
    def table(self) -> dict[str, Floats]:
        """Return the real runs of all levels by column, and their "marks"."""
        rows = np.vstack(self.runs)
        columns = dict(zip(COLUMNS, rows.T, strict=False))
        return columns | {
            "marks": np.column_stack([columns["progress"], columns["score"], rows[:, len(COLUMNS) :]])
        }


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
    modes: Modes | None = None
    findings: PathwayFindings | None = None  # None before the search
    rules_out: tuple[float, ...] = ()  # for each threshold, once several modes have been pooled
    draws: Draws | None = None  # None if the run uses Hamiltonian chains

    @property
    def weighted(self) -> Draws:
        assert self.draws is not None
        return self.draws

    @property
    def waiting_runs(self) -> int:
        return sum(len(one.states) for one in self.waiting)


@dataclass(frozen=True)
class GuidedState(SharedState):
    chains: Chains = field(kw_only=True)
