"""A cleaner may delete any file of a rank's scratch folder. The run is made again, and does not count."""

import random
import shutil

import faults
import pytest
import support
import toy

from postrisk_mpi.models import runner

SMALL = (
    "sampler={particles=4, move='pcn'}",
    "posterior={exponents=[1.0], steps=2}",
    "risk={levels=[60], steps=2}",
)
CASES = {
    "command": lambda folder: (faults.write_case(folder), ()),
    "aquifer2d": lambda folder: (toy.write(folder, toy.AQUIFER), ("model.engine=modflow",)),
    "modflow": lambda _: (support.shared("cases/valley/case.toml"), (*SMALL, "hazard.below=[60]")),
}


@pytest.mark.modflow
@pytest.mark.parametrize("kind", CASES)
def test_the_result_is_the_same(tmp_path, monkeypatch, kind):
    case, settings = CASES[kind](tmp_path)
    flags = ("--quiet", *(f"--set={setting}" for setting in settings))
    toy.command("run", case, "--out", tmp_path / "unbroken", *flags)
    run, chance, cleaned = runner.run, random.Random(1), [None]

    def after_a_cleaner(argv, folder, *more, **options):
        """Before one program in five, but it leaves time for the run to be made again."""
        sampling = (tmp_path / "out/checkpoints").exists() and not list(tmp_path.glob("out/*/*hazard.h5"))
        cleaned.append(sampling and not any(cleaned[-5:]) and chance.random() < 0.5)
        if cleaned[-1] and cleaned.count(True) % 3 == 0:
            shutil.rmtree(next((tmp_path / "scratch").iterdir()))
        elif cleaned[-1]:
            chance.choice(sorted(path for path in folder.iterdir() if path.is_file())).unlink()
        return run(argv, folder, *more, **options)

    monkeypatch.setenv("POSTRISK_SCRATCH", str(tmp_path / "scratch"))
    monkeypatch.setattr(runner, "run", after_a_cleaner)
    toy.command("run", case, "--out", tmp_path / "out", *flags)
    assert cleaned.count(True) >= 3
    assert toy.numbers(tmp_path / "out") == toy.numbers(tmp_path / "unbroken")
    assert not list((tmp_path / "scratch").iterdir())
