"""The text of a case file, which `tomllib` parses.

A valid file is read as it stands. An invalid one is tried once more, with TOML's spelling for what people
bring from other programs: Fortran exponents, `.5`, `True`, curly quotes, Windows paths and decimal commas.
"""

import bisect
import contextlib
import functools
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.numerals import to_number
from postrisk_mpi.formats.text import line_at

Key = tuple[str | int, ...]  # the names of tables and keys, and the indices of list items
MOST_LEVELS = 50
_MOST_DIGITS = 100

_TEXT = r"""(?mx) (?P<comment>\#.*)
    | (?P<string>"{3}[\s\S]*?"{3} | '{3}[\s\S]*?'{3} | '[^'\n]*'
        | "[^"\n]*\\"(?=\s*(?:\#[^"\n]*)?$) | "(?:[^"\\\n]|\\.)*"
        | [\u201c\u201d\u201e][^\n\u201c\u201d"]*[\u201c\u201d"] | [\u2018\u2019].*?[\u2018\u2019])"""
_SIGN = r"[-+\u2212\u2013]?"
_EXPONENT = rf"(?:[eEdD]{_SIGN}\d+)?"
_WITH_COMMA = rf"(?<![\w.+-]){_SIGN}\d+,\d+{_EXPONENT}(?![\w.])"
_SPELLINGS = rf"""{_TEXT}
    | =[^\S\n]*(?P<comma>{_WITH_COMMA})(?=[^\S\n]*(?:\#|$))
    | {_WITH_COMMA}  # in a list, it stays as it is
    | (?<![\w.:+-])(?P<number>{_SIGN}(?:\d+\.?\d*|\.\d+){_EXPONENT})(?![\w.:-]|\s*=)
    | \b(?P<truth>(?i:true|false))\b | (?P<blank>[^\S\n]|[\u200b\ufeff])"""


def parse(text: str, path: Path) -> tuple[dict[str, Any], str]:
    """Return the tables, and the valid TOML that gave them. It has the same lines as `text`."""
    if excess := _past_limits(text):
        raise InputError(f"{path}, line {excess[0]}: {excess[1]}. Is this a case file?")
    try:
        valid = text if _is_valid(text) else re.sub(_SPELLINGS, lambda word: _respelt(word, path), text)
        _refuse_doubtful_commas(text, valid, path)
        return tomllib.loads(valid), valid
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(error, text, path) from None


def parse_value(text: str) -> Any:
    """Return a value of the command line: TOML, or else a bare word as a string. Raises ValueError."""
    if excess := _past_limits(text):
        raise ValueError(excess[1])
    if re.fullmatch(r"[-+]?(\d+\.\d*|\.\d+)([eEdD][-+]?\d+)?", text):
        return to_number(text)
    with contextlib.suppress(tomllib.TOMLDecodeError):
        document = tomllib.loads(f"value = {text}")
        return document["value"] if len(document) == 1 else text
    if not text or text[0] in "[{\"'":
        raise ValueError(
            'this is not a TOML value. Write, for example, 40, pcn, [1e-5, 2e-5] or { kind = "log" }, '
            "and put the whole setting in single quotes so that the shell leaves it alone"
        )
    return text


def line_of(text: str, key: Key) -> int | None:
    """Return the line of a key in valid TOML, or None. That is the fewest lines that parse to it."""
    counts = range(text.count("\n") + 2)
    if not _holds(_first_lines(text, counts[-1]), key):
        return None
    return bisect.bisect(counts, False, key=lambda count: _holds(_first_lines(text, count), key))


def spelling(name: str, table: dict[str, Any]) -> str:
    """Return the name as this table has it, which may be in another letter case."""
    return name if name in table else next((key for key in table if key.lower() == name.lower()), name)


def _holds(value: Any, key: Key) -> bool:
    try:
        for part in key:
            value = value[
                spelling(part, value) if isinstance(value, dict) and isinstance(part, str) else part
            ]
    except (LookupError, TypeError):
        return False
    return True


@functools.lru_cache(maxsize=32)
def _first_lines(text: str, count: int) -> dict[str, Any]:
    """Return the tables in the first lines, with open brackets closed, and an open string read to its end."""
    lines = text.split("\n")
    for stop in range(count, len(lines)):
        head = "\n".join(lines[:stop])
        closing = ""
        for bracket in re.findall(r"[][{}]", _code(head)):
            closing = closing[1:] if bracket in "]}" else {"[": "]", "{": "}"}[bracket] + closing
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"{head}\n{closing}")
    return tomllib.loads(text)


def _code(text: str) -> str:
    """Return the text without its strings and comments, on the same lines."""
    return re.sub(_TEXT, lambda match: " " + "\n" * match[0].count("\n"), text)


def _past_limits(text: str) -> tuple[int, str] | None:
    """Return the line and a phrase, for what would take the parser too long or overflow in arithmetic."""
    code = _code(text)
    depth = 0
    for mark in re.finditer(rf"[][{{}}]|(\.[^.=,[\]{{}}\n]*){{{MOST_LEVELS + 1}}}", code):
        depth = depth + 1 if mark[0] in "[{" else max(depth - 1, 0)
        if depth > MOST_LEVELS or mark[1]:
            problem = f"a name or a value is too deeply nested: the limit is {MOST_LEVELS} levels"
            return line_at(code, mark.start()), problem
    if number := re.search(rf"(?<![\w.])\d[\dA-Fa-fox_]{{{_MOST_DIGITS},}}(?![\w.])", code):
        return line_at(code, number.start()), f"a number is too long: the limit is {_MOST_DIGITS} digits"
    return None


def _is_valid(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True


def _respelt(word: re.Match[str], path: Path) -> str:
    if word["blank"]:
        return " "
    if word["truth"]:
        return word[0].lower()
    if word["string"] and not _is_valid(f"text = {word[0]}"):
        return json.dumps(word[0][1:-1], ensure_ascii=False)
    number = word["comma"] or word["number"]
    if not number or number.lstrip("+-").isdigit():
        return word[0]
    try:
        return f"= {to_number(number)}" if word["comma"] else repr(to_number(number))
    except ValueError as error:
        raise InputError(f"{path}, line {line_at(word.string, word.start())}: {number} {error}.") from None


def _refuse_doubtful_commas(text: str, valid: str, path: Path) -> None:
    """In a list, 9,5e-6 and each half of [2,5, 4,0] are valid TOML for two numbers, but may mean one.

    So may any such pair, in a file that has decimal commas elsewhere.
    """
    code = _code(valid)
    has_decimal_commas = text.count(",") > valid.count(",")
    for pair in re.finditer(rf"(\[\s*)?({_WITH_COMMA})(?=([,;] +-?\d+,\d)?)", code):
        opening, number, second_pair = pair.groups()
        if has_decimal_commas or (opening and second_pair) or re.search(r"[eEdD]|,0\d", number):
            raise InputError(
                f"{path}, line {line_at(code, pair.start(2))}: {number} could be one number or two. Write "
                f"{number.replace(',', '.')} for one, or {number.replace(',', ', ')} for two."
            )


def _syntax_error(error: tomllib.TOMLDecodeError, text: str, path: Path) -> InputError:
    lines = text.rstrip().split("\n")
    reason, _, place = str(error).rpartition(" (at ")
    stated = re.match(r"line (\d+)", place)
    number = min(int(stated[1]), len(lines)) if stated else len(lines)
    shown = lines[number - 1].strip()[:100]
    if "twice" in reason or "overwrite" in reason:
        remedy = "Give each table and each key once."
    elif "=" not in shown and not shown.startswith("["):
        remedy = "Write key = value, or begin the line with # if it is a title or a comment."
    else:
        remedy = (
            "Put text in quotation marks, write numbers without units and with a decimal point, separate a "
            "list's items with commas, and close every bracket."
        )
    return InputError(f"{path}, line {number}: not valid TOML ({reason}):\n    {shown}\n{remedy}")
