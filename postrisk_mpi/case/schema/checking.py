"""Checking one table of a case against its Section, and saying what is wrong in the user's terms.

Pydantic does the checking. This adds three things. Names and choices in another letter case are put right.
Pydantic's conversions of `true` and "40" to numbers, and of 1 to true, are refused, while 5e5 still counts as
a whole number. And its reports, one for each branch of a union, become one sentence for each mistake.
"""

import difflib
import re
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails

from postrisk_mpi.case.schema.source import Source, dotted
from postrisk_mpi.case.schema.toml import Key, spelling
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.numerals import is_number

_SHOWN = 5  # mistakes in one message
_EXPECTED = {
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
    "string": "text in quotation marks",
    "list": "a list in square brackets",
    "tuple": "a list in square brackets",
    "dict": "a table",
    "model": "a table",
}


def check(source: Source, name: str, table: Any, schema: Any, homes: Mapping[str, str]) -> Any:
    """Validate the value of a top-level key. `homes` says in which table the keys of other tables belong."""
    adapter = TypeAdapter(schema)
    while True:
        try:
            checked = adapter.validate_python(table)
            break
        except ValidationError as failure:
            problems = [_Problem(error, table, schema) for error in failure.errors()]
            if not any(problem.mend_letter_case() for problem in problems):
                shown = list(_sentences(problems, homes))[:_SHOWN]
                lines = (str(source.error((name, *key), text)) for key, text in shown)
                raise InputError("\n".join(lines)) from None
    for key, text in _conversions((name,), table, checked):
        raise source.error(key, text)
    return checked


def suggest(word: str, choices: Iterable[str], what: str) -> str:
    """Name the nearest right word, or all of them."""
    choices = list(choices)
    near = difflib.get_close_matches(word.lower(), choices, 1, 0.6)
    near = near or [choice for choice in choices if len(choice) > 2 and (choice in word or word in choice)]
    listed = f"The {what} are {', '.join(choices)}."
    return f"Did you mean {near[0]!r}? {listed}" if near else listed


def sections(annotation: Any) -> list[type[BaseModel]]:
    """Return the table classes that a type allows, directly or as items."""
    if typing.get_origin(annotation) is None and isinstance(annotation, type):
        return [annotation] if issubclass(annotation, BaseModel) else []
    return [section for part in typing.get_args(annotation) for section in sections(part)]


def keys_of(classes: Iterable[type[BaseModel]]) -> dict[str, list[Any]]:
    """Return the keys of these tables, each with its types."""
    keys: dict[str, list[Any]] = {}
    for section in classes:
        for name, field in section.model_fields.items():
            keys.setdefault(field.alias or name, []).append(field.annotation)
    return keys


class _Problem:
    """One of pydantic's errors, traced through the user's table and through the schema."""

    def __init__(self, error: ErrorDetails, table: Any, schema: Any) -> None:
        self.message = error["msg"]
        self.type = error["type"]
        self.key: Key = ()
        self.value = table
        self.parent: Any = None  # the table or list that holds the key
        self.known: dict[str, list[Any]] = {}  # the right keys of that table
        classes = sections(schema)
        for position, part in enumerate(error["loc"], 1):
            last = position == len(error["loc"])
            chosen = [section for section in classes if _is_branch(section, part)]
            if chosen and not (last and self.type in ("missing", "extra_forbidden")):
                classes = chosen
            elif _holds(self.value, part) or (last and self.type == "missing"):
                self._descend(part)
                self.known = keys_of(classes)
                if part in self.known:
                    classes = [section for kind in self.known[str(part)] for section in sections(kind)]
        context = error.get("ctx", {})
        self.choices = re.findall(r"'([^']*)'", str(context.get("expected") or context.get("expected_tags")))
        if self.type.startswith("union_tag") and isinstance(self.value, dict):
            tag = str(context["discriminator"]).strip("'")
            if tag.isidentifier():
                self.type = "literal_error" if tag in self.value else "missing"
                self._descend(tag)

    def _descend(self, part: str | int) -> None:
        self.key += (part,)
        self.parent = self.value
        self.value = self.parent[part] if _holds(self.parent, part) else None

    def mend_letter_case(self) -> bool:
        """Put a key or a choice of the user's table in lower case, if that is all. Return whether it was."""
        name = self.key[-1] if self.key else None
        if isinstance(name, str) and isinstance(self.parent, dict) and name.lower() not in self.parent:
            written = spelling(name, self.parent)
            is_right = self.type == "missing" or (
                self.type == "extra_forbidden" and name.lower() in self.known
            )
            if is_right and written in self.parent:
                self.parent[name.lower()] = self.parent.pop(written)
                return True
        if isinstance(self.value, str) and self.value.lower() in set(self.choices) - {self.value}:
            self.parent[name] = self.value.lower()
            return True
        return False

    @property
    def expected(self) -> str | None:
        """What should stand here, if the value has the wrong type altogether."""
        if self.type == "literal_error":
            return " or ".join(f'"{choice}"' for choice in self.choices) or None
        kind, _, rest = self.type.partition("_")
        return _EXPECTED.get(kind) if rest in ("type", "parsing", "from_float", "attributes_type") else None

    def sentence(self, homes: Mapping[str, str]) -> str:
        name = str(self.key[-1]) if self.key else ""
        if self.type == "extra_forbidden":
            if name.lower() in self.known and name.lower() in self.parent and name != name.lower():
                return f"given twice, also as {name.lower()}. Delete one."
            moved = f" If it is meant for {homes[name]}, move it there." if name in homes else ""
            return f"unknown key. {suggest(name, self.known, 'keys here')}{moved}"
        if self.type == "missing":
            return "the list is too short. Add this item." if name.isdigit() else "missing. Add this key."
        text = self.message.removeprefix("Value error, ").replace(" after validation", "").rstrip(".")
        if self.type == "value_error":
            return text if text.endswith("?") else f"{text}."
        text = re.sub(r"^(Input|Tuple|List|String|Value|Dictionary) should", "must", text)
        return f"{text}." if self.type.startswith("too_") else f"{text}, not {_shown(self.value)}."


def _holds(value: Any, part: str | int) -> bool:
    if isinstance(value, list):
        return isinstance(part, int) and part < len(value)
    return isinstance(value, dict) and part in value


def _is_branch(section: type[BaseModel], label: str | int) -> bool:
    """Whether a part of pydantic's location names this member of a union."""
    kind = section.model_fields.get("kind")
    tags = typing.get_args(kind.annotation) if kind else ()
    is_tag = label in tags and label not in keys_of([section])
    return is_tag or section.__name__ in re.split(r"\W+", str(label))


def _sentences(problems: list[_Problem], homes: Mapping[str, str]) -> Iterator[tuple[Key, str]]:
    """Yield one for each key. Unknown keys come first, and hide the missing ones that they may mean."""
    unknown = {problem.key[:-1] for problem in problems if problem.type == "extra_forbidden"}
    by_key: dict[Key, list[_Problem]] = {}
    for problem in sorted(problems, key=lambda problem: problem.type != "extra_forbidden"):
        if not (problem.type == "missing" and problem.key[:-1] in unknown):
            by_key.setdefault(problem.key, []).append(problem)
    for key, group in by_key.items():
        deeper = any(other != key and other[: len(key)] == key for other in by_key)
        if specific := [problem for problem in group if problem.expected is None]:
            if not (deeper and specific[0].type.startswith("too_")):
                yield key, specific[0].sentence(homes)
        elif not deeper:
            expected = " or ".join(dict.fromkeys(str(problem.expected) for problem in group))
            choices = [choice for problem in group for choice in problem.choices]
            near = difflib.get_close_matches(str(group[0].value), choices, 1)
            hint = f' Did you mean "{near[0]}"?' if near else ""
            yield key, f"must be {expected}, not {_shown(group[0].value)}.{hint}"


def _conversions(key: Key, given: Any, checked: Any) -> Iterator[tuple[Key, str]]:
    """Yield the values that pydantic has read as another type than they were written in."""
    if isinstance(given, dict):
        if isinstance(checked, BaseModel):
            fields = type(checked).model_fields
            named = {field.alias or name: getattr(checked, name) for name, field in fields.items()}
            checked = {**(checked.model_extra or {}), **named}
        for name in given if isinstance(checked, dict) else ():
            yield from _conversions((*key, name), given[name], checked.get(name))
    elif isinstance(checked, list | tuple):
        items = given if isinstance(given, list) else [given]
        for index, pair in enumerate(zip(items, checked, strict=False)):
            yield from _conversions((*key, index) if isinstance(given, list) else key, *pair)
    elif isinstance(checked, bool):
        if not isinstance(given, bool):
            yield key, f"must be true or false, not {_shown(given)}."
    elif isinstance(checked, int | float):
        if isinstance(given, bool):
            yield key, f"must be a number, not {_shown(given)}."
        elif isinstance(given, str) and is_number(given.strip().replace("_", "")):
            yield key, f"must be a number, not the text {_shown(given)}. Remove the quotation marks."
        elif isinstance(checked, int) and abs(checked) >= 2**63:
            yield key, f"is past the limit for a whole number, {2**63 - 1:,}."


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, bool):
        return str(value).lower()
    text = f'"{value}"' if isinstance(value, str) else str(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def located(source: Source, table: str, error: InputError) -> InputError:
    """Add the file and the line to a builder's error about a key, which it may give as `table.key`."""
    message = str(error)
    if table == "screen":
        message = re.sub(r"(?<![\w/.])model\.(?=[a-z_]+[:\s.\[])(?!py\b)", "screen.", message)
    for loaded, written in source.aliases.items():
        if len(loaded) > 1:
            message = re.sub(rf"(?<![\w/.]){re.escape(dotted(loaded))}(?=[:.\[])", dotted(written), message)
    if re.match(r"[^:\n]*, (line|row) \d+|--set ", message):
        return InputError(message)
    message = re.sub(rf"^{re.escape(str(source.path))}[:,] ", "", message)
    tables = "prior|model|screen|data|hazard|forecasts|sampler|posterior|risk|mcmc"
    if named := re.match(rf"({tables})(\.\w+)+", message):
        return InputError(f"{source.place(tuple(named[0].split('.')))}: {message}")
    return InputError(f"{source.place((table,))}: [{dotted((table,))}] {message}")
