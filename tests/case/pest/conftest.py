import contextlib

import pytest
from pest_projects import SmallProject, linear_project

from postrisk_mpi.case.load import load_case


@pytest.fixture
def project(tmp_path):
    return linear_project(tmp_path / "site", unknowns=8, data=6)


@pytest.fixture
def load():
    """Load cases, and close them after the test."""
    with contextlib.ExitStack() as stack:
        yield lambda path, *overrides: stack.enter_context(contextlib.closing(load_case(path, overrides)))


@pytest.fixture
def small(tmp_path):
    return SmallProject(tmp_path / "small")
