"""A run records its executables, and its summary says for good if they change on the way."""

import hashlib
import json
import re
import subprocess

import pytest
import toy
from models.modflow import strips
from models.twin import test_guided_runs as strip
from watched import Wrappers

from postrisk_mpi.job.pool import pool_runs
from postrisk_mpi.models import versions
from postrisk_mpi.models.executables import find_executable, named_in
from postrisk_mpi.report import write_report
from postrisk_mpi.store import files

SMALL = (
    "sampler={particles=6, move='pcn'}",
    "posterior={exponents=[1.0], steps=2}",
    "risk.steps=2",
    "hazard.above=21.0",
    "model.bin=bin",
)


@pytest.fixture
def wrappers(tmp_path):
    strip.write_case(tmp_path)
    return Wrappers(tmp_path, "mf6")


def run(folder, *flags, out="run", status=0):
    changes = (f"--set={change}" for change in SMALL)
    assert toy.command("run", folder / "case.toml", "--out", folder / out, *changes, *flags) == status
    return toy.summary(folder / out)


def checksum(wrappers):
    return hashlib.sha256((wrappers.bin / "mf6").read_bytes()).hexdigest()


def changes(summary):
    return [text for text in summary["warnings"] if text.startswith("The executables changed")]


@pytest.mark.modflow
def test_the_version_and_checksum_are_in_the_summary_and_the_report(tmp_path, wrappers):
    said = subprocess.run([find_executable(["mf6"]), "--version"], capture_output=True, text=True).stdout
    version = re.search(r"6\.\d+\.\d+", said)[0]
    expected = [{"name": "mf6", "version": version, "sha256": checksum(wrappers)}]
    assert run(tmp_path)["executables"] == expected
    assert json.loads((tmp_path / "run/run.json").read_text())["content"]["executables"] == expected
    assert f"version {version}, SHA-256 {checksum(wrappers)}" in write_report(tmp_path / "run").read_text()


@pytest.mark.modflow
def test_a_change_on_resuming_is_a_lasting_warning(tmp_path, wrappers):
    wrappers.stop_at_call("mf6", 14)
    first = checksum(wrappers)
    run(tmp_path, status=75)
    wrappers.write("mf6", "# another build")
    summary = run(tmp_path)
    assert [one["sha256"] for one in summary["executables"]] == [first, checksum(wrappers)]
    (warning,) = changes(summary)
    assert first[:12] in warning and checksum(wrappers)[:12] in warning
    assert changes(run(tmp_path, "--repeats=2")) == [warning]


@pytest.mark.modflow
def test_only_a_program_that_adds_results_is_recorded(tmp_path, wrappers):
    before = run(tmp_path)
    wrappers.write("mf6", "# another build")
    assert run(tmp_path) == before
    assert not changes(run(tmp_path, "--first-repeat=2", out="second"))
    pool_runs([tmp_path / "run", tmp_path / "second"], tmp_path / "pooled")
    assert len(changes(toy.summary(tmp_path / "pooled"))) == 1
    assert len(changes(run(tmp_path, "--set=hazard.above=21.5"))) == 1  # its posterior is the old build's


@pytest.mark.modflow
def test_a_folder_without_a_record_resumes(tmp_path, wrappers, capsys):
    wrappers.stop_at_call("mf6", 14)
    run(tmp_path, status=75)
    path = tmp_path / "run/run.json"
    content = json.loads(path.read_text())["content"]
    del content["executables"], content["replacements"]
    path.write_text(files.seal(content, 1))
    summary = run(tmp_path)
    assert "were not recorded" in capsys.readouterr().out
    assert len(summary["executables"]) == 1 and not changes(summary)


@pytest.mark.modflow
@pytest.mark.parametrize(("name", "major"), [("mfnwt", "1."), ("mt3dusgs", "1."), ("mp7", "7.")])
def test_the_older_programs_give_their_versions(name, major):
    assert versions.describe(find_executable([name])).version.startswith(major)


def test_an_unknown_program_is_never_started_for_its_version(tmp_path):
    strips.script(tmp_path, "run_model.sh", f"touch {tmp_path}/ran")
    described = versions.describe(tmp_path / "run_model.sh")
    assert described.version is None and described.sha256 and not (tmp_path / "ran").exists()


def test_another_flow_program_is_a_change_and_a_further_program_is_none():
    nwt, mf2005, modpath = (versions.Executable(name, "1", name) for name in ("mfnwt", "mf2005", "mp7"))
    assert len(versions.replacements([nwt], [mf2005])) == 1
    assert not versions.replacements([nwt], [nwt, modpath]) + versions.replacements([nwt], [modpath])


def test_the_programs_of_a_shell_script_are_found(tmp_path, monkeypatch):
    for name in ("flow", "own", "argument"):
        strips.script(tmp_path / ("bin" if name == "flow" else "model"), name)
    monkeypatch.setenv("POSTRISK_BIN", str(tmp_path / "bin"))
    script = "export A=b\nB=c flow argument > log && './own' || exit\nabsent"
    programs = named_in(["/bin/sh", "-ec", script], tmp_path / "model")
    assert programs == [tmp_path / "bin/flow", tmp_path / "model/own"]
