"""The MODFLOW engine, and through it the checks on the real programs' ways of failing with exit status 0."""

import json
import math
import os
import signal
import sys
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import support

from postrisk_mpi.case.load import load_case
from postrisk_mpi.models import runner
from postrisk_mpi.models.aquifer2d import files
from postrisk_mpi.models.aquifer2d.aquifer import DAY, Aquifer, Transport, Well
from postrisk_mpi.models.aquifer2d.executed import ModflowAquifer, Programs
from postrisk_mpi.models.aquifer2d.native.model import NativeAquifer
from postrisk_mpi.models.executables import locate
from postrisk_mpi.models.modflow import outputs, programs
from postrisk_mpi.models.scratch import Scratch

pytestmark = [
    pytest.mark.modflow,
    pytest.mark.skipif(not (locate(programs.MODFLOW) and locate(programs.MT3D)), reason="no executables"),
]

TRANSPORT = Transport(0.3, 1e-9, 2.0, 0.1, 1000.0, 1.0, ((3, 19), (4, 19)), 3000.0)
WELLS = (Well((4, 9), -1e-4), Well((4, 9), -5e-5), Well((1, 15), 3e-5))
SMALL = Aquifer(9, 21, (105.0, 63.0), 4.0, 12.5, 10.0, WELLS, ((1, 4), (7, 15), (2, 0)), transport=TRANSPORT)
FIELDS = np.random.default_rng(1).normal(-9.0, 1.0, (3, 9 * 21))


@pytest.fixture
def engine(tmp_path):
    def make(aquifer=SMALL, edits=(), time_limit=60.0, modflow=None, **transport):
        aquifer = replace(aquifer, transport=replace(aquifer.transport, **transport))
        inputs = files.build_files(aquifer)
        for name, old, new in edits:
            assert old in inputs.texts[name]
            inputs.texts[name] = inputs.texts[name].replace(old, new)
        executables = Programs(modflow or locate(programs.MODFLOW), locate(programs.MT3D), time_limit)
        scratch = Scratch(tmp_path / ("a long name with spaces " * 9), tmp_path / "failed")
        return ModflowAquifer(aquifer, inputs, executables, scratch)

    yield make
    runner.shut_down()


def test_the_reference_fields():
    expected = json.loads(support.shared("reference/aquifer2d.json").read_text())
    fields = np.load(support.shared("reference/aquifer2d-fields.npy")).reshape(24, -1).astype(float)
    model = load_case(support.shared("cases/paper-2d/posterior.toml")).model
    np.testing.assert_allclose(model.forward(fields).values, expected["forward"], rtol=0, atol=1e-4)
    np.testing.assert_allclose(
        model.quantity(fields).values, [q or math.inf for q in expected["quantity"]], 0.01
    )


@pytest.mark.parametrize("name", programs.MODFLOW)
def test_oblong_cells_agree_with_the_native_engine(engine, name):
    model, native = engine(modflow=locate([name]) or pytest.skip(f"no {name}")), NativeAquifer(SMALL)
    np.testing.assert_allclose(model.forward(FIELDS).values, native.forward(FIELDS).values, rtol=0, atol=1e-5)


def test_the_engines_converge_to_one_breakthrough_time(engine):
    """On the coarse grid itself their schemes differ by up to 10 %."""
    fine = replace(SMALL, rows=36, columns=84, transport=replace(TRANSPORT, receptor=((16, 76),)))
    fields = FIELDS.reshape(3, 9, 21).repeat(4, axis=1).repeat(4, axis=2).reshape(3, -1)
    expected = NativeAquifer(fine).quantity(fields).values
    np.testing.assert_allclose(
        engine(fine, solver_tolerance=1e-18).quantity(fields).values, expected, rtol=0.02
    )


def test_the_limit_changes_no_value_below_it(engine):
    model = engine()
    times = model.quantity(FIELDS).values
    assert np.isfinite(times).all()
    for field, time in zip(FIELDS[:, None], times, strict=True):
        assert model.quantity(field, time).values[0] == time
        assert model.quantity(field, time * 1.2345678).values[0] == time
        assert model.quantity(field, math.nextafter(time, 0)).values[0] == math.inf
    np.testing.assert_array_equal(engine().quantity(FIELDS[::-1]).values, times[::-1])


@pytest.mark.parametrize("limit", [1e-3, math.inf])
def test_transport_stops_early(engine, limit):
    """To the horizon this field takes over ten million steps, and would meet the time limit."""
    runs = engine(time_limit=20.0).quantity(FIELDS[:1] + 13, limit / 100)
    assert runs.causes == ()
    assert (runs.values[0] == math.inf) == (limit < 1)


def test_a_period_that_overruns_flopys_field(engine, monkeypatch):
    monkeypatch.setattr(files, "_FEWEST_STEPS", 1)  # so that the horizon has no say in the steps
    expected = engine().quantity(FIELDS + 2).values
    assert expected.max() < 80
    np.testing.assert_array_equal(engine(horizon=7313242 / DAY).quantity(FIELDS + 2).values, expected)


@pytest.mark.parametrize("points", [15, 16, 17, 32])
def test_observation_lines_that_wrap(engine, points):
    far = [(row, column) for column in (20, 19, 18, 17) for row in range(9)]
    expected = engine(receptor=((4, 5),)).quantity(FIELDS[:1]).values
    assert np.isfinite(expected).all()
    assert engine(receptor=(*far[: points - 1], (4, 5))).quantity(FIELDS[:1]).values == expected


def test_a_plume_after_a_longer_one(engine):
    model = engine()
    late, first = model.plume(FIELDS[0], 2000.0), model.plume(FIELDS[0], None)
    assert late[3:5, 19].min() > 900
    assert first[3:5, 19].max() == pytest.approx(1.0, rel=0.2)
    np.testing.assert_array_equal(first, engine().plume(FIELDS[0], None))


def test_a_late_hazard_keeps_its_dispersion():
    """With the customary tolerance, MT3D-USGS gives this field the time that it has without dispersion."""
    field = np.load(support.shared("reference/aquifer2d-fields.npy"))[21].reshape(1, -1).astype(float)

    def days(*overrides):
        case = load_case(support.shared("cases/paper-2d/prior.toml"), ["hazard.below=[2000]", *overrides])
        return case.model.quantity(field).values[0]

    undispersed = days("model.transport.dispersivity=0")
    assert days("model.transport.solver_tolerance=1e-6") == pytest.approx(undispersed, rel=0.01)
    assert days() < 0.95 * undispersed


def test_contrasts_beyond_the_direct_solver(engine):
    field = np.full(SMALL.shape, -16.0)
    field[2:7, 5:14] = 2 + FIELDS[0].reshape(SMALL.shape)[2:7, 5:14] + 9
    aquifer, fields = replace(SMALL, wells=()), field.reshape(1, -1)
    assert engine(aquifer, [("pumping-pcg.nam", "flow.pcg", "absent")]).forward(fields).causes
    expected = NativeAquifer(aquifer).forward(fields).values
    np.testing.assert_allclose(engine(aquifer).forward(fields).values, expected, rtol=0, atol=1e-4)


LOOSE = [("flow.de4", "\n50 ", "\n2 "), ("flow.de4", "1e-06", "1e-30"), ("flow.pcg", "20 2000", "2 1")]


@pytest.mark.parametrize("name", programs.MODFLOW)
def test_flow_that_does_not_converge(engine, name):
    model = engine(edits=LOOSE, modflow=locate([name]) or pytest.skip(f"no {name}"))
    for runs in (model.forward(FIELDS[:1]), model.quantity(FIELDS[:1])):
        assert runs.causes == ("MODFLOW did not converge",)
        assert np.isnan(runs.values).all()


def test_transport_that_does_not_converge(engine):
    model = engine(edits=[("transport.gcg", "1 500 3", "1 1 1")], solver_tolerance=1e-12)
    assert model.quantity(FIELDS[:1]).causes == ("MT3D-USGS did not converge",)


def test_too_few_steps_is_a_failure_and_not_safety(engine, monkeypatch, tmp_path):
    monkeypatch.setattr(files, "_MOST_STEPS", 5)
    runs = engine().quantity(FIELDS[:1])
    assert runs.causes == ("MT3D-USGS ran out of steps (MXSTRN)",)
    assert np.isnan(runs.values).all()
    assert (tmp_path / "failed/1/transport.list").exists()


def test_a_missing_file_does_not_bring_back_the_last_result(engine, tmp_path):
    model = engine()
    assert np.isfinite(model.quantity(FIELDS[:1]).values).all()
    next(tmp_path.glob("a long*/**/transport.adv")).unlink()
    assert np.isnan(model.quantity(FIELDS[:1]).values).all()
    assert np.isfinite(model.quantity(FIELDS[:1]).values).all()  # a failure has the files written again
    next(tmp_path.glob("a long*/**/flow.dis")).unlink()
    assert np.isnan(model.forward(FIELDS[:1]).values).all()
    model.close()
    assert not list(tmp_path.glob("a long*/*"))


def test_bad_fields_fail_alone(engine):
    fields = FIELDS.copy()
    fields[0, 5], fields[2, 50] = np.nan, -60.0
    runs = engine().forward(fields)
    assert runs.causes == ("field out of range",) * 2
    assert np.isnan(runs.values).all(axis=1).tolist() == [True, False, True]


def test_the_real_program_survives_stop_signals(engine, tmp_path):
    model, done, hit = engine(), threading.Event(), set()
    field = FIELDS[:1].copy()
    field[0].reshape(SMALL.shape)[0] = -2.0  # one fast row makes the steps short
    expected = model.quantity(field).values
    supervisor = runner._supervisor().pid

    def like_slurm():
        while not done.wait(0.01):
            for pid in map(int, Path(f"/proc/{supervisor}/task/{supervisor}/children").read_text().split()):
                try:
                    os.kill(pid, signal.SIGTERM)
                    os.kill(pid, signal.SIGUSR1)
                    hit.add(pid)
                except ProcessLookupError:
                    pass

    sender = threading.Thread(target=like_slurm)
    sender.start()
    runs = model.quantity(field)
    done.set()
    sender.join()
    assert 1 <= len(hit) <= 2  # MODFLOW, perhaps, and one run of MT3D-USGS
    assert runs.values == expected


def test_an_export_runs_on_its_own(engine, tmp_path):
    folder, model = tmp_path / "export", engine()
    NativeAquifer(SMALL).export(FIELDS[0], folder)
    programs.run_modflow(locate(programs.MODFLOW), "pumping.nam", folder, 60)
    heads = outputs.read_arrays(folder / "flow.hds").values[0, 0]
    assert [heads[cell] for cell in SMALL.observations] == model.forward(FIELDS[:1]).values[0].tolist()
    programs.run_modflow(locate(programs.MODFLOW), "flow.nam", folder, 60)
    programs.run_mt3d(locate(programs.MT3D), "transport.nam", folder, 60)
    seconds, values = outputs.ObservationFile(folder / "MT3D001.OBS", 2).more()
    assert outputs.first_crossing(seconds / DAY, values, 1.0) == model.quantity(FIELDS[:1]).values[0]


@pytest.mark.mpi
def test_every_rank_gets_the_same_bits(tmp_path):
    code = """if True:
        import sys, numpy as np
        from postrisk_mpi.case.load import load_case
        from postrisk_mpi.parallel.team import Team
        team = Team()
        model = load_case(sys.argv[1], ["model.engine=modflow"], team).model
        fields = np.roll(np.random.default_rng(1).normal(-7, 1, (2, 51 * 51)), team.rank, axis=0)
        values = np.column_stack([model.forward(fields).values, model.quantity(fields).values])
        results = team.collect(np.roll(values, -team.rank, axis=0).tobytes())
        assert np.isfinite(values).all() and len(results) == 3 and len(set(results)) == 1
    """
    case, env = support.ROOT / "inputs/aquifer2d/case.toml", {"POSTRISK_SCRATCH": str(tmp_path)}
    result = support.finish(support.start(sys.executable, "-m", "mpi4py", "-c", code, case, ranks=3, env=env))
    assert result.returncode == 0, result.stderr
    assert not list(tmp_path.iterdir())
