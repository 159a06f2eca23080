"""The tables [hazard], [sampler], [posterior], [risk] and [mcmc].

A setting that could have no effect is an error, since the user believes that it has one.
"""

import json
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator

from postrisk_mpi.case.context import Context, Section
from postrisk_mpi.errors import InputError
from postrisk_mpi.smc import budget as sizing
from postrisk_mpi.smc import levels as sequences
from postrisk_mpi.smc.conflicts import conflict
from postrisk_mpi.smc.kernels.registry import KERNELS
from postrisk_mpi.smc.problem import Hazard, Problem
from postrisk_mpi.smc.settings import McmcSettings, PosteriorSettings, RiskSettings, Settings

MOST_PARTICLES = 10_000_000


def _moderate(number: float) -> float:
    if abs(number) > 1e100:
        raise ValueError(f"{number:g} is too large to compute with. Stay between -1e100 and 1e100")
    return number


# No run could use values beyond these limits. Within them, the sizes that are planned from the keys stay
# finite, and the steps of all chains can be counted in 64 bits.
Steps = Annotated[int, Field(ge=1, le=10_000_000)]
InnerSteps = Annotated[int, Field(ge=1, le=10_000)]
Share = Annotated[float, Field(ge=1e-6, lt=1.0)]
Level = Annotated[float, AfterValidator(_moderate)]
ShareOrAll = Annotated[float, Field(gt=0.0, le=1.0)]
Positive = Annotated[float, Field(gt=0.0), AfterValidator(_moderate)]
Numbers = Annotated[list[Level], Field(min_length=1)]


class HazardSection(Section):
    above: Numbers | None = None
    below: Numbers | None = None
    between: Annotated[list[Level], Field(min_length=2, max_length=2)] | None = None

    @field_validator("above", "below", mode="before")
    @classmethod
    def _one_number_is_a_list(cls, value: object) -> object:
        return [value] if isinstance(value, int | float) else value

    def model_post_init(self, _: object) -> None:
        if sum(value is not None for value in (self.above, self.below, self.between)) != 1:
            raise ValueError("give exactly one of above, below and between")
        if self.between is not None and not self.between[0] < self.between[1]:
            raise ValueError("between = [low, high] needs low < high")


class SamplerSection(Section):
    particles: Annotated[int, Field(ge=2, le=MOST_PARTICLES)] | None = None
    chains: Annotated[int, Field(ge=2, le=MOST_PARTICLES)] | None = None
    budget: Annotated[int, Field(ge=100)] | None = None
    target_cov: Share | None = None
    move: Literal[tuple(KERNELS)] | None = None  # type: ignore[valid-type]
    step: Positive | None = None
    scales: list[Positive] | None = None
    acceptance: Share | None = None
    screen_steps: InnerSteps | None = None
    twin: bool | None = None
    twin_budget: Annotated[int, Field(ge=10_000, le=1_000_000_000)] | None = None

    @property
    def needs_white(self) -> bool:
        return self.move is not None and KERNELS[self.move].needs_white_prior


class PosteriorSection(Section):
    cess: Share | None = None
    exponents: Numbers | None = None
    resample_below: Annotated[float, Field(ge=0.0, le=1.0)] | None = None
    steps: Steps | None = None
    step_decay: ShareOrAll | None = None

    def model_post_init(self, _: object) -> None:
        if self.exponents is None:
            return
        if self.cess is not None:
            raise ValueError("cess chooses the exponents, so give cess or exponents, not both")
        if self.exponents[0] < 0.0 or self.exponents[-1] != 1.0 or not _rising(self.exponents):
            raise ValueError("exponents must rise, from 0 or more, and end at 1")


_LEVEL_KEYS = {  # for each kind: the keys that it needs, and those that it also takes
    "adaptive": ((), ("discard",)),
    "log": (("first", "count"), ("last", "then")),
    "list": (("values",), ()),
    "run": (("folder",), ()),
}


class LevelsSection(Section):
    kind: Literal["adaptive", "log", "list", "run"]
    discard: Share | None = None
    first: Level | None = None
    last: Level | None = None
    count: Annotated[int, Field(ge=2, le=1_000_000)] | None = None
    then: list[Level] | None = None
    values: Numbers | None = None
    folder: str | None = None

    def model_post_init(self, _: object) -> None:
        needed, optional = _LEVEL_KEYS[self.kind]
        given = set(self.model_dump(exclude_none=True)) - {"kind"}
        if missing := [key for key in needed if key not in given]:
            raise ValueError(f'levels of kind "{self.kind}" need {" and ".join(missing)}')
        if unused := sorted(given - {*needed, *optional}):
            raise ValueError(
                f'levels of kind "{self.kind}" take {", ".join(needed + optional)}; remove {unused[0]}'
            )
        if self.then and self.last is None:
            raise ValueError("then goes on from last, so give last too")


class RiskSection(Section):
    levels: LevelsSection | None = None
    steps: Steps | None = None
    step_decay: ShareOrAll | None = None
    posterior_steps: InnerSteps | None = None
    alive: bool | None = None
    bridge: bool | None = None
    search: bool | None = None
    floor: Annotated[float, Field(gt=0.0, lt=1.0)] | None = None

    @field_validator("levels", mode="before")
    @classmethod
    def _short_forms(cls, value: object) -> object:
        if isinstance(value, list):
            return {"kind": "list", "values": value}
        return {"kind": value} if isinstance(value, str) else value


class McmcSection(Section):
    chains: Annotated[int, Field(ge=2, le=100_000)] | None = None
    steps: Annotated[int, Field(ge=10)] | None = None
    burn_in: Annotated[int, Field(ge=0)] | None = None
    thin: Annotated[int, Field(ge=1)] | None = None


def build_hazard(section: HazardSection) -> Hazard:
    ((kind, thresholds),) = section.model_dump(exclude_none=True).items()
    return Hazard(kind, tuple(thresholds))  # type: ignore[arg-type]


def build_settings(
    sampler: SamplerSection | None,
    posterior: PosteriorSection | None,
    risk: RiskSection | None,
    mcmc: McmcSection | None,
    problem: Problem,
    context: Context,
) -> Settings:
    """Return the settings that the tables give. Raises InputError if they conflict, or cannot have effect."""
    try:
        sizes = _given(sampler)
        baseline = _given(mcmc)
        _refuse_unused(sizes, _given(posterior), _given(risk), problem)
        budget = sizes.get("budget")
        if "resample_below" in _given(posterior):  # only a population of fixed size can go without resampling
            sizes.setdefault("particles", sizing.fixed_particles(budget))
        if budget is not None:
            baseline.setdefault("steps", max(budget // baseline.get("chains", McmcSettings.chains) - 1, 9))
        settings = Settings(
            **sizes,
            posterior=PosteriorSettings(**_given(posterior)),
            risk=_risk_settings(risk, problem.hazard, context),
            mcmc=McmcSettings(**baseline),
        )
        if context.samples and (message := conflict(problem, settings)):
            raise InputError(message)
    except InputError as error:
        raise InputError(f"{context.case_file}: {error}") from None
    return settings


def _given(section: Section | None) -> dict[str, Any]:
    """Return the keys that the user has set, with tuples for lists."""
    keys = {} if section is None else section.model_dump(exclude_none=True)
    return {key: tuple(value) if isinstance(value, list) else value for key, value in keys.items()}


def _rising(values: list[float]) -> bool:
    return all(low < high for low, high in pairwise(values))


def _refuse_unused(
    sampler: dict[str, Any], posterior: dict[str, Any], risk: dict[str, Any], problem: Problem
) -> None:
    if posterior and problem.simulator.likelihood is None:
        raise InputError(f"posterior.{min(posterior)} has no effect without [data]. Remove it, or add data.")
    if risk and problem.hazard is None:
        raise InputError(f"risk.{min(risk)} has no effect without [hazard]. Remove it, or add a hazard.")
    if "screen_steps" in sampler and problem.screen is None:
        raise InputError("sampler.screen_steps has no effect without [screen]. Remove it, or add a screen.")
    if "floor" in risk and risk.get("levels", {"kind": "adaptive"})["kind"] != "adaptive":
        raise InputError("risk.floor only stops adaptive levels. Remove it, or risk.levels.")
    if "resample_below" in posterior and "chains" in sampler:
        raise InputError("waste-free chains are resampled at every level. Remove posterior.resample_below.")


def _risk_settings(section: RiskSection | None, hazard: Hazard | None, context: Context) -> RiskSettings:
    keys = _given(section)
    keys.pop("levels", None)
    if section is None or section.levels is None or hazard is None:
        return RiskSettings(**keys)
    if section.levels.kind != "adaptive":
        keys["levels"] = _scores(section.levels, hazard, context)
    elif section.levels.discard is not None:
        keys["discard"] = section.levels.discard
    return RiskSettings(**keys)


def _scores(levels: LevelsSection, hazard: Hazard, context: Context) -> tuple[float, ...]:
    """Return the fixed levels as rising scores, with every threshold among them."""
    sign = hazard.sign
    goals = hazard.goals
    spaced: list[float] = []
    listed = levels.values or levels.then or []
    if levels.first is not None and levels.count is not None:
        last = max(goals) if levels.last is None else sign * levels.last
        spaced = sequences.logarithmic(sign * levels.first, last, levels.count)
    elif (folder := levels.folder) is not None:
        path = context.path(folder) / "summary.json"
        listed = context.team.once(lambda: _earlier_levels(path))
    scores = spaced + [sign * level for level in listed]
    if not _rising(scores):
        way = "rise" if hazard.kind == "above" else "fall"
        raise InputError(
            f"risk.levels must {way} towards the threshold of hazard.{hazard.kind}. Correct their order."
        )
    if scores[0] > max(goals):
        raise InputError("risk.levels all lie beyond the hazard's threshold. Start them before it.")
    return sequences.through(sequences.place(spaced, goals) + scores[len(spaced) :], goals)


def _earlier_levels(path: Path) -> list[float]:
    try:
        stored = json.loads(path.read_bytes())["levels"]
        levels = list(dict.fromkeys(float(level) for level in stored if level is not None))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"risk.levels: cannot read levels from {path} ({error}). Name a run's folder."
        ) from None
    if not levels:
        raise InputError(
            f"risk.levels: the run in {path.parent} has no levels. Name one that reached a hazard."
        )
    return levels
