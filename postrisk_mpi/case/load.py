"""From a case file to a problem and its settings.

All keys are checked before anything is built. Each rank builds its own objects, and after each table the
ranks compare notes, so that bad input is one error on all of them.
"""

import contextlib
import gc
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from postrisk_mpi.case import joined, resting
from postrisk_mpi.case import prior as prior_table
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.data.conversion import in_model_units
from postrisk_mpi.case.data.noise import build_noise
from postrisk_mpi.case.data.observations import Observations, Use, read_observations, unused_columns
from postrisk_mpi.case.problem import build_problem
from postrisk_mpi.case.progress import tracked
from postrisk_mpi.case.schema import forecasts
from postrisk_mpi.case.schema.case_file import Document, ModelTable, check_document, kind_module
from postrisk_mpi.case.schema.checking import located
from postrisk_mpi.case.schema.model import BlackBoxSection, ProjectSection
from postrisk_mpi.case.schema.sampler import build_hazard, build_settings
from postrisk_mpi.case.schema.source import Source
from postrisk_mpi.errors import HostFault, InputError, PostriskError
from postrisk_mpi.models.base import Model, SeveralInputs
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.parameters import all_fields, cells_digest
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.priors.joint import fields_of
from postrisk_mpi.smc.problem import Problem
from postrisk_mpi.smc.settings import Settings


@dataclass(eq=False)
class Case:
    """One forecast of a case file, ready to run unless it rests. Whoever loads it must `close` it."""

    path: Path
    seed: int
    problem: Problem
    settings: Settings
    prior: Prior
    model: Model
    screen: Model | None
    noise: Noise | None  # None without a [data] table, like `observations`
    observations: Observations | None
    text: str  # of the case file
    document: dict[str, Any]  # the keys that were given, checked, after overrides; fit for JSON
    inputs: tuple[Path, ...]  # the other files that the result depends on
    notes: tuple[str, ...] = ()  # how the input was read; complete on rank 0 only
    corrections: tuple[str, ...] = ()  # see `Context`
    forecast_inputs: frozenset[Path] = frozenset()  # those of `inputs` that the posterior does not depend on
    forecast: str | None = None  # its name, in a case with [forecasts]
    forecasts: tuple[str, ...] = ()  # the names of them all
    proofs: dict[str, Any] = field(default_factory=dict)  # see `Context`; on rank 0 only

    def require_goal(self) -> None:
        """Sampling needs something to aim at, which `simulate` and `synth` do not."""
        if self.noise is None and self.problem.hazard is None:
            raise InputError(
                f"{self.path}: there is nothing to estimate. Add a [hazard] table, a [data] table or both."
            )

    def rest(self) -> None:
        """Free the twin and most of the model. What names the run and plans it stays. Collective."""
        self.problem = resting.without_twin(self.problem)
        resting.rest(self.model, self.screen)
        gc.collect()  # a twin refers to itself

    def wake(self, team: Team) -> None:
        """Make the case ready to run again. Collective."""
        resting.wake(self.model, self.screen)
        old = self.problem
        if isinstance(old.twin, resting.RestingTwin):
            new = build_problem(self.prior, self.model, self.noise, old.hazard, self.screen, old.max_failed)
            if reason := team.first(None if new.twin else new.no_twin):
                raise HostFault(f"The twin of the forecast {self.forecast} cannot be built again: {reason}.")
            self.problem = new

    def close(self) -> None:
        """Remove the models' scratch files."""
        for model in filter(None, (self.model, self.screen)):
            model.close()


def load_case(
    path: Path | str,
    overrides: Sequence[str] = (),
    team: Team | None = None,
    failed_folder: Path | None = None,
    needs_values: bool = True,
    forecast: str | None = None,
    samples: bool = True,
    proofs: dict[str, Any] | None = None,
) -> Case:
    """Load the case of one forecast, the first by default. See `load_forecasts`."""
    *others, case = load_forecasts(
        path, overrides, team, failed_folder, needs_values, [forecast], samples, proofs
    )
    for other in others:
        other.close()
    case.wake(team or Team.alone())
    return case


def load_forecasts(
    path: Path | str,
    overrides: Sequence[str] = (),
    team: Team | None = None,
    failed_folder: Path | None = None,
    needs_values: bool = True,
    only: Sequence[str | None] | None = None,
    samples: bool = True,
    proofs: dict[str, Any] | None = None,
) -> list[Case]:
    """Load a case on every rank of `team` (this rank alone by default). Overrides are `table.key=value`.

    There is one `Case` for each forecast, or for the first, those of `only` and those that they join.
    Where a sampler is to run, all but the first rest.
    `Context` explains `needs_values`, `samples` and `proofs`.
    """
    team = team or Team.alone()
    proofs = dict(proofs or {})
    source = team.once(lambda: Source.read(Path(path), overrides))
    parts = forecasts.split(source)
    cases: dict[str | None, Case] = {}
    documents = {name: check_document(part) for name, part in parts.items() if isinstance(part, Source)}
    wanted = {next(iter(parts)), *(parts if only is None else filter(None, only))}
    for name in wanted - set(parts):
        raise source.error(("forecasts",), f"there is no forecast {name!r} any more.")
    wanted.update(*(part.thresholds for name in wanted if isinstance(part := parts[name], forecasts.Join)))
    with contextlib.ExitStack() as cleanup:
        for name in tracked("loading and proving the model", [name for name in parts if name in wanted]):
            part = parts[name]
            first = next(iter(cases.values()), None)
            context = Context(
                source.path,
                team,
                failed_folder,
                forecast=name,
                has_forecasts=len(parts) > 1,
                is_repeated=bool(first),
                needs_values=needs_values,
                samples=samples,
                proofs=proofs,
            )
            if isinstance(part, Source):
                case = _Loader(part, documents[name], context, cleanup, first).load()
            else:
                try:
                    case = _joined(part, f"forecasts.{name}.{part.how}", cases, samples)
                except InputError as error:
                    raise located(source, "forecasts", error) from None
            cases[name] = case = replace(
                case, forecast=name, forecasts=tuple(filter(None, parts)), proofs=proofs
            )
            if first and samples:
                case.rest()
        resting.wake(next(iter(cases.values())).model)  # which has rested if a later forecast joins it
        cleanup.pop_all()
    return list(cases.values())


def _joined(join: forecasts.Join, key: str, cases: dict[str | None, Case], samples: bool) -> Case:
    """Return the case whose hazard is any or all of those of earlier forecasts."""
    members = {name: cases[name] for name in join.thresholds}
    stated = {name: case.problem.hazard for name, case in members.items() if case.problem.hazard}
    hazards = joined.member_hazards(join, stated, key)
    first = next(iter(members.values()))
    if first.settings.risk.levels is not None or first.screen:
        raise InputError(f"{key}: a joined hazard goes neither with fixed risk.levels nor with a [screen].")
    model = joined.JoinedModel(join.how, {name: case.model for name, case in members.items()}, hazards)
    described = {
        name: {hazards[name].kind: list(hazards[name].thresholds)}
        | {part: keys for part, keys in case.document["model"].items() if part in ("quantity", "forecast")}
        for name, case in members.items()
    }
    keys = {name: value for name, value in first.document["model"].items() if name != "forecast"}
    model.wake()
    max_failed = first.problem.max_failed
    return replace(
        first,
        problem=build_problem(first.prior, model, first.noise, joined.HAZARD, None, max_failed, samples),
        model=model,
        document=first.document
        | {"model": keys | {"quantity": {join.how: described}}, "hazard": {"above": [0]}},
        inputs=tuple(dict.fromkeys(path for case in members.values() for path in case.inputs)),
        forecast_inputs=frozenset().union(*(case.forecast_inputs for case in members.values())),
    )


def _use(model: ModelTable) -> Use:
    return Use(
        for_groundwater=not isinstance(model.section, BlackBoxSection),
        by_position=model.kind == "python",
        outputs=frozenset(name.lower() for name in getattr(model.section, "outputs", ())),
    )


@dataclass(frozen=True)
class _Loader:
    """Builds the tables of one forecast, each after those that it needs."""

    source: Source
    document: Document
    context: Context
    cleanup: contextlib.ExitStack  # closes the models if a later table fails
    first: Case | None  # the case of an earlier forecast, whose prior this one shares

    def load(self) -> Case:
        document = self.document
        context = self.context
        if self.first:
            context.inputs += [path for path in self.first.inputs if path not in self.first.forecast_inputs]
            context.corrections |= set(self.first.corrections)
        if document.prior:
            context.declared = document.prior.declared
        observations = noise = screen = hazard = None
        if document.data:
            with self._table("data"):
                observations = read_observations(document.data, context, _use(document.model))
        if document.hazard:
            with self._table("hazard"):
                hazard = build_hazard(document.hazard)
            context.thresholds = hazard.thresholds
        if isinstance(section := document.model.section, ProjectSection):
            with self._table("model"):
                prior, model, observations, noise = kind_module(document.model.kind).build(section, context)
                self.cleanup.callback(model.close)
        elif isinstance(section, BlackBoxSection):
            prior = self._prior(None)
            model = self._model("model", document.model, observations, prior)
        else:
            model = self._model("model", document.model, observations, None)
            prior = self._prior(model)
        if document.screen:
            screen = self._model("screen", document.screen, observations, prior)
            self._require_fit(screen, model, prior)
        if document.data and observations:
            with self._table("data"):
                observations = in_model_units(observations, model)
                noise = build_noise(document.data, context, observations, model)
            context.corrections |= observations.corrections
            context.notes += [*observations.notes, *unused_columns(observations.table)]
        with self._table("sampler"):
            problem = build_problem(prior, model, noise, hazard, screen, section.max_failed, context.samples)
        with self._table("sampler"):
            # A twin may need a real run, and that may fail on one host alone.
            if context.team.add(problem.twin is not None) and problem.twin is None:
                raise HostFault(f"The twin cannot be built on every rank: {problem.no_twin}.")
            tables = (document.sampler, document.posterior, document.risk, document.mcmc)
            settings = build_settings(*tables, problem, context)
        return Case(
            path=self.source.path,
            seed=document.seed,
            problem=problem,
            settings=settings,
            prior=prior,
            model=model,
            screen=screen,
            noise=noise,
            observations=observations,
            text=self.source.text,
            document=document.as_json(),
            inputs=tuple(dict.fromkeys(context.inputs + context.forecast_inputs)),
            forecast_inputs=frozenset(context.forecast_inputs) - set(context.inputs),
            notes=tuple(dict.fromkeys(context.notes)),
            corrections=tuple(sorted(context.team.count(Counter(context.corrections)))),
        )

    @contextlib.contextmanager
    def _table(self, name: str) -> Iterator[None]:
        """Place an error in the case file, and raise it on all ranks even if only one has met it."""
        failure: PostriskError | None = None
        try:
            yield
        except InputError as error:
            failure = located(self.source, name, error)
        except PostriskError as error:
            failure = error
        except MemoryError as error:
            detail = f" ({error})" if str(error) else ""
            failure = self.source.error((name,), f"does not fit in the memory of this job{detail}.")
        team = self.context.team
        failed_here = failure is not None
        if first_failure := team.first(None if failure is None else (team.rank, failure)):
            rank, failure = first_failure
            if team.add(failed_here) < team.size and len(team.hosts.ranks) > 1:
                failure = HostFault(
                    f"{failure}\nThis happened on the host {team.hosts.names[rank]}, but not on all. Check "
                    "that it has the same files and libraries as the others, or leave it out of the job."
                )
            raise failure from None

    def _prior(self, model: Model | None) -> Prior:
        assert self.document.prior is not None
        white = bool(self.document.sampler and self.document.sampler.needs_white)
        with self._table("prior"):
            further = model.further_fields if isinstance(model, SeveralInputs) else None
            grid = model.grid if model else None
            if self.first:
                shared = fields_of(self.first.prior)
                if further is not None and cells_digest(all_fields(grid, further)) != cells_digest(shared):
                    raise InputError(
                        "model.forecast: its uncertain cells are not those of the first forecast, so they "
                        "cannot share a posterior. Give their models the same active cells, or use a case "
                        "for each."
                    )
                return self.first.prior
            prior = prior_table.build(self.document.prior, self.context, grid, white, further)
            if isinstance(model, SeveralInputs):
                self.context.team.once(lambda: prior_table.check_ranges(prior, model))
        return prior

    def _model(self, name: str, table: ModelTable, seen: Observations | None, prior: Prior | None) -> Model:
        data = seen.table if seen else None
        extra = (prior,) if isinstance(table.section, BlackBoxSection) else ()
        with self._table(name):
            model: Model = kind_module(table.kind).build(table.section, self.context, data, *extra)
            self.cleanup.callback(model.close)
        return model

    def _require_fit(self, screen: Model, model: Model, prior: Prior) -> None:
        """A screen gets the parameters of the model, so one with a grid of its own must have the same."""
        if isinstance(screen, SeveralInputs) and isinstance(model, SeveralInputs):
            pairs = zip(all_fields(screen.grid, screen.further_fields), fields_of(prior), strict=True)
            if all(np.array_equal(its.grid.model_cells(), other.grid.model_cells()) for its, other in pairs):
                return
        elif any(field.name for field in fields_of(prior)):
            raise self.source.error(
                ("screen",), 'must be of kind "modflow", since the prior has several fields.'
            )
        elif screen.grid is None or screen.grid is prior.grid:
            return
        if prior.names or prior.grid is None or screen.grid is None or prior.grid.shape != screen.grid.shape:
            shape = " x ".join(map(str, screen.grid.shape if screen.grid else (0,)))
            raise self.source.error(
                ("screen",),
                f"takes a field of {shape} cells, which is not what the prior gives the model. Use the "
                'model\'s grid, or a screen of kind "python" that coarsens the field itself.',
            )
