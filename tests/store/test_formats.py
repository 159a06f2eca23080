"""What earlier versions stored opens for good, and what later ones store is refused.

The samples in formats/ were written by formats/make.py. They are never made again.
"""

import dataclasses
import hashlib
import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import toy

from postrisk_mpi.errors import InputError
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.identity import read_identity, write_identity
from postrisk_mpi.store.reading import read_results, read_status

SAMPLES = Path(__file__).parent / "formats"


@pytest.fixture(params=["version-1"])
def sample(request, tmp_path):
    return shutil.copytree(SAMPLES / request.param, tmp_path / "sample")


def test_results_open(sample):
    results, stored = read_results(sample / "complete"), toy.summary(sample / "complete")
    assert results.findings.summary == read_status(sample / "complete").summary
    assert results.findings.summary.hazards[0].probability == stored["hazards"][0]["probability"] > 0
    fields = results.setting.field(results.hazard.parameters(np.arange(12)))
    np.testing.assert_allclose(fields.mean(axis=(1, 2)), results.hazard.quantity)
    assert read_results(sample / "stopped").findings.summary.log_evidence == stored["log_evidence"]


@pytest.mark.parametrize(
    ("name", "flags", "checkpoint"),
    [
        ("stopped", (), "latest"),
        ("learning", ("--set", "sampler={particles=100}"), "latest"),
        ("complete", ("--set", "hazard.above=[1.7]", "--repeats", 2), "posterior"),
    ],
)
def test_runs_go_on(sample, capsys, name, flags, checkpoint):
    before = read_results(sample / name).posterior.parameters(np.arange(12))
    assert toy.command("run", sample / "case.toml", "--out", sample / name, *flags) == 0
    said = capsys.readouterr()
    assert f"resumes from repeat-0001-{checkpoint}.h5" in said.out
    assert "damaged" not in said.err
    np.testing.assert_allclose(read_results(sample / name).posterior.parameters(np.arange(12)), before)


def test_a_run_that_took_a_gap_for_a_value_is_not_continued(sample):
    """The sample's identity is given the digest of the changed table, as if it had been begun with that."""
    table, folder = sample / "data.csv", Folder(sample / "stopped")
    text = table.read_text()
    table.write_text(
        text + ",".join("-9999" if name == "value" else "1" for name in text.split()[0].split(","))
    )
    identity = read_identity(folder)
    digest = {"data.csv": hashlib.sha256(table.read_bytes()).hexdigest()}
    write_identity(folder, dataclasses.replace(identity, inputs=identity.inputs | digest))
    with pytest.raises(
        InputError, match=r'something else:\n  - the reading of the input .*"rows left out"\]\nUndo'
    ):
        toy.command("run", sample / "case.toml", "--out", folder.path)


@pytest.mark.parametrize("name", ["run.json", "summary.json", "results.nc", "checkpoints/repeat-0001.json"])
def test_a_newer_format_is_refused_and_kept(sample, name):
    folder = sample / ("stopped" if "repeat" in name else "complete")
    if name == "results.nc":
        with netCDF4.Dataset(folder / name, "a") as root:
            root.format_version = 99
    else:
        (folder / name).write_text(json.dumps({"format_version": 99}))
    newer = (folder / name).read_bytes()
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        toy.command("run", sample / "case.toml", "--out", folder)
    assert (folder / name).read_bytes() == newer
