"""The `[forecasts]` table. Each forecast is read as a case of its own, with its quantity and thresholds."""

import copy
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from postrisk_mpi.case.context import Identifier, Section
from postrisk_mpi.case.schema.checking import check, suggest
from postrisk_mpi.case.schema.sampler import Numbers
from postrisk_mpi.case.schema.source import Source
from postrisk_mpi.case.schema.toml import Key, spelling

MAIN = "main"  # the name of the case's own [hazard] among its forecasts
Members = Annotated[list[Identifier] | dict[Identifier, float], Field(min_length=2)]


class ForecastKeys(Section):
    quantity: Any = None  # as the model's table has it
    model: dict[str, Any] | None = None  # as model.forecast
    above: Numbers | None = None
    below: Numbers | None = None
    between: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    any_of: Members | None = None
    all_of: Members | None = None

    @field_validator("above", "below", mode="before")
    @classmethod
    def _one_number_is_a_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, int | float) else value

    def model_post_init(self, _: Any) -> None:
        if len(self.model_fields_set - {"quantity", "model"}) != 1:
            raise ValueError("give exactly one of above, below, between, any_of and all_of")
        if (self.any_of or self.all_of) and len(self.model_fields_set) > 1:
            raise ValueError("any_of and all_of join other forecasts, so they take no quantity and no model")


FORECASTS = Annotated[dict[Identifier, ForecastKeys], Field(min_length=1, max_length=100)]


@dataclass(frozen=True)
class Join:
    how: Literal["any_of", "all_of"]
    thresholds: dict[str, float | None]  # by forecast; None where it has only one


def split(source: Source) -> dict[str | None, Source | Join]:
    """Return the forecasts in the case's order. A case without the table has one, whose name is None."""
    table = spelling("forecasts", source.tables)
    if table not in source.tables:
        return {None: source}
    sections: dict[str, ForecastKeys] = check(source, "forecasts", source.tables[table], FORECASTS, {})
    if len(sections) < len(source.tables[table]):
        raise source.error(("forecasts",), "two names differ only in letter case. Rename one.")
    common = {name: value for name, value in source.tables.items() if name != table}
    parts: dict[str | None, Source | Join] = {}
    if (hazard := spelling("hazard", common)) in common:
        parts[MAIN] = replace(source, tables=copy.deepcopy(common))
        del common[hazard]
    for name, section in sections.items():
        if name in parts:
            raise source.error(("forecasts", name), "this is the name of [hazard]. Choose another.")
        joined = section.any_of or section.all_of
        parts[name] = (
            _join(source, name, section, parts) if joined else _as_case(source, name, section, common)
        )
    return parts


def _as_case(source: Source, name: str, section: ForecastKeys, common: dict[str, Any]) -> Source:
    """Return the case with this forecast's thresholds as `[hazard]`, and its quantity in `[model]`."""
    tables = copy.deepcopy(common)
    tables["hazard"] = section.model_dump(include={"above", "below", "between"}, exclude_none=True)
    aliases: dict[Key, Key] = {("hazard",): ("forecasts", name)}
    model = tables.get(spelling("model", tables))
    for key, written, value in (
        ("quantity", "quantity", section.quantity),
        ("forecast", "model", section.model),
    ):
        if value is not None and isinstance(model, dict):
            model[spelling(key, model)] = copy.deepcopy(value)
            aliases["model", key] = ("forecasts", name, written)
    return replace(source, tables=tables, aliases=aliases)


def _join(source: Source, name: str, section: ForecastKeys, earlier: dict[str | None, Source | Join]) -> Join:
    how: Literal["any_of", "all_of"] = "any_of" if section.any_of else "all_of"
    members = getattr(section, how)
    known = [str(other) for other, part in earlier.items() if isinstance(part, Source)]
    for member in members:
        if member not in known:
            remedy = suggest(member, known, "choices") if known else "Put this one after those that it joins."
            problem = f"no forecast above this one is {member!r}, with a quantity."
            raise source.error(("forecasts", name, how), f"{problem} {remedy}")
    return Join(how, members if isinstance(members, dict) else dict.fromkeys(members))
