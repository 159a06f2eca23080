"""What `postrisk check` shows of its reading of the data."""

import csv
import shutil

import numpy as np
import openpyxl
import pytest
import support
from models.modflow import sites
from toy import command, summary

from postrisk_mpi.errors import InputError

pytestmark = pytest.mark.modflow

CASE = """\
prior = { kind = "field", mean = 0.0, std = 0.3, length = 100.0 }
data = { file = "heads.csv", std = 0.02 }
[model]
kind = "modflow"
folder = "model"
flow = "m.nam"
uncertain = { array = "k", apply = "multiply" }
start = 2021-03-01
"""
CELLS = [(layer, 2, column) for layer in (1, 2) for column in range(1, 7)]


@pytest.fixture
def heads(tmp_path, monkeypatch):
    """The model's own heads in CELLS at its end, which is 10 May 2023."""
    monkeypatch.chdir(tmp_path)
    sites.classic(tmp_path / "model")
    sites.run("mfnwt", tmp_path / "model", "m.nam")
    (tmp_path / "case.toml").write_text(CASE)
    return sites.saved(tmp_path / "model/m.hds")[1][-1][tuple(np.array(CELLS).T)]


def check(values, capsys, *words):
    rows = (
        f"=w{at},{k + 1},{i + 1},{j + 1},2023-05-10,{v}\n"
        for at, ((k, i, j), v) in enumerate(zip(CELLS, values, strict=True))
    )
    with open("heads.csv", "w") as file:
        file.write("name,layer,row,column,date,value\n" + "".join(rows))
    command("check", "case.toml", "--draws", 8, *words)
    return capsys.readouterr().out


def test_the_worst_rows_are_shown_and_all_are_written(heads, capsys):
    errors = 0.004 * np.arange(12)
    said = check(heads + errors, capsys)
    assert "is in order" in said and "runs for 800 d, and time 0 is 2021-03-01" in said
    shown = [line.split() for line in said.splitlines() if line.startswith("  =w")]
    assert [row[0] for row in shown] == [f"=w{at}" for at in range(11, 1, -1)]
    assert shown[0][1:4] == ["head", "3,3,7", "800"] and shown[0][-1] == "-2.20"
    assert "No value lies outside what 8 draws" in said
    with open("case.check.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows] == [f"'=w{at}" for at in range(12)]
    assert [tuple(int(row[key]) - 1 for key in ("layer", "row", "column")) for row in rows] == CELLS
    for key, wanted in {
        "time": 800,
        "value": heads + errors,
        "std": 0.02,
        "model": heads,
        "misfit": -errors / 0.02,
    }.items():
        np.testing.assert_allclose([float(row[key]) for row in rows], wanted, atol=1e-9)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda heads: heads / 0.3048, "feet where the model has metres"),
        (lambda heads: heads + 100, "above the model's: another datum"),
        (lambda heads: 30 - heads, "depths to water"),
    ],
)
def test_data_outside_the_prior_get_a_likely_cause(heads, capsys, change, cause):
    said = check(change(heads), capsys)
    assert "see the warning" in said and "12 of 12 values lie far outside" in said
    assert cause in said and said.count("?") == 1
    assert all(word in said for word in ("units", "datum", "layer", "dates"))


def test_one_wild_value_is_named_without_a_guess(heads, capsys):
    said = check(heads + 9 * (np.arange(12) == 4), capsys)
    assert "1 of 12 values" in said and "(line 6)" in said and "?" not in said


def test_a_value_a_little_outside_is_named_without_a_warning(heads, capsys):
    check(heads, capsys)
    with open("case.check.csv") as file:
        row = list(csv.DictReader(file))[4]
    low, high = float(row["prior_low"]), float(row["prior_high"])
    said = check(np.where(np.arange(12) == 4, high + 3 * 0.02 + (high - low) / 2, heads), capsys)
    assert "1 of 12 values lie outside" in said and "is in order" in said and "Warning" not in said


def test_no_other_file_is_written_over(heads, capsys):
    check(heads, capsys, "--out", "all.csv")
    assert "All are in all.csv" in check(heads, capsys, "--out", "all.csv")
    with pytest.raises(InputError, match=r"heads\.csv exists"):
        check(heads, capsys, "--out", "heads.csv")


@pytest.fixture
def tables(tmp_path):
    """The same heads in the shared tables, a workbook and an .smp file."""
    site = shutil.copytree(support.shared("faults/tables"), tmp_path / "site", copy_function=shutil.copyfile)
    site.chmod(0o755)
    with open(site / "dates.csv") as file:
        header, *rows = csv.reader(file)
    book = openpyxl.Workbook()
    book.active.append(header)
    for name, row, column, date, value, std in rows:
        book.active.append(
            [name, int(row), int(column), np.datetime64(date).item(), float(value), float(std)]
        )
    book.save(site / "heads.xlsx")
    lines = (
        f"{name} {'/'.join(date.split('-')[::-1])} 00:00:00 {value}\n" for name, _, _, date, value, _ in rows
    )
    (site / "heads.smp").write_text("".join(lines))
    (site / "wells.txt").write_text(
        "name,row,column,std\n{},{},{},{5}\n".replace("{5}", rows[0][5]).format(*rows[0])
    )
    return site


def run_on_table(path, ranks=None):
    settings = ["model.start=2020-01-01", f"data.file={path.name}", "sampler.budget=200"]
    settings += ["sampler.twin=false"] + ["data.wells=wells.txt"] * (path.suffix == ".smp")
    out = path.parent.parent / path.name
    words = ("run", path.with_name("case.toml"), "--out", out, *(f"--set={one}" for one in settings))
    if ranks:
        done = support.postrisk(*words, ranks=ranks)
        assert done.returncode == 0, done.stderr
    else:
        assert command(*words) == 0
    return [summary(out)[key] for key in ("hazards", "log_evidence", "evaluations")]


def test_every_table_of_the_shared_faults_gives_the_same_run(tables):
    wanted = run_on_table(tables / "heads.csv")
    others = [path for path in sorted(tables.glob("*.csv")) if path.name != "heads.csv"]
    assert len(others) >= 4
    for path in [*others, tables / "heads.xlsx"]:
        assert run_on_table(path) == wanted, path.name


@pytest.mark.mpi
def test_a_table_with_a_file_of_wells_gives_the_same_run_on_two_ranks(tables):
    assert run_on_table(tables / "heads.smp", ranks=2) == run_on_table(tables / "heads.csv")


def test_long_names_are_shown_whole(heads, capsys):
    names = [f"oname:hds_otype:lst_usecol:w{at}_time:1" for at in range(2)]
    with open("heads.csv", "w") as file:
        file.write("name,layer,row,column,value\n" + "".join(f"{name},2,3,2,{heads[1]}\n" for name in names))
    command("check", "case.toml", "--draws", 0)
    lines = capsys.readouterr().out.splitlines()
    assert [line.split()[0] for line in lines if line.startswith("  oname")] == names


def test_the_shared_projects_long_names_are_told_apart(tmp_path, capsys):
    case = support.shared("faults/inputs/pest-long-names/case.toml")
    command("check", case, "--draws", 0, "--out", tmp_path / "rows.csv")
    said = capsys.readouterr().out
    assert all(f"\n  oname:hds_otype:lst_usecol:w{number}_time:1 " in said for number in (1, 2))
