"""Times, places and concentrations keep the digits that the question needs."""

from types import SimpleNamespace

import numpy as np
import pytest
from models.modflow import sites, strips
from models.modflow.strips import BOTH, FIELD, KEYS

from postrisk_mpi.formats.modflow.layout import Period, Timeline
from postrisk_mpi.models.executables import find_executable
from postrisk_mpi.models.modflow.outputs import TobFile
from postrisk_mpi.models.modflow.precision import Question, five_digits_suffice

pytestmark = pytest.mark.modflow

ZEROS = 0 * FIELD


def both(tmp_path, sources, lengths=(200.0,), **options):
    """Write the model, and return the results of a direct run. With a field of zeros, all bits must agree."""
    strips.transport(strips.flow(tmp_path / "model", np.exp(FIELD), lengths), sources, **options)
    return strips.direct(tmp_path / "model")


@pytest.mark.parametrize("print_times", [{}, {"nprs": 2, "timprs": [73052.0, 73057.0]}], ids=["", "TIMPRS"])
def test_a_short_test_after_two_centuries(tmp_path, load, print_times):
    times, values = both(tmp_path, [0.0, 100.0], (73050.0, 20.0), dt0=[73050.0, 0.375], **print_times)
    quantity = {"kind": "breakthrough_time", "cells": [[1, 1, 2]], "detection_limit": 10.0}
    model = load(strips.concentrations(2, 73052.0, 73057), **BOTH, quantity=quantity)
    wanted = np.interp([73052.0, 73057], times, values[:, 1])
    np.testing.assert_allclose(model.forward(ZEROS).values[0], wanted, rtol=1e-6)
    if not print_times:
        arrival = np.interp(10.0, values[:, 1], times)
        assert model.quantity(ZEROS).values[0] == pytest.approx(arrival, abs=1e-6)
        assert load(**BOTH, quantity=quantity).quantity(ZEROS, arrival + 1).values[0] == pytest.approx(
            arrival, abs=1e-6
        )


def test_a_small_rise_above_a_background(tmp_path, load):
    times, values = both(tmp_path, [35_002.0], background=35_000.0, dt0=5.0)
    found = load(strips.concentrations(5, 100, 200), **BOTH).forward(ZEROS).values[0]
    np.testing.assert_allclose(found - 35_000, np.interp([100, 200], times, values[:, 4]) - 35_000, rtol=1e-6)


def test_a_background_counts_although_clean_water_widens_the_range():
    start, question = np.full((1, 1, 4), 1000.0), Question()
    transport = SimpleNamespace(start=start, active=start > 0, timeline=Timeline((Period(100.0),)))
    assert not five_digits_suffice(transport, np.array([1]), np.array([1050.0, 1003, 600, 0]), question)
    start[0, 0, [0, 2, 3]] = 0  # now it is a plume in clean water
    transport.active = start >= 0
    assert five_digits_suffice(transport, np.array([1]), np.array([0.0, 900, 600, 0]), question)


def test_a_small_background_keeps_the_five_digits(tmp_path, load):
    _, values = both(tmp_path, [100.0], background=10.0, dt0=5.0)
    quantity = {"kind": "peak_concentration", "cells": [[1, 1, 2]]}
    found = load(**BOTH, quantity=quantity, thresholds=(50,)).quantity(ZEROS).values[0]
    assert found == float(f"{values[:, 1].max():.5g}") != values[:, 1].max()


def test_a_threshold_close_to_the_source_concentration(tmp_path, load):
    _, values = both(tmp_path, [100.0], dt0=5.0)
    quantity = {"kind": "peak_concentration", "cells": [[1, 1, 2]]}
    near, far = (
        load(**BOTH, quantity=quantity, thresholds=(t,)).quantity(ZEROS).values[0] for t in (99.99, 50)
    )
    assert near == values[:, 1].max()
    assert far == float(f"{near:.5g}") != near


def test_more_points_than_mt3dms_takes(tmp_path, load):
    """MT3DMS stops at more than 200 observation points. This stand-in stops at more than two."""
    _, values = both(tmp_path, [100.0], dt0=5.0, nprs=0)
    real = find_executable(["mt3dusgs"])
    strips.script(
        tmp_path / "bin", "few", "grep -q '^         3         1$' t.btn && exit 0", f'exec "{real}" "$@"'
    )
    data = "kind,row,column,value,std\n" + "".join(f"concentration,1,{column},1,1\n" for column in (3, 4, 5))
    found = load(data, **BOTH, transport_program="few", bin="bin").forward(ZEROS).values[0]
    np.testing.assert_array_equal(found, values[-1, 2:5])


@pytest.mark.parametrize("marker", [False, True])
@pytest.mark.parametrize("real", ["<f4", "<f8"])
def test_the_output_of_tob_read_as_it_grows(tmp_path, real, marker):
    rows = [b"MT3DMS_TOB_5.00"]
    rows += [
        TobFile.NAME.ljust(12).encode() + np.array([t, 10 * t + k], real).tobytes()
        for t in (1, 2)
        for k in (0, 1)
    ]
    marks = [np.int32(len(row)).tobytes() * marker for row in rows]
    data = b"".join(mark + row + mark for mark, row in zip(marks, rows, strict=True))
    for cut in range(len(data)):
        file = TobFile(tmp_path / "out", 2)
        file.path.write_bytes(data[:cut])
        first = file.more()
        file.path.write_bytes(data)
        times, values = map(np.concatenate, zip(first, file.more(), strict=True))
        assert (times.tolist(), values.tolist()) == ([1, 2], [[10, 11], [20, 21]])


def test_the_end_of_a_period_whose_length_was_rounded(tmp_path, load):
    strips.flow(tmp_path / "model", lengths=(30.3, 30.3, 30.3), rates=[0.0, -2.0, 0.0])
    assert "30.299999" in (tmp_path / "model/m.dis").read_text()
    data = "row,column,time,value,std\n" + "".join(
        f"1,7,{t},0,1\n" for t in (15, 30.3, 30.301, 45, 60.6, 90.9)
    )
    still, end, after, pumped, second_end, last = load(data, **KEYS).forward(ZEROS).values[0]
    assert still == end and after == pumped == second_end < still - 0.1
    assert last == pytest.approx(still, abs=1e-5)


@pytest.mark.parametrize(
    ("length", "time", "meant"),
    [(33.3333, 100 / 3, 33.3333), (1000.0, 1000.001, 1000.001), (1.5, 1.5001, 1.5001)],
)
def test_only_a_length_of_many_digits_counts_as_rounded(length, time, meant):
    assert Timeline((Period(length, steady=True),) * 2).meant(np.array([time])) == meant


def test_steady_transport_holds_up_to_the_end_of_its_period(tmp_path, load):
    """The observation file gives the first period's end as 123.45, which is before it."""
    lengths = (123.454, 200.0)
    for name in ("model", "direct"):
        strips.transport(strips.flow(tmp_path / name, lengths=lengths), [100.0, 10.0], ssflag=["SSTATE"] * 2)
    found = load(strips.concentrations(5, 50, 123.454, 123.46), **BOTH).forward(ZEROS).values[0]
    np.testing.assert_allclose(found, strips.direct(tmp_path / "direct")[1][[0, 0, 1], 4], rtol=1e-4)


@pytest.mark.parametrize(
    ("comment", "keys"),
    [
        ("#xul:1000; yul:2003.048; rotation:0; units:meters; lenuni:1; length_multiplier:0.3048\n", {}),
        ("#xll:1000; yll:2000; rotation:0\n", {"units": {"map": "m"}}),
        ("#xll:5; yll:5; length_multiplier:7\n", {"origin": [1000, 2000], "units": {"map": "metres"}}),
    ],
)
def test_a_model_in_feet_on_a_map_in_metres(tmp_path, load, comment, keys):
    strips.flow(tmp_path / "model", lenuni=1)
    path = tmp_path / "model/m.nam"
    path.write_text(comment + "".join(line for line in path.read_text().splitlines(True) if line[0] != "#"))
    data = f"row,column,x,y,value,std\n,,{1000 + 95 * 0.3048},2003,0,1\n1,10,,,0,1\n"
    model = load(data, **KEYS, **keys)
    assert model.placement.cells.tolist() == [[1, 1, 10]] * 2
    np.testing.assert_allclose(model.grid.to_map(np.array(120.0), np.array(10.0)), [1036.576, 2003.048])


def test_a_corner_in_the_case_is_in_the_unit_of_the_model(tmp_path, load):
    strips.flow(tmp_path / "model", lenuni=1)
    sites.change(tmp_path / "model/m.nam", "rotation:", "length_multiplier:0.3048; rotation:")
    assert load("x,y,value,std\n195,205,0,1\n", **KEYS, origin=[100, 200]).placement.cells.tolist() == [
        [1, 1, 10]
    ]
