"""CI fails on a skipped test that it should have run."""

import re
import shutil
import sys

import pytest
from support import ROOT, finish, start

TESTS = """
import pytest, support
def test_a_limit_of_the_machine(): support.cannot("mount a disk")
def test_a_missing_library(): pytest.importorskip("no_such_library")
def test_a_missing_case(): support.shared("cases/no-such-case")
"""


@pytest.mark.parametrize("has_shared", [True, False])
def test_only_the_machines_limits_and_an_absent_shared_folder_excuse_a_skip(tmp_path, has_shared):
    tests = tmp_path / "project/tests"
    tests.mkdir(parents=True)
    if has_shared:
        (tmp_path / "shared").mkdir()
    for name in ("conftest.py", "support.py"):
        shutil.copy(ROOT / "tests" / name, tests)
    (tests / "test_skips.py").write_text(TESTS)
    done = finish(start(sys.executable, "-m", "pytest", "--no-skips", "-rf", cwd=tests))
    failed = re.findall(r"FAILED test_skips.py::(\w+)", done.stdout)
    assert failed == ["test_a_missing_library", "test_a_missing_case"][: 1 + has_shared], done.stdout
