"""The whole case file: which tables it has, and the Section that checks each.

A model kind's module is imported only when a case uses it.
"""

import importlib
from dataclasses import dataclass, fields
from types import ModuleType
from typing import Annotated, Any

from pydantic import BaseModel, Field

from postrisk_mpi.case.schema.checking import check, keys_of, sections, suggest
from postrisk_mpi.case.schema.data import DataSection
from postrisk_mpi.case.schema.model import ModelSection, ProjectSection
from postrisk_mpi.case.schema.prior import PriorSection
from postrisk_mpi.case.schema.sampler import (
    HazardSection,
    McmcSection,
    PosteriorSection,
    RiskSection,
    SamplerSection,
)
from postrisk_mpi.case.schema.source import Source
from postrisk_mpi.case.schema.toml import spelling

KINDS = ("flow1d", "aquifer2d", "python", "modflow", "command", "pest")
TABLES: dict[str, Any] = {
    "seed": Annotated[int, Field(ge=0, lt=2**63)],
    "prior": PriorSection,
    "data": DataSection,
    "hazard": HazardSection,
    "sampler": SamplerSection,
    "posterior": PosteriorSection,
    "risk": RiskSection,
    "mcmc": McmcSection,
}


@dataclass(frozen=True)
class ModelTable:
    kind: str
    section: ModelSection


@dataclass(frozen=True)
class Document:
    """A case file whose keys have been checked."""

    prior: PriorSection | None  # None if the model's files give it
    model: ModelTable
    seed: int = 1
    screen: ModelTable | None = None
    data: DataSection | None = None
    hazard: HazardSection | None = None
    sampler: SamplerSection | None = None
    posterior: PosteriorSection | None = None
    risk: RiskSection | None = None
    mcmc: McmcSection | None = None

    def as_json(self) -> dict[str, Any]:
        """Return the keys that were given, with their checked values."""
        tables = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: _as_json(table) for name, table in tables.items() if table is not None}


def kind_module(kind: str) -> ModuleType:
    return importlib.import_module(f"postrisk_mpi.case.{kind}")


def kind_section(kind: str) -> type[ModelSection]:
    return getattr(kind_module(kind), f"{kind.capitalize()}Section")


def check_document(source: Source) -> Document:
    """Return the checked tables, or raise an InputError. A screen inherits from a model of its kind."""
    homes = {key: f"[{name}]" for name in reversed(TABLES) for key in keys_of(sections(TABLES[name]))}
    homes["seed"] = "the whole case, above the first table"
    names = [*(field.name for field in fields(Document)), "forecasts"]  # which `forecasts.split` takes out
    tables = _lower_keys(source, (), source.tables)
    for name in tables:
        if name not in names:
            moved = f" If it is meant for {homes[name]}, move it there." if name in homes else ""
            raise source.error((name,), f"unknown table or key. {suggest(name, names, 'right ones')}{moved}")
    has_own_prior = _is_project(tables.get("model"))
    for name in ("model",) if has_own_prior else ("prior", "model"):
        if name not in tables:
            raise source.error((), f"no [{name}] table. Add one; `postrisk init` copies a complete example.")
    for name in ("prior", "data") if has_own_prior else ():
        if name in tables:
            raise source.error((name,), f"the control file gives the {name}. Delete this table.")
    checked: dict[str, Any] = {"prior": None} | {
        name: check(source, name, tables[name], TABLES[name], homes) for name in TABLES if name in tables
    }
    model = _lower_keys(source, ("model",), tables["model"])
    checked["model"] = _check_model(source, "model", model, homes)
    if "screen" in tables:
        screen = _lower_keys(source, ("screen",), tables["screen"])
        if str(screen.get("kind", model["kind"])).lower() == checked["model"].kind:
            screen = _merged(model, screen)
        if _is_project(screen):
            raise source.error(("screen",), 'give it a kind of its own, such as "python" or "command".')
        checked["screen"] = _check_model(source, "screen", screen, homes)
    return Document(**checked)


def _is_project(table: Any) -> bool:
    kind = str(table.get(spelling("kind", table))).lower() if isinstance(table, dict) else None
    return kind in KINDS and issubclass(kind_section(kind), ProjectSection)


def _lower_keys(source: Source, key: tuple[str, ...], table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise source.error(key, f"must be a table. Begin it with the line [{key[0]}].")
    for name in table:
        if sum(other.lower() == name.lower() for other in table) > 1:
            raise source.error((*key, name), "given twice, in different letter case. Delete one.")
    return {name.lower(): value for name, value in table.items()}


def _check_model(source: Source, name: str, table: dict[str, Any], homes: dict[str, str]) -> ModelTable:
    kind = str(table.get("kind", "")).lower()
    if kind not in KINDS:
        problem = f"there is no model {table['kind']!r}." if "kind" in table else "missing."
        raise source.error((name, "kind"), f"{problem} {suggest(kind or '?', KINDS, 'kinds')}")
    schema = kind_section(kind)
    keys = {key: value for key, value in table.items() if key != "kind"}
    if "kind" in schema.model_fields:
        keys["kind"] = kind
    return ModelTable(kind, check(source, name, keys, schema, homes))


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Tables are merged key by key, unless the change names another kind of table."""
    merged = dict(base)
    for key, new in changes.items():
        old = base.get(key)
        alike = isinstance(old, dict) and isinstance(new, dict) and new.get("kind") in (None, old.get("kind"))
        merged[key] = _merged(base[key], new) if alike else new
    return merged


def _as_json(table: Any) -> Any:
    if isinstance(table, ModelTable):
        return {"kind": table.kind, **_as_json(table.section)}
    if isinstance(table, BaseModel):
        return table.model_dump(mode="json", by_alias=True, exclude_unset=True)
    return table
