"""Cases with a file for each logger or gauge."""

import csv

import numpy as np
import pytest
from case.field_tables import assert_as_plain
from toy import command

from postrisk_mpi.job.synth import synthesise

LOGGERS = (
    "data.wells=wells.csv",
    "data.std=0.25",
    'data.file=[{file="a/log.dat", well="A", columns={value="Lvl"}}, '
    '{file="b/log.csv", well="B 2", std=0.5, unit="cm", date_order="day-first"}]',
)
PYTHON = 'prior = {kind="independent", size=1}\nmodel = {kind="python", file="m.py"}\ndata.std = 1\n'


@pytest.fixture
def loggers(field):
    field.write("a/log.dat", "TIMESTAMP,Lvl\nTS,ft\n,Smp\n2021-10-02 03:00,85\n2021-10-02 03:00,85\n")
    field.write("b/log.csv", "Date;Time;Water level\n10.04.2022;12:00;2743,2\n")
    return field


@pytest.mark.modflow
def test_each_file_has_its_own_layout_and_keys(loggers):
    case = loggers.load(*LOGGERS)
    assert_as_plain(case)
    assert {loggers.folder / "a/log.dat", loggers.folder / "b/log.csv"} < set(case.inputs)
    loggers.write("b/log.csv", "Date;Water level\n10.04.2022;1\n10.04.2032;2\n")
    assert "b/log.csv, line 3: time 4058 is outside the run" in loggers.refusal(*LOGGERS)


@pytest.mark.modflow
def test_check_names_the_file_of_each_row(loggers):
    out = loggers.folder / "rows.csv"
    command("check", loggers.path, "--draws", 0, "--out", out, *(f"--set={key}" for key in LOGGERS))
    with open(out) as file:
        rows = [(row["line"], row["name"], row["value"]) for row in csv.DictReader(file)]
    assert rows == [("log.dat:4", "A", "25.908"), ("log.csv:2", "B 2", "27.432")]


@pytest.mark.modflow
def test_synthetic_data_are_written_for_each_file(loggers):
    keys = (*LOGGERS[:2], LOGGERS[2].replace("std=0.5", "std=1e-9"), "data.std=1e-9")
    case = loggers.load(*keys, needs_values=False)
    made = synthesise(case, loggers.folder / "made")
    again = loggers.load(*keys, f"data.file={made.data_file}")
    truth = np.load(made.truth).reshape(1, -1)
    assert again.observations.values == pytest.approx(case.model.forward(truth).values[0, 1:], abs=1e-7)


@pytest.mark.modflow
def test_files_must_agree_in_datum_and_time_zone(field):
    keys = "data.wells=wells.csv", "data.std=1", 'data.file=["1.csv", "2.csv"]'
    field.write("1.csv", "Well,Date,Head (ft NAVD88)\nA,2021-10-02T03:00Z,85\n")
    field.write("2.csv", "Well,Date,Head (ft NGVD29)\nC,2021-10-02T03:00Z,85\n")
    assert "2.csv, line 2: the vertical datum is NGVD29, but in 1.csv, line 2" in field.refusal(*keys)
    field.write("2.csv", "Well,Date,Head (ft NAVD88)\nA,2021-10-03T03:00-05:00,85\n")
    assert "2.csv, line 1: the dates are in several time zones" in field.refusal(*keys)


@pytest.mark.modflow
def test_a_gauge_needs_no_row_among_the_wells(field):
    field.write("t.csv", "Well,time,Value,Unit\nA,100,85,ft\nWeir,100,2,L/s\n")
    keys = "data.wells=wells.csv", "data.std=1"
    assert "there is no well 'Weir'" in field.refusal(*keys)
    keys += ('model.outputs.weir={kind="outflow", package="wel"}',)
    in_one = field.load(*keys)
    field.write("t.csv", "Well,time,Head (ft)\nA,100,85\n")
    field.write("weir.csv", "time,Q_lps\n100,2\n")
    in_two = field.load(*keys, 'data.file=["t.csv", {file="weir.csv", well="Weir", columns={value="Q_lps"}}]')
    for case in (in_one, in_two):
        assert case.observations.values.tolist() == [25.908, 172.8]
        assert case.model.placement.kinds == ("head", "outflow")


def test_downloads_that_overlap_count_once_and_are_correlated_across_files(site):
    site.write("1.csv", "x,date,value\n0.15,2020-01-01,1\n0.15,2020-01-13,2\n")
    site.write("2.csv", "Value;X;Date\n2,0;0,15;13.01.2020\n3,0;0,15;25.01.2020\n")
    case = site.load('data.file=["1.csv", "2.csv"]', "data.std=1", "data.correlation.time=12")
    assert case.observations.values.tolist() == [1, 2, 3]
    assert "Left out 1 row of 2.csv as the same measurement again: line 2." in case.notes
    following = np.array([[1, 2, 3]]) + np.exp(-np.arange(3))
    assert case.noise.residuals(following)[0] == pytest.approx([1, 0, 0])
    assert "every row repeats another" in site.refusal('data.file=["1.csv", "1.csv"]', "data.std=1")


def test_a_python_model_predicts_the_rows_of_all_files_in_turn(site):
    site.write("case.toml", PYTHON)
    site.write("m.py", "def forward(x):\n    return [1, 2, 3, 4, 5]\n")
    site.write("1.csv", "name,value\nw,7\nw,8\nw,7\n")
    site.write("2.csv", "name,value\nv,NA\nv,9\n")
    case = site.load('data.file=["1.csv", "2.csv"]')
    assert case.observations.values.tolist() == [7, 8, 9]
    assert case.model.forward(np.zeros((1, 1))).values.tolist() == [[1, 2, 5]]
