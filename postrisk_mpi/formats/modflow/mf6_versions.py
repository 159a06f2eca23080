"""The keywords that MODFLOW 6 has retired. Tried on eight versions from 6.3.0 to 6.8.1."""

import re
from collections.abc import Sequence
from pathlib import Path

Version = tuple[int, ...]
NEWEST: Version = (6, 8, 1)  # stands for a program that does not say its version

_OLDEST_TRIED: Version = (6, 3, 0)  # it reads all the spellings that take the place of retired ones
HEAD_BYTES = 65_536  # of a file, in which its options stand
_SETTINGS = re.compile(
    rb"^[ \t]*BEGIN[ \t]+(?:OPTIONS|NONLINEAR|LINEAR)\b.*?^[ \t]*END\b",
    re.IGNORECASE | re.MULTILINE | re.DOTALL,
)
_DROPPED = b"#"
# The start of a line that later versions reject, and the start with the same meaning that all of them read.
_RETIRED = {
    rb"OUTER_HCLOSE\b": b"OUTER_DVCLOSE",
    rb"INNER_HCLOSE\b": b"INNER_DVCLOSE",
    rb"OUTER_RCLOSEBND\b": _DROPPED,  # it has had no effect since version 6.1.1
    rb"PRECISION\b": _DROPPED,  # of the binary output of OBS
    rb"TIME_UNITS[ \t]+UNDEFINED\b": _DROPPED,
    rb"AUX\b": b"AUXILIARY",
    rb"SOR[BP]TION\b(?=[ \t\r]*(?:$|[#!]))": b"SORPTION LINEAR",
    rb"SORBTION\b": b"SORPTION",
}
_RETIRED_WITH_ARRAYS = {rb"BOUNDNAMES\b": _DROPPED}  # arrays never had names
# This table of the solver's iterations stays as long as it can, since a user's own command may read it.
_RETIRED_IN_6_8 = {rb"CSV_OUTPUT\b": _DROPPED}


def parse(text: str | None) -> Version:
    """Return the numbers of a version such as "6.8.1"."""
    return tuple(map(int, re.findall(r"\d+", text))) if text else NEWEST


def without_retired(data: bytes, version: Version) -> tuple[bytes, list[str]]:
    """Return an input file in today's keywords, line for line, and the retired ones that it had."""
    retired: list[str] = []

    def updated(block: re.Match[bytes]) -> bytes:
        text = block[0]
        changes = dict(_RETIRED)
        if re.search(rb"(?im)^[ \t]*READASARRAYS\b", text):
            changes |= _RETIRED_WITH_ARRAYS
        if version >= (6, 8):
            changes |= _RETIRED_IN_6_8
        for old, new in changes.items():
            pattern = re.compile(rb"^([ \t]*)(" + old + rb")", re.I | re.M)
            retired.extend(b" ".join(word.upper().split()).decode() for _, word in pattern.findall(text))
            text = pattern.sub(rb"\1" + (rb"# \2" if new == _DROPPED else new), text)
        return text

    if version < _OLDEST_TRIED:
        return data, []
    head = _SETTINGS.sub(updated, data[:HEAD_BYTES])
    return (head + data[HEAD_BYTES:] if retired else data), retired


def retired_note(origin: Path, retired: Sequence[str]) -> str:
    keywords = ", ".join(dict.fromkeys(retired))
    return f"{origin.name} has keywords that MODFLOW 6 has retired: {keywords}. Its copy has today's."
