"""Checkpoints that release 0.1.0 wrote in the middle of a level still open, whole, and their runs go on.

The samples in formats/ways/version-1 are runs of `ways.CASES`, stopped by benchmarks/same_results.py. They
are never made again. That program also checks that they resume to the same bits, which depend on the machine.
"""

import dataclasses
import json
import shutil

import pytest
import toy
import ways
from ways import within

from postrisk_mpi.case.load import load_case
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.state import Context, Work
from postrisk_mpi.store import v1
from postrisk_mpi.store.checkpoint_reading import read_checkpoint

SAMPLES = ways.FOLDER / "version-1"
NAMES = sorted(path.name for path in SAMPLES.iterdir())


def text(value):
    """For comparing values that hold NaN."""
    return json.dumps(value, sort_keys=True)


def stored(name):
    return read_checkpoint(SAMPLES / name / "checkpoints/repeat-0001-latest.h5", Team.alone())


@pytest.mark.parametrize("name", NAMES)
def test_nothing_is_lost_or_renamed_between_reading_and_writing(name):
    file, *changes = ways.CASES[name]
    case, old = load_case(ways.FOLDER / f"{file}.toml", changes, Team.alone()), stored(name)
    new = v1.pack(v1.unpack(stored(name), Context(case.problem, case.settings, Team.alone(), 1)))
    case.close()
    assert old.header["progress"]["underway"] and old.rows["ticks"].any()
    old.header["progress"].pop("kept", None)  # never read: it follows from the shape of the rows
    if name.startswith("mcmc"):  # the rest was never read: it follows from the settings
        old.header["progress"]["underway"] = within(old.header["progress"]["underway"], v1.write(Work()))
    if "learnt.quadratic" not in old.shared:
        old.shared.pop("learnt.origin", None)  # never read: left over from an emulator no longer in use
    for key, value in old.header["progress"].items():
        assert text(within(new.header["progress"][key], value)) == text(value), key
    assert new.header.get("reserves") == old.header.get("reserves")
    ways.assert_same_arrays(old, new)


@pytest.mark.parametrize("name", NAMES)
def test_the_run_goes_on_from_within_the_level(name, tmp_path, capsys):
    before = stored(name).header["progress"]
    folder = shutil.copytree(SAMPLES / name, tmp_path / "run")
    assert toy.command(*ways.arguments(name), "--out", folder) == 0
    assert "resumes from repeat-0001-latest.h5" in capsys.readouterr().out
    outcome = json.loads((folder / "checkpoints/repeat-0001.json").read_text())["content"]["outcome"]
    assert outcome["finished"]
    assert outcome["evaluations"]["quantity"] > before["counts"].get("quantity", 0)
    if name != "target-cov":  # whose history is that of its last pass
        done = len(before["history"])
        assert text(within(outcome["history"][:done], before["history"])) == text(before["history"])
        assert outcome["history"][done]["quantity"] >= before["underway"]["counts"].get("quantity", 0)


def test_every_attribute_of_a_stored_record_has_a_stored_name():
    by_hand = {
        "particles",
        "slots",
        "last_admitted",
        "chains",
        "survivors",
        "found",
        "parents",
        "errors",
        "modes",
        "outputs",
    }
    for kind, names in v1.NAMES.items():
        fields = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
        assert set(names.values()) <= set(fields) <= {*names.values(), *by_hand}, kind
