"""A case made of a user's Python objects. What a case file could say too is checked as it is there."""

import ast
import contextlib
import hashlib
import inspect
import json
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from postrisk_mpi.arrays import Floats
from postrisk_mpi.case import prior as prior_table
from postrisk_mpi.case.context import Context
from postrisk_mpi.case.data.observations import Observations
from postrisk_mpi.case.load import Case
from postrisk_mpi.case.problem import build_problem
from postrisk_mpi.case.schema.case_file import check_document
from postrisk_mpi.case.schema.sampler import build_hazard, build_settings
from postrisk_mpi.case.schema.source import Source
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.tables.table import Table
from postrisk_mpi.job.identify import Fingerprint, fingerprint
from postrisk_mpi.job.overrides import plain
from postrisk_mpi.models.noise import Noise
from postrisk_mpi.models.python import PROBE_SETS, PythonModel
from postrisk_mpi.parallel.streams import Streams
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.priors.base import Prior
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.site import CORRELATED_ERRORS, HEAVY_TAILS

Function = Callable[..., Any]
_NAME = Path("estimate()")
_SETTINGS = ("sampler", "posterior", "risk", "model")
_MODEL_KEYS = ("max_failed", "time_limit", "labels")


@dataclass(frozen=True, eq=False)
class Data:
    """Observed values, in the order that `forward` returns them, and the law of their errors.

    `std` is one number or one for each. `correlation` is a matrix. `dof` makes the errors Student-t.
    """

    values: ArrayLike
    std: ArrayLike
    names: Sequence[str] | None = None
    correlation: ArrayLike | None = None
    dof: float | None = None


def _parameter(name: str, frozen: Any) -> dict[str, Any]:
    """Return a frozen distribution as an entry of `prior.parameters`."""
    from scipy import stats

    kind = type(getattr(frozen, "dist", None))
    is_distribution = issubclass(kind, stats.rv_continuous | stats.rv_discrete)
    if not is_distribution or type(getattr(stats, str(frozen.dist.name), None)) is not kind:
        raise InputError(f"prior: {name} is no frozen distribution of scipy.stats, such as stats.norm(0, 1).")
    family = frozen.dist
    places = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    arguments = dict(zip(places, frozen.args, strict=False)) | frozen.kwds
    return {"name": name, "distribution": family.name, **arguments}


def _prior_table(prior: object) -> Mapping[str, Any]:
    if isinstance(prior, Mapping) and isinstance(prior.get("kind"), str):
        return prior
    if isinstance(prior, list | tuple):
        prior = {f"x{number}": frozen for number, frozen in enumerate(prior, 1)}
    if not isinstance(prior, Mapping):
        raise InputError(
            "prior: give the keys of a [prior] table, or scipy.stats distributions by name or in a list."
        )
    return {"kind": "independent", "parameters": [_parameter(name, frozen) for name, frozen in prior.items()]}


def _observations(data: Data) -> tuple[Noise, Observations]:
    try:
        noise = Noise(data.values, data.std, data.correlation, data.dof)
    except (TypeError, ValueError) as error:
        raise InputError(f"data: give a Data of numbers ({error}).") from None
    numbered = (f"obs{row + 1}" for row in range(noise.size))
    names = tuple(numbered if data.names is None else map(str, data.names))
    if not noise.size or not np.isfinite(noise.values).all() or len(names) != noise.size:
        raise InputError("data: give one or more finite values, and as many names if any.")
    return noise, Observations(names, noise.values, noise.stds, Table(_NAME, (), [], []))


def _notes(data: Data) -> Iterator[str]:
    if data.correlation is not None:
        yield CORRELATED_ERRORS
    if data.dof is not None:
        yield HEAVY_TAILS


def _code(function: Function | None) -> str:
    """Return a function's source without comments and layout, where Python can still find it."""
    with contextlib.suppress(OSError, TypeError, SyntaxError):
        node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]  # type: ignore[arg-type]
        return ast.unparse(node) if isinstance(node, ast.FunctionDef) else ""
    return ""


def _probe(prior: Prior, sets: int) -> Floats:
    return prior.parameters(prior.draw(Streams.of(range(sets), "probe")))


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(plain(parts)).encode()).hexdigest()


@dataclass(frozen=True, eq=False)
class Objects:
    """The arguments of `estimate`."""

    prior: Mapping[str, Any] | Sequence[Any]
    functions: Mapping[str, Function | None]  # forward, quantity and their gradients, by those names
    data: Data | None
    hazard: Mapping[str, Any]
    settings: Mapping[str, Mapping[str, Any]]
    seed: int
    vectorized: bool

    def _tables(self) -> dict[str, Any]:
        """Return the case file that says the same, as a dict. Raises InputError for what none could say."""
        for first, second, names in (
            (self.functions["forward"], self.data, "forward and data"),
            (self.functions["quantity"], self.hazard or None, "quantity and one of above, below and between"),
        ):
            if (first is None) != (second is None):
                raise InputError(f"{_NAME}: {names} go together. Give both or neither.")
        if not all(function is None or callable(function) for function in self.functions.values()):
            raise InputError(f"{_NAME}: forward and quantity must be functions, and so must their gradients.")
        if not isinstance(self.data, Data | None):
            raise InputError(f"{_NAME}: give data as Data(values, std).")
        model = self.settings.get("model", {})
        stray = [table for table in self.settings if table not in _SETTINGS]
        stray += [f"model.{key}" for key in model if key not in _MODEL_KEYS]
        if stray:
            raise InputError(
                f"{_NAME}: settings cannot hold {min(stray)!r}. It takes the tables {', '.join(_SETTINGS)}, "
                f"and of model the keys {', '.join(_MODEL_KEYS)}."
            )
        model = {**model, "kind": "python", "file": "", "vectorized": self.vectorized}
        tables = {"seed": self.seed, "prior": _prior_table(self.prior), "hazard": self.hazard or None}
        return plain({**self.settings, **tables, "model": model})

    def load(self, team: Team, failed_folder: Path) -> list[Case]:
        """Return the case, as the only forecast. Collective."""
        document = check_document(Source(_NAME, "", self._tables()))
        context = Context(_NAME, team, failed_folder)
        section: Any = document.model.section
        forward, quantity = self.functions["forward"], self.functions["quantity"]
        noise, observations = _observations(self.data) if self.data else (None, None)
        assert document.prior is not None
        needs_white = bool(document.sampler and document.sampler.needs_white)
        prior = prior_table.build(document.prior, context, None, needs_white)
        model = PythonModel(
            forward,
            quantity,
            noise.size if noise else None,
            grid=prior.grid,
            vectorized=self.vectorized,
            probe=_probe(prior, PROBE_SETS) if self.vectorized else None,
            time_limit=section.time_limit,
            description=section.labels.build(),
            forward_gradient=self.functions["forward_gradient"],
            quantity_gradient=self.functions["quantity_gradient"],
        )
        hazard = build_hazard(document.hazard) if document.hazard else None
        problem = build_problem(prior, model, noise, hazard, None, section.max_failed)
        settings = build_settings(document.sampler, document.posterior, document.risk, None, problem, context)
        case = Case(
            path=_NAME,
            seed=document.seed,
            problem=problem,
            settings=settings,
            prior=prior,
            model=model,
            screen=None,
            noise=noise,
            observations=observations,
            text="\n\n".join(filter(None, map(_code, (forward, quantity)))),
            document=document.as_json(),
            inputs=tuple(context.inputs),
            notes=tuple(_notes(self.data)) if self.data else (),
        )
        return [case]

    def fingerprint(self, case: Case, folder: Folder) -> Fingerprint:
        """Return the keys and the digests that name the run.

        A function depends on more than its source, so one of its results counts as well.
        """
        keys, inputs = fingerprint(case, folder)
        probe = _probe(case.prior, 1)
        for name, function in self.functions.items():
            if function is not None and name.endswith("gradient"):
                inputs[f"{name}()"] = _digest(_code(function))
            elif function is not None:
                result = [f"{value:.8g}" for value in np.ravel(getattr(case.model, name)(probe).values)]
                inputs[f"{name}()"] = _digest(_code(function), result)
        if self.data and (noise := case.noise):
            correlation = None if self.data.correlation is None else np.array(self.data.correlation, float)
            inputs["data"] = _digest(noise.values, noise.stds, correlation, float(self.data.dof or 0))
        return keys, inputs
