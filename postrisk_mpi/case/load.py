"""From a case file to a problem and its settings.

All keys are checked before anything is built. Each rank builds its own objects, and after each table the
ranks compare notes, so that bad input is one error on all of them.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from postrisk_mpi.case import prior as prior_table
from postrisk_mpi.case.checking import located
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.conversion import in_model_units
from postrisk_mpi.case.model import BlackBoxSection
from postrisk_mpi.case.noise import build_noise
from postrisk_mpi.case.observations import Observations, read_observations, unused_columns
from postrisk_mpi.case.problem import build_problem
from postrisk_mpi.case.sampler import build_hazard, build_settings
from postrisk_mpi.case.schema import Document, ModelTable, check_document, kind_module
from postrisk_mpi.case.source import Source
from postrisk_mpi.case.table import Table
from postrisk_mpi.errors import InputError, PostriskError
from postrisk_mpi.grid import Grid
from postrisk_mpi.models.base import Model
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.smc.problem import Problem
from postrisk_mpi.smc.settings import Settings


@dataclass(frozen=True, eq=False)
class Case:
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

    def require_goal(self) -> None:
        """Sampling needs something to aim at, which `simulate` and `synth` do not."""
        if self.noise is None and self.problem.hazard is None:
            raise InputError(
                f"{self.path}: there is nothing to estimate. Add a [hazard] table, a [data] table or both."
            )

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
) -> Case:
    """Load a case on every rank of `team` (this rank alone by default). Overrides are `table.key=value`."""
    team = team or Team.alone()
    source = team.once(lambda: Source.read(Path(path), overrides))
    loader = _Loader(source, check_document(source), Context(source.path, team, failed_folder))
    with loader.cleanup:
        case = loader.load(needs_values)
        loader.cleanup.pop_all()
    return case


class _Loader:
    def __init__(self, source: Source, document: Document, context: Context) -> None:
        self.source, self.document, self.context = source, document, context
        self.cleanup = contextlib.ExitStack()

    def load(self, needs_values: bool) -> Case:
        document, context = self.document, self.context
        observations = noise = screen = hazard = None
        if document.data:
            with self._table("data"):
                built_in = not isinstance(document.model.section, BlackBoxSection)
                observations = read_observations(document.data, context, needs_values, built_in)
        if document.hazard:
            with self._table("hazard"):
                hazard = build_hazard(document.hazard)
            context.thresholds = hazard.thresholds
        table = observations.table if observations else None
        if isinstance(section := document.model.section, BlackBoxSection):
            prior = self._prior(None)
            model = self._model("model", document.model, table, prior)
        else:
            model = self._model("model", document.model, table, None)
            prior = self._prior(model.grid)
        if document.screen:
            screen = self._model("screen", document.screen, table, prior)
            self._require_fit(screen, prior)
        if document.data and observations:
            with self._table("data"):
                observations = in_model_units(observations, document.data, model)
                noise = build_noise(document.data, context, observations, model)
            context.corrections |= observations.corrections
            context.notes += [*observations.notes, *unused_columns(observations.table)]
        with self._table("sampler"):
            problem = build_problem(prior, model, noise, hazard, screen, section.max_failed)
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
            inputs=tuple(dict.fromkeys(context.inputs)),
            notes=tuple(dict.fromkeys(context.notes)),
            corrections=tuple(sorted(set().union(*context.team.collect(context.corrections)))),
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
        for found in filter(None, self.context.team.collect(failure)):
            raise found from None

    def _prior(self, grid: Grid | None) -> Prior:
        white = bool(self.document.sampler and self.document.sampler.needs_white)
        with self._table("prior"):
            return prior_table.build(self.document.prior, self.context, grid, white)

    def _model(self, name: str, table: ModelTable, data: Table | None, prior: Prior | None) -> Model:
        extra = (prior,) if isinstance(table.section, BlackBoxSection) else ()
        with self._table(name):
            model: Model = kind_module(table.kind).build(table.section, self.context, data, *extra)
            self.cleanup.callback(model.close)
        return model

    def _require_fit(self, screen: Model, prior: Prior) -> None:
        """A screen gets the parameters of the model, so one with a grid of its own must have the same."""
        if screen.grid is None or screen.grid is prior.grid:
            return
        if prior.names or prior.grid is None or prior.grid.shape != screen.grid.shape:
            shape = " x ".join(map(str, screen.grid.shape))
            raise self.source.error(
                ("screen",),
                f"takes a field of {shape} cells, which is not what the prior gives the model. Use the "
                'model\'s grid, or a screen of kind "python" that coarsens the field itself.',
            )
