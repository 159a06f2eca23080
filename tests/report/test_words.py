"""Numbers and units in words, cell edges, and text in CSV files."""

import csv
import math
from datetime import datetime, timedelta

import numpy as np
import pytest

from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.models.base import Label
from postrisk_mpi.report import maps, named_times, places, words
from postrisk_mpi.report.exports import write_csv
from postrisk_mpi.report.parts import Export


def plain(text):
    return text.replace("\N{NO-BREAK SPACE}", " ").replace(words.TIMES, "x")


@pytest.mark.parametrize(
    ("probability", "text"),
    [
        (1.0, "100 %"),
        (0.99962, "99.962 %"),
        (0.996, "99.6 %"),
        (0.104, "10 %"),
        (0.0177, "1.8 %"),
        (4.56e-4, "1 in 2,200"),
        (1.001e-6, "1 in 1 million"),
        (4.7e-9, "1 in 210 million"),
        (3e-18, "3 x 10⁻¹⁸"),
    ],
)
def test_probabilities_in_words(probability, text):
    assert plain(words.chance(probability)) == text


def test_an_upper_bound_is_never_rounded_down():
    assert plain(words.chance(1 / 1990, bound=True)) == "1 in 1,900"
    assert plain(words.chance(0.03041, bound=True)) == "3.1 %"


@pytest.mark.parametrize(
    ("spelt", "text"),
    [("m s-1", "m/s"), ("m3 d-1", "m³/d"), ("kg m-3", "kg/m³"), ("1", ""), ("s-1", "s-1"), ("$/m3", "$/m3")],
)
def test_units(spelt, text):
    assert words.units(spelt) == text


def test_a_threshold_keeps_all_its_digits():
    label = words.Label("head", "m")
    assert plain(words.condition("below", 1234.56789, label)) == "1,234.56789 m or less"
    assert plain(words.condition("between", (-0.5, 9.5e-6), label)) == "between -0.5 and 9.5 x 10⁻⁶ m"


def test_a_value_is_rounded_by_its_error():
    assert [words.within(1234.5678, error) for error in (0.02, 300.0, math.nan)] == [
        "1,234.568",
        "1,230",
        "1,230",
    ]


@pytest.mark.parametrize("edges", [[0, 100, 150, 160, 170, 300], [300, 170, 160, 0], [4, 14, 24, 34]])
def test_cell_edges_follow_from_the_centres(edges):
    edges = np.array(edges, float)
    assert maps.edges((edges[1:] + edges[:-1]) / 2) == pytest.approx(edges)


def test_a_rotated_grid_turns_anticlockwise_about_its_origin():
    grid = StructuredGrid((np.ones(1),), origin=(1000.0, 2000.0), rotation=90.0)
    assert grid.to_map(10.0, 3.0) == pytest.approx((997.0, 2010.0))


def test_formulas_become_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "+a", "-b", "@SUM(A1)", " =c", "\t=d", "e;=f"]
    rows = [[name, -0.1 - 0.2] for name in names] + [['Brünn, "2"-a', math.nan]]
    write_csv(tmp_path / "t.csv", Export("t", ["=name", "value"], rows))
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as file:
        header, *found, last = csv.reader(file)
    assert header == ["'=name", "value"]
    assert [row[0] for row in found] == ["'=1+1", "'+a", "'-b", "'@SUM(A1)", "' =c", "'\t'=d", "e;'=f"]
    assert {float(row[1]) for row in found} == {-0.1 - 0.2}
    assert last == ['Brünn, "2"-a', ""]


def test_dates_are_read_from_the_ends_of_names():
    names = ["trgw_2_2_9_20160331", "gauge-2016-02-29", "w_datetime:2017-01-02", "w_20151341", "w20160331"]
    found = named_times.records(names, Label("head", "m"))
    assert found.place == ("trgw_2_2_9", "gauge", "w", "w_20151341", "w20160331")
    moments = [found.start + timedelta(days) for days in found.time[:3]]
    assert moments == [datetime(2016, 3, 31), datetime(2016, 2, 29), datetime(2017, 1, 2)]
    assert named_times.records(["h001", "w_12", "bore_19870000"], Label("head")) is None


def test_model_times_are_read_from_pyemus_names():
    names = ["oname:hds_otype:lst_usecol:trgw-0-9-1_time:4383.5", "oname:sfr_otype:lst_usecol:gage_totim:31"]
    found = named_times.records([*names, "part_time"], Label("value"))
    assert found.place == ("hds_trgw-0-9-1", "sfr_gage", "part_time") and found.start is None
    assert found.time.tolist() == [4383.5, 31.0, 0.0]


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("ln T (T in m2/s)", "transmissivity"),
        ("average ln K (K in m/s)", "average conductivity"),
        ('ln multiplier of recharge "rain"', 'recharge "rain"'),
        ("kiln temperature", "kiln temperature"),
    ],
)
def test_a_field_is_named_by_what_it_stands_for(name, said):
    assert places.plain(name) == said
