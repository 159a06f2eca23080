"""Find the words in a user's files that are reported or unknown."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from postrisk_mpi.formats.modflow import blocks
from postrisk_mpi.formats.modflow.bundle import Stage
from postrisk_mpi.formats.modflow.fortran import words
from postrisk_mpi.formats.modflow.name_file import NameFile
from postrisk_mpi.formats.modflow.simulation import Member, Simulation
from postrisk_mpi.formats.modflow.vocabulary import mf6
from postrisk_mpi.formats.modflow.vocabulary.base import Remark, Words

# A model can have millions of lines of numbers, so only lines with a word at or near their start are split.
_LED_BY_WORD = re.compile(rb"\n[ \t]*(?=[A-Za-z])([^\n]*)")
_LED_BY_REACH = re.compile(rb"\n[ \t]*(?:\d+[ \t,]+)?(?=[A-Za-z])([^\n]*)")
_ARRAY_RECORDS = ("CONSTANT", "INTERNAL", "OPEN/CLOSE", "NAN", "INF", "INFINITY")
# The lines of these blocks begin with a keyword. Those of the others begin with a number or a user's name.
_KEYWORD_BLOCKS = (
    *("OPTIONS", "DIMENSIONS", "GRIDDATA", "CONNECTIONDATA", "PERIOD"),
    *("TIMING", "MODELS", "EXCHANGES", "SOLUTIONGROUP", "PACKAGES"),
)
_HEAD_BYTES = 65_536  # of a package of the older programs, in which its comments and options stand


def in_simulation(simulation: Simulation, members: Sequence[Member]) -> list[Remark]:
    """Return the remarks on these models of MODFLOW 6, their exchanges, and the simulation's own files."""
    stage = simulation.stage
    names = {member.name for member in members}
    files = [("TDIS6", simulation.time_file)]
    files += [(link.kind, link.file) for link in simulation.exchanges if link.second in names]
    for member in members:
        files.append((member.kind, member.name_file))
        known = mf6.FILES[member.kind].understood.split()
        files += [(package.kind, package.file) for package in member.entries if package.kind in known]
    remarks = _in_blocks(stage, simulation.name_file, mf6.SIMULATION, "")
    for kind, file in files:
        if kind in mf6.FILES:
            remarks += _in_blocks(stage, file, mf6.FILES[kind], kind)
    return remarks


def _in_blocks(stage: Stage, file: str, vocabulary: Words, kind: str) -> list[Remark]:
    """Return the remarks on one file of MODFLOW 6: on its blocks' names, and on the keywords in them."""
    lines: dict[str, int] = {}
    variables: set[str] = set()  # auxiliary ones, whose names lead their arrays
    block = ""
    pattern = _LED_BY_REACH if kind == "SFR6" else _LED_BY_WORD
    for line, (first, *rest) in _worded_lines(stage, file, pattern):
        if first == "BEGIN":
            block = "".join(rest[:1])
            lines.setdefault(block, line)
        elif first == "END":
            block = ""
        elif block in _KEYWORD_BLOCKS and first not in _ARRAY_RECORDS and first not in variables:
            lines.setdefault(first, line)
            if first in ("AUX", "AUXILIARY") and block == "OPTIONS":
                variables.update(rest)
            elif first == "VARIABLECV" and "DEWATERED" in rest:
                lines.setdefault("DEWATERED", line)
    return vocabulary.remarks(lines, stage.bundle.origins.get(file, Path(file)), kind in mf6.FRAMES)


def _worded_lines(stage: Stage, file: str, pattern: re.Pattern[bytes]) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the words of each line that the pattern finds.

    Lines from a file that OPEN/CLOSE names take the number of that line. The files of arrays are passed over.
    """
    data = b"\n" + stage.bundle.files[file]
    line = 0
    counted = 0
    in_array = False
    for match in pattern.finditer(data):
        line += data.count(b"\n", counted, match.start() + 1)
        counted = match.start() + 1
        text = match[1].decode("latin-1")
        keywords = blocks.keywords(text)
        if keywords[0] != "OPEN/CLOSE":
            in_array = keywords[0] != "BEGIN"
            yield line, keywords
            continue
        inner = stage.prefix + "".join(blocks.fields(text)[1:2])
        if not in_array and "(BINARY)" not in keywords and inner != file and inner in stage.bundle.files:
            for inner_text in pattern.findall(b"\n" + stage.bundle.files[inner]):
                yield line, blocks.keywords(inner_text.decode("latin-1"))


def in_name_file(names: NameFile, types: Words, options: Mapping[str, Words]) -> list[Remark]:
    """Return the remarks on a model of MODFLOW-2005, NWT or MT3D."""
    bundle = names.stage.bundle
    listed = {entry.kind: entry.line + 1 for entry in names.entries}
    remarks = types.remarks(listed, bundle.origins[names.name])
    for kind, vocabulary in options.items():
        if entry := names.get(kind):
            lines = dict(_options(bundle.files[entry.name], kind, vocabulary))
            remarks += vocabulary.remarks(lines, bundle.origins[entry.name])
    return remarks


def _options(data: bytes, kind: str, vocabulary: Words) -> Iterator[tuple[str, int]]:
    """Yield the options of a package of the older programs, each with its line.

    They stand on lines of their own above the first line of numbers, or on that line. The programs take a
    word that they do not know for a comment, unless it leads a line. So only such a word is unknown here.
    """
    lines = data[:_HEAD_BYTES].decode("latin-1").upper().splitlines()
    headings = 2 if kind == "BTN" else 0
    for number, line in itertools.islice(enumerate(lines, 1), headings, None):
        if line.startswith("#"):
            continue
        given = words(line.removeprefix("$"))
        yield from ((word, number) for word in given if word in vocabulary)
        if kind == "BAS6" or (kind == "DSP" and not line.startswith("$")):
            return
        if given and not given[0][:1].isalpha():
            return
        yield from ((word, number) for word in given[:1])
