"""Tuning constants of a sampler stand in one file, each with its reason and under a benchmark's name."""

import ast
import re

from support import ROOT

SOURCE = ROOT / "postrisk_mpi"
HEURISTICS = [SOURCE / "smc/heuristics.py", SOURCE / "smc/guided/heuristics.py"]
USERS = [
    path for name in ("smc", "baseline") for path in (SOURCE / name).rglob("*.py") if path not in HEURISTICS
]


def test_each_constant_has_a_reason_a_benchmark_and_a_use():
    sections = [section for path in HEURISTICS for section in path.read_text().split("# == ")[1:]]
    used = set(re.findall(r"\bh\.([A-Z_]+)", "".join(path.read_text() for path in USERS)))
    assert sections
    for heading, *lines in (section.strip().splitlines() for section in sections):
        programs = re.findall(r"\w+\.py", heading)
        assert programs and all((ROOT / "benchmarks" / name).exists() for name in programs), heading
        for line in lines:
            assert "  # " in line, line
            assert set(line.partition(" = ")[0].split(", ")) <= used, line


def test_no_other_module_of_the_method_defines_a_number():
    for path in USERS:
        for statement in ast.parse(path.read_text()).body:
            if isinstance(statement, ast.Assign):
                assert not re.fullmatch(r"[-+*/\d.e_, ()]+", ast.unparse(statement.value)), path
