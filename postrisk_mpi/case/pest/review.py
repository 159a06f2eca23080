"""Every word of a control file is obeyed, harmless, or refused by name. See `formats.pest.vocabulary`."""

import difflib
import re
from collections.abc import Iterator
from typing import NamedTuple

from postrisk_mpi.case.pest.data import Data
from postrisk_mpi.case.pest.reading import Reading
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest import vocabulary
from postrisk_mpi.formats.pest.rows import Rows
from postrisk_mpi.formats.pest.sections import ControlFile

# What switches an option or a column's cell off. A cycle of -1 means all cycles.
_OFF = re.compile(r"(?i)|\.?f(alse)?\.?|0(\.0*)?|-1(\.0*)?")
_OPTIONAL = {"ies_par_en", "ies_obs_en", "* prior information"}  # of the words that are understood
_NAME = re.compile(r"(?<![\w.=])[A-Za-z]\w*")


class Use(NamedTuple):
    name: str
    place: str  # the file and the line


def require_known(reading: Reading) -> None:
    """Refuse unknown sections and options, as PEST++ does unless it is told to forgive them.

    Unknown words in the classic control data only get a warning, since PEST allows remarks there.
    """
    control = reading.control
    for name in sorted(reading.ignored & vocabulary.UNDERSTOOD - _OPTIONAL):
        raise InputError(f"model.ignore: {name} is always obeyed. Change it in the control file instead.")
    forgiven = control.switch("forgive_unknown_args", False)
    refused = []
    for use in _sections_and_options(control):
        if vocabulary.is_known(use.name) or use.name in reading.ignored:
            continue
        if forgiven:
            reading.warn(f"{_unknown(use)} It is ignored.")
        else:
            refused.append((use, _unknown(use)))
    _refuse(refused, "If it changes neither the prior, the data nor how the model runs")
    for use in _control_words(control):
        if not vocabulary.is_known(use.name) and use.name not in reading.ignored:
            reading.warn(f"{_unknown(use)} It is ignored.")
    if reading.ignored:
        reading.note(f"Left out, as model.ignore says: {', '.join(sorted(reading.ignored))}.")
    if harmless := list(filter(vocabulary.is_harmless, control.options)):
        reading.note(f"Options that only steer other programs: {', '.join(harmless)}.")


def refuse_unsupported(reading: Reading, data: Data) -> None:
    """Refuse, in one message, all that could change this project's answer and is not obeyed."""
    control = reading.control
    present = {
        "nothing": True,
        "data": data.observations is not None,
        "weights as errors": data.observations is not None and data.observations.weighted,
        "tied parameters": len(reading.parameters.tied) > 0,
    }
    uses = [*_sections_and_options(control), *_control_words(control)]
    uses += [*_columns(reading.parameters.rows), *_columns(reading.observed.rows)]
    refused = []
    for use in uses:
        word = vocabulary.UNSUPPORTED.get(use.name)
        option = control.options.get(use.name)
        is_off = option is not None and _OFF.fullmatch(option.text)
        if word and present[word.needs] and not is_off and use.name not in reading.ignored:
            refused.append((use, f"{use.place}: {use.name} {word.reason}. {word.remedy}."))
    _refuse(refused, "Once that is done, or if it does not apply")


def _refuse(refused: list[tuple[Use, str]], condition: str) -> None:
    if refused:
        names = ", ".join(f'"{use.name}"' for use, _ in refused)
        lines = [text for _, text in refused]
        raise InputError("\n".join([*lines, f"{condition}, add ignore = [{names}] to [model]."]))


def _unknown(use: Use) -> str:
    known = [*vocabulary.UNDERSTOOD, *vocabulary.HARMLESS, *vocabulary.UNSUPPORTED]
    near = difflib.get_close_matches(use.name, known, 1, 0.8)
    guess = f" Did you mean {near[0]}?" if near else ""
    return f"{use.place}: postrisk does not know {use.name!r}.{guess}"


def _sections_and_options(control: ControlFile) -> Iterator[Use]:
    for name, section in control.sections.items():
        yield Use(f"* {name}", control.place(section.number))
    for name, option in control.options.items():
        yield Use(name, control.place(option.number))


def _control_words(control: ControlFile) -> Iterator[Use]:
    """Yield the words among the numbers of the classic control data, or the mode among the keywords."""
    section = control.sections.get("control data")
    lines = list(section.lines) if section else []
    if "pestmode" in control.options:
        lines.append(control.options["pestmode"])
    for line in lines:
        for word in _NAME.findall(line.text.partition("!")[0]):
            yield Use(word.lower(), control.place(line.number))


def _columns(rows: Rows) -> Iterator[Use]:
    """Yield the unsupported columns that say something. The user's own columns are passed over."""
    for table in rows.tables:
        for name in vocabulary.UNSUPPORTED_COLUMNS:
            if name in table.columns and not all(map(_OFF.fullmatch, table.texts(name, ""))):
                yield Use(name, f"{table.path}, line {table.header_line}")
