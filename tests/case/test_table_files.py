"""Observations in workbooks and in PEST's bore sample files."""

import datetime as dt
import zipfile

import pytest
from case.field_tables import PLAIN, assert_as_plain, workbook

pytestmark = pytest.mark.modflow


HEADS = [
    ["Monitoring round 7"],
    [],
    [None, "Well ID", "Date", "Time", "Head (m)", "Sigma"],
    [None, "A", dt.date(2021, 10, 2), dt.time(3), 25.908, 0.25],
    [None, "A", dt.date(2021, 10, 3), dt.time(3), "#N/A", 0.25],
    [None, "B 2", dt.datetime(2022, 4, 10), dt.time(12), 27.432, "0.5"],
]
PLACED = [["Well", "Layer", "Row", "Col"], ["A", 3, 3, 6], ["B 2", 2, 2.0, 4]]


def test_a_workbook_with_the_wells_on_another_sheet(field):
    workbook(field.folder / "t.xlsx", Notes=[["Made by the survey"]], Wells=PLACED, Heads=HEADS)
    case = field.load("data.file=t.xlsx", "data.wells=t.xlsx")
    assert_as_plain(case)
    assert case.notes == ("Left out 1 row of t.xlsx without a value: row 5.",)
    workbook(field.folder / "t.xlsx", Wells=PLACED, Heads=HEADS, Old=HEADS[:4])
    assert "has the sheets 'Heads', 'Old'. Name the one" in field.refusal(
        "data.file=t.xlsx", "data.wells=t.xlsx"
    )
    assert_as_plain(field.load("data.file=t.xlsx", "data.wells=wells.csv", "data.sheet=heads"))
    assert "has no sheet 'x'" in field.refusal("data.file=t.xlsx", "data.sheet=x")


def test_a_formula_without_a_result_is_no_gap(field):
    workbook(
        field.folder / "t.xlsx", Heads=[*HEADS, [None, "A", dt.date(2022, 1, 1), dt.time(3), "=E4+1", 1]]
    )
    assert "sheet Heads, row 7: value '=E4+1' is not a number" in field.refusal(
        "data.file=t.xlsx", "data.wells=wells.csv"
    )


def test_a_damaged_or_huge_workbook_is_refused(field, monkeypatch):
    field.write("t.xlsx", PLAIN)
    assert "t.xlsx: cannot be read as a workbook" in field.refusal("data.file=t.xlsx")
    monkeypatch.setattr("postrisk_mpi.formats.tables.files.MAX_BYTES", 1000)
    with zipfile.ZipFile(field.folder / "t.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", "0" * 10_000)
    assert "unpacks to more than" in field.refusal("data.file=t.xlsx")


@pytest.mark.parametrize(
    "dates", [("02/10/2021", "13/10/2021", "10/04/2022"), ("10/02/2021", "10/13/2021", "04/10/2022")]
)
def test_a_bore_sample_file(field, dates):
    lines = "A {} 03:00:00 25.908\nA {} 03:00:00 24.0 x\n\nB  {}\t12:00:00  27.432\n".format(*dates)
    field.write("t.SMP", lines)
    field.write("wells.csv", "name,layer,row,column,std\na,3,3,6,0.25\nb,2,2,4,0.5\n")
    assert_as_plain(field.load("data.file=t.SMP", "data.wells=wells.csv"))
    field.write("bores.crd", "A 150 85 3\nB 100.0 110.0 2\n")
    assert (
        field.load("data.file=t.SMP", "data.wells=bores.crd", "data.std=1").model.placement.cells[1, 2] == 4
    )
    field.write("bores.crd", "A 150 85 3\nB 900.0 110.0 2\n")
    refusal = field.refusal("data.file=t.SMP", "data.wells=bores.crd", "data.std=1")
    assert "t.SMP, line 4: x = 900" in refusal and "on line 2 of bores.crd" in refusal
    field.write("t.SMP", lines + "B 1/1/2022 5.0\n")
    assert "line 5: a bore sample file has" in field.refusal("data.file=t.SMP")
