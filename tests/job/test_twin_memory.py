"""Only one forecast's twin and model are in memory at a time, and a twin that cannot fit is refused."""

import gc
import shutil
import weakref

import numpy as np
import pytest
import toy
from models.twin import test_guided_runs as strip

import postrisk_mpi
from postrisk_mpi.case import resting
from postrisk_mpi.errors import InputError
from postrisk_mpi.job import memory
from postrisk_mpi.models.modflow.model import ModflowModel, Study
from postrisk_mpi.models.twin.modflow.assembly import ModflowTwin

pytestmark = pytest.mark.modflow

SMALL = {"sampler.budget": 150, "sampler.twin_budget": 10000, "hazard.above": 24.0}
FURTHER = """
[forecasts.second]
quantity = { kind = "highest_head", cells = [[1, 1, 5]] }
above = 22.5
"""


def write_case(folder, tables):
    case = strip.write_case(folder)
    case.write_text(case.read_text() + tables)
    return case


@pytest.fixture
def alive(monkeypatch):
    """For each twin, how many twins and studies there were at its first run."""
    counts = weakref.WeakKeyDictionary()
    seen = []
    run = ModflowTwin.run

    def count():
        return np.array(
            [sum(type(item) is kind for item in gc.get_objects()) for kind in (ModflowTwin, Study)]
        )

    def counting(self, *arguments):
        if self not in counts:
            counts[self] = True
            seen.append((count() - of_other_tests).tolist())
        return run(self, *arguments)

    gc.collect()
    of_other_tests = count()
    monkeypatch.setattr(ModflowTwin, "run", counting)
    return seen


def test_check_holds_one_forecast_at_a_time(tmp_path, alive):
    case = write_case(tmp_path, FURTHER + '[forecasts.either]\nany_of = ["main", "second"]\n')
    toy.command("check", case, "--draws=1", "--out", tmp_path / "check.csv")
    assert alive == [[1, 1], [1, 1], [2, 2], [2, 2]]  # the joined forecast has those of both its members


def test_a_run_holds_one_forecast_at_a_time_and_gives_the_same_bits(tmp_path, alive, monkeypatch):
    case = write_case(tmp_path, FURTHER)
    with monkeypatch.context() as patch:
        patch.setattr(resting, "without_twin", lambda problem: problem)
        patch.setattr(ModflowModel, "rest", lambda _: None)
        expected = postrisk_mpi.run(case, tmp_path / "held", overrides=SMALL)
    assert alive[0] == [2, 2]
    alive.clear()
    gc.collect()

    def remove_model(line):
        if line.startswith("Forecast second"):
            shutil.rmtree(tmp_path / "model")

    assert postrisk_mpi.run(case, tmp_path / "run", overrides=SMALL, progress=remove_model) == expected
    assert alive == [[1, 1]] * 2


@pytest.mark.parametrize(
    ("fits_alone", "said"),
    [(True, "With its twin a rank needs at least"), (False, "One rank's twin needs more than it may take")],
)
def test_a_twin_that_cannot_fit_is_refused_before_any_sampling(tmp_path, monkeypatch, fits_alone, said):
    room = 3e8 if fits_alone else 1e8
    run = ModflowTwin.run

    def hungry(self, *arguments):
        self.ballast = np.ones(250_000_000, np.uint8)
        return run(self, *arguments)

    monkeypatch.setattr(ModflowTwin, "run", hungry)
    monkeypatch.setattr(memory, "host_memory", lambda: room)
    with pytest.raises(InputError, match=said):
        postrisk_mpi.run(strip.write_case(tmp_path), tmp_path / "run", overrides=SMALL)
    assert postrisk_mpi.read_summary(tmp_path / "run").evaluations.runs == 0
