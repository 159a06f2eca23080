"""The names of parameters, observations and groups, by which PEST's files refer to each other."""

import difflib
import itertools
import string
from collections.abc import Iterable, Sequence

import numpy as np

from postrisk_mpi.arrays import Ints
from postrisk_mpi.formats.text import decode

_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_MOST_COMPARED = 20_000  # names, so that a message comes at once


def folded(name: str) -> str:
    """Return the form in which names are compared. PEST ignores letter case, in the letters of ASCII."""
    return name.strip().translate(_LOWER)


def folded_bytewise(name: str) -> str:
    """Like `folded`, for a name from a file that was read with one character for each byte."""
    return folded(name if name.isascii() else decode(name.encode("latin-1"))[0])


def shared(first: Sequence[str], second: Sequence[str]) -> tuple[Ints, Ints]:
    """Return the places in each list of the names that both have, in the order of the first."""
    places = {name: at for at, name in enumerate(second)}
    pairs = [(at, places[name]) for at, name in enumerate(first) if name in places]
    in_first, in_second = np.array(pairs, np.int64).reshape(-1, 2).T
    return in_first, in_second


def guess(name: str, known: Iterable[str], otherwise: str) -> str:
    """Return a sentence that offers the known name most like this one, or else `otherwise`."""
    near = difflib.get_close_matches(name, list(itertools.islice(known, _MOST_COMPARED)), 1)
    return f"Did you mean {near[0]!r}?" if near else otherwise
