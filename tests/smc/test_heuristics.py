"""Tuning constants of a sampler stand in one file, each with its reason and under a benchmark's name."""

import ast
import re

import pytest
from support import ROOT

SOURCE = ROOT / "postrisk_mpi/smc"
HEURISTICS = ["heuristics.py", "guided/heuristics.py"]
USERS = [path for path in SOURCE.rglob("*.py") if path.name != "heuristics.py"]
LARGEST_GROUP = 4


def faults(text, used):
    """The lines that break the form: a heading, then groups of constants that each have a comment above."""
    headings = re.findall(r"^# == .*", text, re.MULTILINE)
    wrong = [heading for heading in headings if not names_benchmarks(heading)]
    lines = text.splitlines()
    room = 0  # for further constants under the last comment
    last_line = 0
    for statement in ast.parse(text).body[1:]:
        line = lines[statement.lineno - 1]
        above = lines[statement.lineno - 2]
        if above.startswith("# ") and above not in headings:
            room = LARGEST_GROUP if above.endswith(".") else 0
        elif statement.lineno != last_line + 1:
            room = 0
        under_heading = any(heading in lines[: statement.lineno] for heading in headings)
        name = line.partition(" = ")[0]
        if not (room > 0 and under_heading and name in used and "#" not in line):
            wrong.append(line)
        room -= 1
        last_line = statement.end_lineno
    return wrong


def names_benchmarks(heading):
    programs = re.findall(r"\w+\.py", heading)
    return programs and all((ROOT / "benchmarks" / name).exists() for name in programs)


@pytest.mark.parametrize("file", HEURISTICS)
def test_each_constant_has_a_line_a_reason_a_benchmark_and_a_use(file):
    folder = (SOURCE / file).parent
    code = "".join(path.read_text() for path in USERS if folder in path.parents)
    used = re.findall(r"\bh\.([A-Z_]+)", code) + re.findall(
        r"\bg\.([A-Z_]+)", (SOURCE / "forecast.py").read_text()
    )
    assert faults((SOURCE / file).read_text(), set(used)) == []


@pytest.mark.parametrize(
    "body",
    [
        "# Why.\nA = 1",
        "# == Sizes: missing.py\n# Why.\nA = 1",
        "# == Sizes: paper.py\nA = 1",
        "# == Sizes: paper.py\n# Why.\nA, B = 1, 2",
        "# == Sizes: paper.py\n# Why.\nA = 1  # why",
        "# == Sizes: paper.py\n# Why.\nA = 1\n\nB = 2",
        "# == Sizes: paper.py\n# Why.\nUNUSED = 1",
        "# == Sizes: paper.py\n# Why.\n" + "A = 1\n" * (LARGEST_GROUP + 1),
    ],
)
def test_each_break_of_the_form_is_found(body):
    assert len(faults(f'"""Constants."""\n\n{body}', {"A", "B"})) == 1


def test_no_other_module_of_the_method_defines_a_number():
    for path in USERS:
        for statement in ast.parse(path.read_text()).body:
            if isinstance(statement, ast.Assign):
                assert not re.fullmatch(r"[-+*/\d.e_, ()]+", ast.unparse(statement.value)), path
