"""Stopping, resuming and extending a run, and refusing to mix it with another."""

import shutil

import pytest
import toy
from toy import command

from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.store.reading import read_results, read_status


@pytest.fixture
def case(tmp_path):
    return toy.write(tmp_path / "site")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    assert command("run", toy.write(folder), "--out", folder / "out") == 0
    return toy.numbers(folder / "out")


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """Gives the model's calls since it was last asked, a letter each."""
    monkeypatch.setenv("TOY_CALLS", str(tmp_path / "calls"))

    def since():
        (tmp_path / "calls").touch()
        text = (tmp_path / "calls").read_text()
        (tmp_path / "calls").unlink()
        return text

    return since


def interrupted(case, out, fault, *flags):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TOY_FAULT", fault)
        patch.setenv("TOY_SECONDS", "0.001")
        return command("run", case, "--out", out, *flags)


@pytest.mark.parametrize("when", ["forward 3", "forward 30", "quantity 5", "quantity 20"])
def test_a_stopped_run_resumes_to_the_same_bits_and_runs_no_model_twice(case, out, unbroken, calls, when):
    assert interrupted(case, out, f"{when} 0 signal") == 75
    assert toy.summary(out)["status"] == "stopped"
    assert command("run", case, "--out", out) == 0
    assert toy.numbers(out) == unbroken
    made, counted = calls(), unbroken["summary"]["evaluations"]
    assert (made.count("f"), made.count("q")) == (counted["forward"], counted["quantity"])


def test_checkpoints_are_taken_inside_a_level(case, out, unbroken, monkeypatch, calls):
    monkeypatch.setenv("TOY_SECONDS", "0.25")
    monkeypatch.setenv("TOY_FAULT", "forward 5 0 raise")
    with pytest.raises(RunError, match="the aquifer is dry"):
        command("run", case, "--out", out, "--checkpoint-every", "0.01s")
    assert toy.summary(out)["status"] == "failed"
    assert "the aquifer is dry" in (out / "run.log").read_text()
    monkeypatch.delenv("TOY_SECONDS")
    monkeypatch.delenv("TOY_FAULT")
    calls()
    assert command("run", case, "--out", out) == 0
    assert toy.numbers(out) == unbroken
    assert calls().count("f") < unbroken["summary"]["evaluations"]["forward"]  # the first step has 12 runs


def test_the_wall_time_stops_a_run(case, out, unbroken, monkeypatch):
    monkeypatch.setenv("TOY_SECONDS", "0.02")
    assert command("run", case, "--out", out, "--walltime", "0.3s") == 75
    assert "Stopped by the wall time" in (out / "run.log").read_text()
    monkeypatch.delenv("TOY_SECONDS")
    assert command("run", case, "--out", out) == 0
    assert toy.numbers(out) == unbroken


@pytest.mark.parametrize(
    ("damaged", "said"),
    [
        (["latest"], "falls back to the checkpoint repeat-0001-previous.h5"),
        (["latest", "previous"], "starts again"),
    ],
)
def test_a_truncated_checkpoint_falls_back_with_a_warning(case, out, unbroken, capsys, damaged, said):
    assert [interrupted(case, out, "forward 20 0 signal") for _ in range(2)] == [75, 75]
    for kind in damaged:
        path = out / "checkpoints" / f"repeat-0001-{kind}.h5"
        path.write_bytes(path.read_bytes()[:3000])
    assert command("run", case, "--out", out) == 0
    warning = capsys.readouterr().err
    assert "repeat-0001-latest.h5 is damaged: it is truncated" in warning
    assert said in warning
    assert toy.numbers(out) == unbroken


@pytest.mark.parametrize("lost", ["results.nc", "summary.json", "checkpoints/repeat-0001.json"])
def test_lost_results_are_written_again_without_a_model_run(case, out, unbroken, calls, lost):
    command("run", case, "--out", out)
    (out / lost).write_text('{"cut": ')
    if lost.startswith("checkpoints"):
        (out / "results.nc").unlink()
    calls()
    assert command("run", case, "--out", out) == 0
    assert (toy.numbers(out), calls()) == (unbroken, "")


def test_a_complete_run_is_left_alone(case, out, calls, capsys):
    command("run", case, "--out", out)
    before, _ = toy.contents(out), (calls(), capsys.readouterr())
    assert command("run", case, "--out", out) == 0
    assert (toy.contents(out), calls()) == (before, "")
    assert "P(quantity >= 1.5) = " in capsys.readouterr().out


def test_more_repeats_extend_a_run(case, out, tmp_path, calls, unbroken):
    command("run", case, "--out", tmp_path / "three", "--repeats", 3)
    command("run", case, "--out", out)
    calls()
    command("run", case, "--out", out, "--repeats", 3)
    assert toy.numbers(out) == toy.numbers(tmp_path / "three")
    runs = toy.summary(out)["evaluations"]["forward"] - unbroken["summary"]["evaluations"]["forward"]
    assert calls().count("f") == runs
    assert len(set(toy.summary(out)["hazards"][0]["repeats"])) > 1
    command("run", case, "--out", out)
    assert toy.summary(out)["repeats"] == 3


def test_other_thresholds_start_from_the_stored_posteriors(case, out, tmp_path, calls):
    rarer = ("--set", "hazard.above=[1.5, 1.9]", "--repeats", 2)
    command("run", case, "--out", tmp_path / "fresh", *rarer)
    command("run", case, "--out", out, "--repeats", 2)
    calls()
    command("run", case, "--out", out, *rarer)
    assert toy.numbers(out) == toy.numbers(tmp_path / "fresh")
    history = read_results(out).findings.history
    assert calls().count("f") == history.forward[history.stage == "risk"].sum()


def test_posteriors_beyond_the_disk_allowance_are_made_again(case, out, tmp_path, monkeypatch):
    monkeypatch.setattr("postrisk_mpi.store.ensembles.MOST_REPEATS", 2)
    flags = ("--repeats", 4, "--keep-gb", 0)
    command("run", case, "--out", out, *flags)
    assert sorted(path.name[7:11] for path in out.glob("checkpoints/*.h5")) == ["0001"] * 2 + ["0002"] * 2
    for folder in (out, tmp_path / "fresh"):
        command("run", case, "--out", folder, *flags, "--set", "hazard.above=[1.7]")
    assert toy.numbers(out) == toy.numbers(tmp_path / "fresh")


@pytest.mark.parametrize(
    ("name", "old", "new", "flags", "said"),
    [
        ("case.toml", "std = 1.0", "std = 2.0", (), r"prior.std was .?1.? and is now .?2"),
        ("data.csv", "0.5,0.5", "0.6,0.5", (), "data.csv has changed"),
        ("model.py", "mean()", "max()", (), "model.py has changed"),
        ("case.toml", "", "", ("--seed", 4), "the seed was 3 and is now 4"),
        ("case.toml", "", "", ("--first-repeat", 2), "the first repeat was 1 and is now 2"),
        ("case.toml", "", "", ("--set", "risk.levels=[1.0, 1.5]"), "risk.levels.kind was not given"),
    ],
)
def test_a_change_is_refused_by_name_and_nothing_is_touched(case, out, name, old, new, flags, said):
    interrupted(case, out, "forward 30 0 signal")
    before, path = toy.contents(out), case.parent / name
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=said):
        command("run", case, "--out", out, *flags)
    assert toy.contents(out) == before


def test_comments_moved_folders_and_operational_keys_are_no_change(case, out, tmp_path, unbroken):
    interrupted(case, out, "forward 30 0 signal", "--set", f"data.file={case.parent / 'data.csv'}")
    moved = tmp_path / "elsewhere"
    shutil.move(case.parent, moved)
    shutil.move(out, moved / "out")
    (moved / "case.toml").write_text("# a comment\n" + toy.CASE.replace("std = 1.0", "std   = 1"))
    flags = ("--set", "model.time_limit=99", "--set", "model.max_failed=0.5", "--seed", 3)
    assert command("run", moved / "case.toml", "--out", moved / "out", *flags) == 0
    assert toy.numbers(moved / "out") == unbroken


def test_a_folder_with_other_things_loses_nothing(case, out):
    before = toy.contents(case.parent)
    assert command("run", case, "--out", case.parent) == 0
    assert before.items() <= toy.contents(case.parent).items()
    out.mkdir()
    (out / "summary.json").write_text("mine")
    with pytest.raises(InputError, match=r"holds summary\.json"):
        command("run", case, "--out", out)
    assert list(toy.contents(out).values()) == [b"mine"]


def test_bad_input_leaves_no_folder(case, out):
    with pytest.raises(InputError, match="particles"):
        command("run", case, "--out", out, "--set", "sampler.particels=5")
    assert not out.exists()


def test_a_stopped_run_can_be_read(case, out):
    interrupted(case, out, "quantity 20 0 signal")
    results, found = read_results(out), read_status(out)
    assert results.findings.summary == found.summary
    assert (found.summary.status, found.summary.finished_repeats) == ("stopped", 0)
    assert found.summary.log_evidence is not None
    assert list(results.findings.history.stage[:5]) == ["prior", *["posterior"] * 3, "quantity"]
    assert (len(results.posterior.quantity), results.hazard) == (12, None)


def test_the_baseline_resumes_too(tmp_path, out, monkeypatch):
    case = toy.write(tmp_path, toy.CASE.partition("[sampler]")[0] + "[mcmc]\nchains = 3\nsteps = 60\n")
    assert command("mcmc", case, "--out", tmp_path / "unbroken") == 0
    monkeypatch.setenv("TOY_FAULT", "forward 70 0 signal")
    assert command("mcmc", case, "--out", out) == 75
    monkeypatch.delenv("TOY_FAULT")
    with pytest.raises(InputError, match="the command was `postrisk mcmc`"):
        command("run", case, "--out", out)
    assert command("mcmc", case, "--out", out) == 0
    assert toy.numbers(out) == toy.numbers(tmp_path / "unbroken")
    assert len(read_results(out).posterior.chains) == 3
    assert toy.summary(out)["diagnostics"]["r_hat"] > 0.9
