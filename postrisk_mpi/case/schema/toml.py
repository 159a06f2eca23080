"""The text of a case file: TOML, with the slips of other programs forgiven where they have one reading.

A valid file is read as it stands. An invalid one is mended token by token, keeping its line numbers: Fortran
exponents, curly quotes, Windows paths, `.5`, `True`, and decimal commas where no comma could separate a list.
"""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.numerals import to_number

Key = tuple[str | int, ...]

_TOKEN = re.compile(
    r"""(?P<comment>\#[^\n]*)
    |(?P<string>"{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|"[^"\n]*\\"(?=\s*(?:\#[^"\n]*)?$)|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')
    |(?P<curly>[\u201c\u201d\u201e][^\n\u201c\u201d"]*[\u201c\u201d"]|[\u2018\u2019][^\n\u2018\u2019]*[\u2018\u2019])
    |(?P<word>[-+\u2212\u2013]?\d+,\d+(?:[eEdD][-+]?\d+)?(?![\w.])|[-+\w.\u2212\u2013]+)
    |(?P<other>[\s\S])""",
    re.VERBOSE | re.MULTILINE,
)
_NUMBER = re.compile(r"[-+\u2212\u2013]?(\d+[.,]?\d*|\.\d+)([eEdD][-+\u2212]?\d+)?", re.ASCII)
_WHOLE_NUMBER = re.compile(r"(?:^|,)[-+\u2212\u2013]?(\d[\dA-Fa-fox_]*)(?=,|$)")
MOST_LEVELS, _LONGEST_NUMBER = 50, 100


def parse(text: str, path: Path) -> dict[str, Any]:
    if excess := past_limits(text):
        raise InputError(f"{path}, line {excess[0]}: {excess[1]}. Is this a case file?")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return _parse_mended(text, path)
    _refuse_commas(text, path, doubtful="[eEdD]")
    return document


def past_limits(text: str) -> tuple[int, str] | None:
    """The line and a phrase, for what would take the parser too long or overflow in later arithmetic."""
    depth = dots = 0
    for line, kind, token in _tokens(text):
        depth = max(depth + (token in ("[", "{")) - (token in ("]", "}")), 0)
        dots = dots + token.count(".") if kind == "word" else 0 if token in "=,[]{}\n" else dots
        if depth > MOST_LEVELS or dots > MOST_LEVELS:
            return line, f"a name or a value is too deeply nested: the limit is {MOST_LEVELS} levels"
        if kind == "word" and any(len(part) > _LONGEST_NUMBER for part in _WHOLE_NUMBER.findall(token)):
            return line, f"a number is too long: the limit is {_LONGEST_NUMBER} digits"
    return None


def parse_value(text: str) -> Any:
    """A value given on the command line: TOML, or else a bare word as a string."""
    if excess := past_limits(text) if text[:1] in "[{" or text.lstrip("+-")[:1].isdigit() else None:
        raise ValueError(excess[1])
    fortran = re.fullmatch(r"[-+]?(\d+\.\d*|\.\d+)([eEdD][-+]?\d+)?", text)
    try:
        document = tomllib.loads(f"value = {to_number(text) if fortran else text}")
    except (RecursionError, ValueError):
        if not text or text[0] in "[{\"'":
            raise ValueError(
                'this is not a TOML value. Write, for example, 40, pcn, [1e-5, 2e-5] or { kind = "log" }, '
                "and put the whole setting in single quotes so that the shell leaves it alone"
            ) from None
        return text
    return document["value"] if len(document) == 1 else text


def key_lines(text: str) -> dict[Key, int]:
    """The line of every table, key and list item in a text that parses. Names are lower case."""
    lines: dict[Key, int] = {}
    table: Key = ()
    counts: dict[Key, int] = {}
    opened: list[tuple[str, Key]] = []  # each open bracket, and the key of what it holds
    names: Key = ()
    value: Key | None = None  # the key of the value that is being read
    brackets = 0  # of a table's header
    for line, kind, token in _tokens(text):
        if kind in ("word", "string", "curly") and value is None:
            names += (
                tuple(filter(None, token.lower().split("."))) if kind == "word" else (token[1:-1].lower(),)
            )
        elif token == "=":
            value, names = (opened[-1][1] if opened else table) + names, ()
        elif token == "[" and value is None:
            brackets += 1
        elif token == "]" and brackets:
            counts[names] = counts.get(names, -1) + 1
            table, names, brackets = names + ((counts[names],) if brackets > 1 else ()), (), 0
            for depth in range(len(table)):
                lines.setdefault(table[: depth + 1], line)
        elif token in ("[", "{") and value is not None:
            lines.setdefault(value, line)
            opened.append((token, value))
            value = (*value, 0) if token == "[" else None
        elif token in ("]", "}") and opened:
            value = opened.pop()[1]
        elif token == "," and opened:
            value = (*value[:-1], int(value[-1]) + 1) if value and opened[-1][0] == "[" else None
        elif token == "\n" and not opened:
            value, names = None, ()
        if value is not None and (token == "=" or kind in ("word", "string")):
            for depth in range(len(value)):
                lines.setdefault(value[: depth + 1], line)
    return lines


def _tokens(text: str) -> Iterator[tuple[int, str, str]]:
    line = 1
    for match in _TOKEN.finditer(text):
        yield line, match.lastgroup or "", match[0]
        line += match[0].count("\n")


def _parse_mended(text: str, path: Path) -> dict[str, Any]:
    pieces, depth, in_value, commas = [], 0, False, False
    for line, kind, token in _tokens(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        in_value = token == "=" or (in_value and (depth > 0 or token != "\n"))
        if kind == "word" and in_value and _NUMBER.fullmatch(token):
            if "," in token and not depth:
                commas = True
            if "," not in token or not depth:
                token = _mend_number(token, f"{path}, line {line}")
        elif kind == "word" and in_value and token.lower() in ("true", "false"):
            token = token.lower()
        elif kind == "curly" or (kind == "string" and not _is_valid(token)):
            token = f"'''{token[1:-1]}'''" if in_value else f'"{token[1:-1]}"'
        elif kind == "other" and token != "\n" and (token.isspace() or token in "\u200b\ufeff"):
            token = " "
        pieces.append(token)
    _refuse_commas(text, path, doubtful="" if commas else r"[eEdD]|,0\d")
    try:
        return tomllib.loads("".join(pieces))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(error, text, path) from None


def _is_valid(string: str) -> bool:
    try:
        tomllib.loads(f"text = {string}")
    except tomllib.TOMLDecodeError:
        return False
    return True


def _mend_number(token: str, place: str) -> str:
    if token.lstrip("+-").isdigit():
        return token
    try:
        return repr(to_number(token))
    except ValueError as error:
        raise InputError(f"{place}: {token} {error}.") from None


def _refuse_commas(text: str, path: Path, doubtful: str) -> None:
    """In a list, 9,5e-6 and each half of [2,5, 4,0] are valid TOML for two numbers, but may mean one."""
    depth, lines = 0, text.split("\n")
    for line, kind, token in _tokens(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if not (depth and kind == "word" and "," in token):
            continue
        if re.search(doubtful, token) or re.search(
            rf"\[\s*{re.escape(token)}[,;] +-?\d+,\d", lines[line - 1]
        ):
            raise InputError(
                f"{path}, line {line}: {token} could be one number or two. Write {token.replace(',', '.')} "
                f"for one, or {token.replace(',', ', ')} for two."
            )


def _syntax_error(error: tomllib.TOMLDecodeError, text: str, path: Path) -> InputError:
    lines = text.rstrip().split("\n")
    reason, _, place = str(error).rpartition(" (at ")
    number = min(int(found[1]), len(lines)) if (found := re.match(r"line (\d+)", place)) else len(lines)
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
