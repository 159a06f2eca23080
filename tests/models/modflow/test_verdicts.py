"""Success and failure as each program means them, and the choice of the program."""

import math

import flopy
import numpy as np
import pytest
from models.modflow import sites, strips
from models.modflow.spellings.classic import SOLVERS
from models.modflow.strips import BOTH, FIELD, KEYS

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.solvers import Gcg, GcgLog
from postrisk_mpi.models.executables import find_executable

pytestmark = pytest.mark.modflow

SIX = {"flow": "mfsim.nam", "uncertain": KEYS["uncertain"]}
LOWEST = {"kind": "lowest_head", "cells": [[3, 3, 6]]}
PEAK = {"kind": "peak_concentration", "cells": [[1, 1, 9]]}
ROW = sites.FIELD.reshape(1, -1)


def adaptive(folder, factor, shortest, options=""):
    """Too few iterations for a long step in a tight field, and steps that shrink down to `shortest`."""
    sites.six(folder, factor=factor)
    sites.change(folder / "mfsim.nam", "BEGIN options", f"BEGIN options\n{options}")
    sites.change(folder / "sim.tdis", "END options", "  ATS6 FILEIN m.ats\nEND options")
    sites.change(folder / "m.ims", "OUTER_MAXIMUM  200", "OUTER_MAXIMUM  8")
    periods = f"2 600 {shortest} 600 2 4"
    (folder / "m.ats").write_text(
        f"BEGIN DIMENSIONS\nMAXATS 1\nEND DIMENSIONS\nBEGIN PERIODDATA\n{periods}\nEND PERIODDATA\n"
    )


@pytest.mark.versions
def test_a_last_step_that_converges_on_its_retry_is_good(tmp_path, load):
    """Later versions would stop after the shortened step, so the direct run has a third period."""
    adaptive(tmp_path / "model", 1.0, 0.01)
    adaptive(tmp_path / "direct", math.exp(-2), 0.01)
    sites.change(tmp_path / "direct/sim.tdis", "NPER  2", "NPER  3")
    sites.change(tmp_path / "direct/sim.tdis", "END perioddata", "1e-4 1 1\nEND perioddata")
    sites.run("mf6", tmp_path / "direct")
    assert "will be retried" in (tmp_path / "direct/mfsim.lst").read_text()
    times, heads = sites.saved(tmp_path / "direct/m.hds")
    assert times[-2] == pytest.approx(800)
    # Blocks for periods that the model does not have must stay without effect.
    (fixed,) = (tmp_path / "model").glob("*.chd")
    fixed.write_text(fixed.read_text() + "BEGIN PERIOD 3\n3 3 6 -50\nEND PERIOD\n")
    outputs = {"pumped": {"kind": "outflow", "package": "wel"}}
    model = load("name,time,value,std\npumped,800,0,1\n", **SIX, quantity=LOWEST, outputs=outputs)
    assert model.quantity(0 * ROW - 2).values[0] == pytest.approx(heads[:-1, 2, 2, 5].min(), abs=1e-6)
    assert model.forward(0 * ROW - 2).values[0] == pytest.approx([150.0])


@pytest.mark.versions
def test_a_second_simulation_with_adaptive_steps_runs_to_its_end(tmp_path, load):
    sites.six(tmp_path / "model", gwt="second")
    sites.change(tmp_path / "model/sim.tdis", "4       1.5", "1       1.5")
    sites.change(tmp_path / "transport/sim.tdis", "END options", "  ATS6 FILEIN t.ats\nEND options")
    (tmp_path / "transport/t.ats").write_text(
        "BEGIN DIMENSIONS\nMAXATS 1\nEND DIMENSIONS\nBEGIN PERIODDATA\n2 50 1 200 2 4\nEND PERIODDATA\n"
    )
    peak = {"kind": "peak_concentration", "cells": [[1, 3, 5]]}
    model = load(**SIX, transport="../transport/mfsim.nam", quantity=peak)
    sites.run("mf6", tmp_path / "model")
    sites.run("mf6", tmp_path / "transport")
    wanted = sites.saved(tmp_path / "transport/t.ucn", "concentration")[1][:, 0, 2, 4].max()
    assert model.quantity(0 * ROW).values[0] == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("options", ["", "CONTINUE"])
def test_a_step_that_fails_at_its_shortest_has_failed(tmp_path, load, options):
    adaptive(tmp_path / "model", 1.0, 500, options)
    assert load(**SIX, quantity=LOWEST).quantity(0 * ROW - 2).causes == ("MODFLOW 6 did not converge",)


def test_a_warning_about_convergence_is_no_failure(tmp_path, load):
    folder = tmp_path / "model"
    sites.six(folder)
    sites.change(folder / "m.nam", "END packages", "  MAW6 m.maw\nEND packages")
    (folder / "m.maw").write_text(
        "BEGIN DIMENSIONS\nNMAWWELLS 1\nEND DIMENSIONS\nBEGIN PACKAGEDATA\n1 0.1 0 27 THIEM 1\nEND "
        "PACKAGEDATA\nBEGIN CONNECTIONDATA\n1 1 3 4 3 10 0 0 0\nEND CONNECTIONDATA\n"
        "BEGIN PERIOD 1\n1 RATE -5\n1 HEAD_LIMIT -10\nEND PERIOD\n"
    )
    sites.run("mf6", folder)
    assert "convergence failures" in " ".join((folder / "mfsim.lst").read_text().split())
    wanted = sites.saved(folder / "m.hds")[1][:, 2, 2, 5].min()
    assert load(**SIX, quantity=LOWEST).quantity(0 * ROW).values[0] == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize(
    ("gcg", "options"),
    [
        ({"iter1": 9, "isolve": 1}, {"dt0": 200.0}),  # the only step is the last of its flow step
        ({"iter1": 3, "mxiter": 6, "isolve": 1}, {"dt0": 200.0}),
        ({"iter1": 9, "isolve": 1}, {"dt0": 100.0, "species": 2}),  # the program checks the second alone
    ],
)
@pytest.mark.parametrize("quantity", [PEAK, PEAK | {"kind": "breakthrough_time", "detection_limit": 1}])
def test_a_transport_step_that_the_program_does_not_check(tmp_path, load, gcg, options, quantity):
    slow, fast = math.exp(-5), math.exp(1)
    strips.transport(strips.flow(tmp_path / "model", slow), [100.0], gcg=gcg, **options)
    strips.transport(strips.flow(tmp_path / "direct", fast), [100.0], gcg=gcg, **options)
    strips.transport(strips.flow(tmp_path / "converged", fast), [100.0], **options)
    unchecked, right = (strips.direct(tmp_path / name)[1][-1] for name in ("direct", "converged"))
    assert np.abs(unchecked - right).max() > 0.1
    runs = load(**BOTH, quantity=quantity).quantity(np.vstack([0 * FIELD, 0 * FIELD + 6]))
    assert not np.isnan(runs.values[0]) and runs.causes == ("MT3D-USGS did not converge",)


def iterations(*rows):
    def count(number):
        return f"{number:3}" if number < 1000 else "***"

    lines = (
        f" Outer Iter.{count(o)}  Inner Iter.{count(i)}:  Max. DC = {c:>11}  [K,I,J] 1 1 1\n"
        for o, i, c in rows
    )
    return " Transport Step:    1   Step Size: 1\n" + "".join(lines)


@pytest.mark.parametrize(
    ("gcg", "good", "bad"),
    [
        (Gcg(1, 2, 1e-5), [(1, 1, "0.5"), (1, 2, "0.1000E-04")], [(1, 1, "0.5"), (1, 2, "0.1100E-04")]),
        (Gcg(1, 2, 1e-5), [(1, 1, "0.1000-100")], [(1, 1, "0.5"), (1, 2, "NaN")]),
        (Gcg(2, 9, 1e-5), [(1, 9, "0.5"), (2, 1, "0.000")], [(1, 9, "0.5"), (2, 1, "0.1"), (2, 2, "0.000")]),
        (Gcg(1, 2000, 1e-5), [(1, 1000, "0.5"), (1, 1001, "0.000")], [(1, 1999, "0.000"), (1, 2000, "0.1")]),
    ],
)
def test_the_log_counts_the_steps_before_the_first_failure_wherever_it_is_cut(tmp_path, gcg, good, bad):
    for steps, converged, failed in (([good] * 3, 3, False), ([good, good, bad, good], 2, True)):
        text = "".join(iterations(*rows) for rows in steps)
        for cut in range(0, len(text), 7):
            log = GcgLog(tmp_path / "out", gcg)
            log.path.write_text(text[:cut])
            assert log.converged_steps() == min(max(text[:cut].count("Transport Step:") - 1, 0), converged)
            log.path.write_text(text)
            assert (log.failed(), log.converged_steps()) == (failed, converged)


def stream(folder, passes, tolerance):
    """A gaining stream along the strip, which takes up the solute."""
    model = strips.flow(folder)
    reaches = flopy.modflow.ModflowSfr2.get_empty_reach_data(strips.COLUMNS - 2)
    reaches["j"] = reaches["ireach"] = np.arange(1, strips.COLUMNS - 1)
    reaches["iseg"], reaches["rchlen"] = 1, 10.0
    segments = flopy.modflow.ModflowSfr2.get_empty_segment_data(1)
    settings = {"nseg": 1, "icalc": 1, "flow": 50.0, "roughch": 0.03, "elevup": 10.0, "elevdn": 9.0}
    for key, value in (
        settings | dict.fromkeys(("hcond1", "hcond2", "thickm1", "thickm2", "width1", "width2"), 0.3)
    ).items():
        segments[key] = value
    flopy.modflow.ModflowSfr2(
        model, len(reaches), 1, const=86400.0, reach_data=reaches, segment_data={0: segments}
    )
    model.lmt6.package_flows = ["sfr"]
    model.write_input()
    strips.transport(model, [100.0], dt0=20.0)
    sites.change(folder / "t.nam", "GCG", "SFT 19 t.sft\nGCG")
    zero = f"{0:10}{0.0:10}\n"
    (folder / "t.sft").write_text(
        f"{len(reaches)} 1 0 0 0\n1 1.0 1.0 {tolerance} {passes} 1.0 0\n{zero}{zero}0\n0\n"
    )


def test_a_stream_solver_that_does_not_converge(tmp_path, load):
    stream(tmp_path / "model", 10, 1e-3)
    wanted = strips.direct(tmp_path / "model")[1][:, 8].max()
    assert load(**BOTH, quantity=PEAK).quantity(0 * FIELD).values[0] == pytest.approx(wanted, rel=1e-4)
    stream(tmp_path / "strict", 2, 0.0)
    strips.direct(tmp_path / "strict")
    assert "CONVERGE" not in (tmp_path / "strict/t.list").read_text()
    with pytest.raises(InputError, match="does not run as it stands: SFT did not converge"):
        load(**BOTH, quantity=PEAK, folder="strict")


def test_the_other_program_is_tried_before_giving_up(tmp_path, load):
    strips.flow(tmp_path / "model")
    data = "row,column,value,std\n1,7,0,1\n"
    wanted = load(data, **KEYS, program="mf2005").forward(FIELD).values
    strips.script(tmp_path / "bin", "mfnwt", "echo ILLEGAL FILE TYPE IN NAME FILE")
    assert load(data, **KEYS, bin="bin").forward(FIELD).values == wanted
    with pytest.raises(InputError, match="does not run as it stands"):
        load(data, **KEYS, bin="bin", program="mfnwt")
    strips.script(tmp_path / "bin", "mf2005", "exit 3")
    with pytest.raises(
        InputError, match=r"(?s)ILLEGAL FILE TYPE.*with mfnwt, on .*\nWith mf2005: exit status 3"
    ):
        load(data, **KEYS, bin="bin")


def test_a_solver_that_only_modflow_2005_has(tmp_path, load):
    for name, factor in (("model", 1.0), ("direct", np.exp(sites.FIELD))):
        sites.classic(tmp_path / name, factor=factor)
        sites.change(tmp_path / name / "m.nam", "PCG ", "PCGN ")
        (tmp_path / name / "m.pcg").write_text("\n".join([*SOLVERS["PCGN"], ""]))
    sites.run("mf2005", tmp_path / "direct", "m.nam")
    wanted = sites.saved(tmp_path / "direct/m.hds")[1][:, 2, 2, 5].min()
    assert load(**KEYS, quantity=LOWEST).quantity(ROW).values[0] == pytest.approx(wanted, abs=1e-5)


def test_a_missing_program_that_the_packages_need_is_named(tmp_path, load, monkeypatch):
    strips.flow(tmp_path / "model")
    sites.change(tmp_path / "model/m.nam", "PCG ", "PCGN ")
    strips.script(tmp_path / "bin", "mfnwt", f'exec "{find_executable(["mfnwt"])}" "$@"')
    for variable in ("POSTRISK_BIN", "PATH", "HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "bin"))
    with pytest.raises(InputError, match="may need mf2005"):
        load(**KEYS)
