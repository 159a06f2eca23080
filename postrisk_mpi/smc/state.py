"""The state of a run, as small records that never change. A step makes new ones with `replace`.

Each record has one owner, named in its docstring: no other module makes a new version of it. All records but
`Population` and the particles of `AliveDraws` are the same on every rank. `store/v1.py` says how they are
stored.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import zip_longest

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.counts import added
from postrisk_mpi.smc.genealogy import Genealogy
from postrisk_mpi.smc.kernels.base import Kernel
from postrisk_mpi.smc.kernels.schedule import Turn
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.problem import Problem, Target
from postrisk_mpi.smc.records import CodedWarning, Ending, Milestone, Outcome, Point, Record, StageName, Way
from postrisk_mpi.smc.settings import Settings
from postrisk_mpi.smc.surrogates.screen import ScreenFit


@dataclass(frozen=True)
class Shape:
    chains: int
    states_per_chain: int = 1  # that become particles
    steps: int = 0  # of each chain


@dataclass(frozen=True)
class Step:
    """The plan of the latest step. Owner: the stage that takes the step, or `bridging`."""

    shape: Shape
    stage: StageName = "prior"
    index: int = 1  # within the stage
    levels_left: float = math.inf  # a guess, for this stage
    ess: float = 1.0  # after reweighting, as a share of the particles
    resampled: bool = False
    milestone: Milestone | None = None
    ending: Ending | None = None  # why the pass ends with this step
    log_weight_cap: float | None = None  # largest importance weight in a bridge-sampling step; None in others
    keeps_quantities: bool = False  # those that particles bring to the stage "quantity" are this question's

    @property
    def gave_up(self) -> bool:
        return self.ending not in (None, "reached")


@dataclass(frozen=True)
class Population:
    """This rank's particles. Owner: `execution`."""

    chains: Chains
    log_weights: Floats  # (chains,): of each of a chain's particles
    start_values: Floats  # (chains, a few): of the particle at which each chain began, to measure mixing


@dataclass(frozen=True)
class Work:
    """The model runs so far of a step that is not finished. Owner: `execution`."""

    counts: dict[str, int] = field(default_factory=dict)  # see `counts`
    seconds: tuple[float, ...] = ()  # of each rank
    phase: str = ""  # the name of the one that takes the step; `engine` sets it


@dataclass(frozen=True)
class Evidence:
    """The result of stage one. Owner: `tempering`."""

    log_value: float = 0.0
    error: tuple[float, float] | None = None  # variance and degrees of freedom, after the search or a bridge
    shared_variance: float = 0.0  # the part of that variance which repeats do not average away


@dataclass(frozen=True)
class Tail:
    """The result of stage two. Owner: `subsets`, with `corrections`."""

    log_probability: float = 0.0  # of the present level
    shared_variance: float = 0.0  # as for the evidence
    curve: tuple[Point, ...] = ()  # the levels so far
    reached: tuple[Point, ...] = ()  # the thresholds among them
    upper_bound: float | None = None  # for the other thresholds, once the stage has given up
    plateau_chains: tuple[int, ...] = ()  # the chains of each level that has searched the present plateau
    log_plateau: float = 0.0  # the log probability when that search began
    ways: tuple[Way, ...] = ()  # to the last threshold that was reached


@dataclass(frozen=True)
class Mode:
    """A mode of the posterior, which may be too minor to hold any particle."""

    share: float
    sample: Floats  # some states


@dataclass(frozen=True)
class Searched:
    """What the search at one threshold has shown."""

    goal: float  # the threshold's score
    rules_out: float  # a pathway of a higher probability would have been found
    drawn_share: float  # of the probability: the part that owes nothing to the levels


@dataclass(frozen=True)
class Search:
    """What the search has found, and how far it has got if it is under way. Owner: `searching`."""

    modes: tuple[Mode, ...] = ()
    curved: bool = False  # the posterior is far from normal, even about one mode
    drawn_evidence: float = 0.0  # the share of the evidence that owes nothing to the exponents
    thresholds: tuple[Searched, ...] = ()
    failing: float | None = None  # the probability that the model fails, if the search has measured it
    warnings: tuple[CodedWarning, ...] = ()
    runs: int | None = None  # that the search under way may use
    bridge_variance: float | None = None  # that bridge sampling promises, if it can follow
    outputs: dict[str, Floats] = field(default_factory=dict)  # of its runs; see `execution/requests.py`


@dataclass(frozen=True)
class AliveDraws:
    """The alive filter's progress towards its next level. Owner: `alive`."""

    survivors: Particles  # of the last level
    found: Particles  # the draws that have reached the next level, in the first rows
    usable: Ints  # the survivors whose model run worked
    parents: Ints  # the survivor that each of the latest draws came from
    draw_counts: Ints  # for each survivor, its draws so far
    found_parents: Ints  # the survivor that each row of `found` came from


@dataclass(frozen=True)
class Budget:
    """The model runs of this pass, and what its levels have shown about their cost. Owner: `budget`."""

    total: int | None
    spent: int = 0
    last_runs: int = 0  # that made the present particles
    runs_per_step: float = 1.0  # below 1 where proposals are rejected before the model runs
    enough_steps: float = h.FIRST_STEPS  # to decorrelate a chain from its start

    @property
    def left(self) -> int | None:
        return None if self.total is None else self.total - self.spent


@dataclass(frozen=True)
class Pass:
    """A finished pass through both stages. A run with a target accuracy makes several, and averages them."""

    weight: float
    goals: tuple[float, ...]
    ending: Ending | None
    outcome: Outcome


@dataclass(frozen=True)
class History:
    """What the finished steps have reported. Owner: the phases."""

    pass_number: int = 0
    passes: tuple[Pass, ...] = ()  # the earlier ones that count
    counts: dict[str, int] = field(default_factory=dict)  # of all passes
    records: tuple[Record, ...] = ()  # of this pass
    warnings: tuple[CodedWarning, ...] = ()  # those that cannot be told from the records
    quantity_counts: dict[str, int] = field(default_factory=dict)  # the part for the posterior's quantities
    rank_seconds: tuple[float, ...] = ()  # each rank's working time in this pass

    def with_record(self, record: Record) -> "History":
        """The record's times are added up here, or the history would grow as the ranks times the steps."""
        totals = tuple(map(sum, zip_longest(self.rank_seconds, record.seconds, fillvalue=0.0)))
        record = replace(record, seconds=(), busiest=max(record.seconds, default=0.0))
        return replace(self, records=(*self.records, record), rank_seconds=totals)

    def with_counts(self, more: dict[str, int]) -> "History":
        return replace(self, counts=added(self.counts, more))


@dataclass(frozen=True)
class State:
    population: Population
    target: Target  # owner: the stage that takes the step
    step: Step
    kernel: Kernel  # owner: `kernels`
    genealogy: Genealogy  # owner: `genealogy`
    budget: Budget
    history: History
    work: Work | None = None
    evidence: Evidence = field(default_factory=Evidence)
    tail: Tail = field(default_factory=Tail)
    log_working: float = 0.0  # of the share of the particles whose model runs did not fail; owner: `stage`
    screen: ScreenFit = field(default_factory=ScreenFit)  # owner: `execution`
    alive: AliveDraws | None = None
    search: Search = field(default_factory=Search)

    @property
    def particles(self) -> Particles:
        """This rank's, by chain and state of the chain."""
        return self.population.chains.particles

    @property
    def ending(self) -> Ending | None:
        """Why the pass has ended, if it has."""
        return self.step.ending if self.work is None else None

    def next_step(self, stage: StageName) -> "State":
        """The state at the start of a step of this stage, which plans no moves yet."""
        last = self.step
        index = last.index + 1 if stage == last.stage else 1
        genealogy = self.genealogy if index > 1 else self.genealogy.at_new_stage()
        step = Step(replace(last.shape, steps=0), stage, index, last.levels_left)
        return replace(self, step=step, genealogy=genealogy)


@dataclass(frozen=True)
class StepInfo:
    """What a finished step has measured."""

    counts: dict[str, int]
    seconds: tuple[float, ...]
    turns: tuple[Turn, ...]  # the kernels that moved the particles; none if the step did not
    ticks: int  # proposals or other model runs of each chain


@dataclass(frozen=True)
class Context:
    """All that stays the same throughout a repeat."""

    problem: Problem
    settings: Settings
    team: Team
    seed: int
    repeat: int = 0

    def streams(self, state: State, use: str) -> Streams:
        """Random numbers for one use in the present step."""
        history = state.history
        return Streams.of([0], self.seed, self.repeat, history.pass_number, len(history.records), use)
