"""Read frozen dataclasses back from JSON, by their annotations.

pydantic could do this, but `postrisk status` would have to wait for its import.
"""

from collections.abc import Mapping
from dataclasses import is_dataclass
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin

from postrisk_mpi.store import warning_codes

T = TypeVar("T")


def restore(kind: type[T], stored: Mapping[str, Any]) -> T:
    """Return the record, with tuples for lists. An attribute that an older file lacks gets its default."""
    hints = kind.__annotations__
    values = {name: _value(hint, stored[name]) for name, hint in hints.items() if name in stored}
    if "warnings" in values:
        values["warnings"] = warning_codes.restored(stored)
    return kind(**values)


def _value(hint: Any, stored: Any) -> Any:
    if isinstance(hint, UnionType):  # a record stands first in it
        return None if stored is None else _value(get_args(hint)[0], stored)
    if get_origin(hint) is tuple:
        return tuple(_value(get_args(hint)[0], item) for item in stored)
    if isinstance(hint, type) and is_dataclass(hint):
        return restore(hint, stored)
    return tuple(stored) if isinstance(stored, list) else stored
