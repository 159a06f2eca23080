"""results.nc, pooling and export."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import support
import toy
from toy import command

from postrisk_mpi.errors import InputError
from postrisk_mpi.grids.structured import StructuredGrid
from postrisk_mpi.store.netcdf import read_netcdf, write_netcdf
from postrisk_mpi.store.reading import read_results
from postrisk_mpi.store.results import Chain, Particles

SCALARS = toy.CASE.replace("length = 20.0", 'length = 20.0\nparameters = [{ name = "=rate", loc = 5.0 }]')


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Runs of a field with a scalar: three repeats in one folder, and the same three in two."""
    site = tmp_path_factory.mktemp("site")
    case = toy.write(site, SCALARS)
    (site / "model.py").write_text(toy.MODEL.replace("(field):", "(field, scalars):"))
    for name, first, repeats in (("all", 1, 3), ("a", 1, 1), ("b", 2, 2)):
        command("run", case, "--out", site / name, "--first-repeat", first, "--repeats", repeats)
    return site


@pytest.fixture(scope="module")
def aquifer(tmp_path_factory):
    site = tmp_path_factory.mktemp("aquifer")
    command("run", toy.write(site, toy.AQUIFER), "--out", site / "run")
    return site / "run"


def test_particles_agree_with_the_model_and_with_their_means(site):
    results = read_results(site / "all")
    setting = results.setting
    assert (setting.names, setting.observed.names, setting.case_text) == (
        ("=rate",),
        ("west", "east"),
        SCALARS,
    )
    assert setting.prior_mean.tolist() == [1.0] * 12 + [5.0]
    for ensemble in (results.posterior, results.hazard):
        parameters = ensemble.parameters(np.arange(36))
        fields = setting.field(parameters)
        assert [chain.repeat for chain in ensemble.chains] == [1, 2, 3]
        assert np.array_equal(ensemble.predictions, fields[:, [0, 2], [0, 3]])
        np.testing.assert_allclose(ensemble.quantity, fields.mean(axis=(1, 2)))
        np.testing.assert_allclose(ensemble.mean, parameters.mean(axis=0))
        np.testing.assert_allclose(ensemble.std, parameters.std(axis=0))
    assert results.hazard.quantity.min() >= results.hazard.level == 1.5
    assert np.isin(results.realisations.quantity, results.hazard.quantity).all()
    summary, history = results.findings.summary, results.findings.history
    assert history.forward.sum() == summary.evaluations.forward
    assert summary.hazards[0].probability == pytest.approx(np.mean(summary.hazards[0].repeats))
    assert summary.levels == tuple(history.level[(history.repeat == 1) & (history.stage == "risk")])


def test_small_blocks_and_unequal_repeats_are_streamed_right(site, tmp_path, monkeypatch):
    def chain(repeat, count):
        values = 1e6 + 100.0 * repeat + np.arange(count)
        whole = Particles(np.outer(values, np.ones(13)), np.zeros((count, 2)), values, values)
        return Chain(repeat, count, np.nan, 13, whole.__getitem__)

    monkeypatch.setattr("postrisk_mpi.store.ensemble_writing.BLOCK_BYTES", 3 * 13 * 8)

    results = read_results(site / "a")
    write_netcdf(tmp_path / "r.nc", results.setting, results.findings, [chain(1, 4), chain(2, 16)])
    stored = read_netcdf(tmp_path / "r.nc").posterior
    expected = 1e6 + np.array([100, 101, 102, 103, 200, 204, 208, 212])
    assert np.array_equal(stored.parameters(np.arange(8))[:, 5], expected)
    np.testing.assert_allclose(stored.std, expected.std(), rtol=1e-10)


def test_xarray_finds_coordinates_and_units(aquifer):
    xarray = pytest.importorskip("xarray")
    with xarray.open_dataset(aquifer / "results.nc") as results:
        assert results.posterior_mean.dims == ("y", "x")
        assert (results.x.units, float(results.x[0]), float(results.y[0])) == ("m", 5.0, 65.0)
        assert results.plume.dims == ("realisation", "y", "x")
        assert float(results.plume.max()) == pytest.approx(1000.0)
        assert list(results.observed.observation_name) == ["a", "b"]
        assert {"well", "receptor"} <= set(results.marker_kind.values)
        assert all("units" in item.attrs for item in results.variables.values() if item.dtype.kind in "fi")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_loads_the_posterior_in_one_call(site):
    posterior = pytest.importorskip("arviz").from_netcdf(site / "all/results.nc").posterior
    assert posterior.field.dims == ("chain", "draw", "y", "x")
    assert posterior.scalars.sel(parameter="=rate").shape == (3, 12)


def test_the_cf_checker_has_no_complaint(site, aquifer, tmp_path):
    if not (checker := support.BIN / "compliance-checker").exists():
        pytest.skip("compliance-checker is not installed")
    paths, results = [site / "all/results.nc", aquifer / "results.nc"], read_results(site / "a")
    for units in ("ft", "1"):
        centres = (np.array([9.0, 4.0]), np.array([3.0, 1.0]), np.arange(3.0))
        grid = StructuredGrid(centres, (2, 5), np.arange(12).reshape(2, 2, 3) > 0, (5e5, 4e6), 30.0, units)
        paths.append(tmp_path / f"{units}.nc")
        write_netcdf(
            paths[-1], replace(results.setting, grid=grid), results.findings, hazard=results.hazard.chains
        )
        np.testing.assert_equal(vars(read_netcdf(paths[-1]).setting.grid), vars(grid))
    words = [checker, "--test=cf:1.11", "--criteria=strict", *paths]
    result = subprocess.run(words, capture_output=True, text=True, timeout=200, check=False)
    assert (result.returncode, result.stdout.count("All tests passed")) == (0, 4), (
        result.stdout + result.stderr
    )


def test_results_can_be_read_without_the_rest_of_the_folder(site, tmp_path):
    shutil.copy(site / "all/results.nc", tmp_path)
    assert read_results(tmp_path).findings.summary == read_results(site / "all").findings.summary


def test_damaged_particles_are_left_out_with_a_warning(site, tmp_path, capsys):
    out = shutil.copytree(site / "all", tmp_path / "run")
    (out / "results.nc").unlink()
    (out / "checkpoints/repeat-0002-hazard.h5").write_bytes(b"")
    command("run", site / "case.toml", "--out", out)
    assert "repeat-0002-hazard.h5 is damaged" in capsys.readouterr().err
    assert [chain.repeat for chain in read_results(out).hazard.chains] == [1, 3]
    assert toy.summary(out) == toy.summary(site / "all")


def test_pooled_jobs_give_what_one_job_gives(site, tmp_path):
    command("pool", site / "b", site / "a", "--out", tmp_path)
    assert toy.numbers(tmp_path) == toy.numbers(site / "all")
    command("pool", site / "a", tmp_path, site / "b", "--out", tmp_path)  # as `pool *` would, a second time
    assert read_results(tmp_path).findings.summary.repeats == 3


def test_runs_with_other_seeds_can_be_pooled(site, tmp_path):
    command("run", site / "case.toml", "--out", tmp_path / "other", "--seed", 9)
    command("pool", site / "a", tmp_path / "other", "--out", tmp_path / "pooled")
    summary = toy.summary(tmp_path / "pooled")
    parts = [toy.summary(part)["hazards"][0]["probability"] for part in (site / "a", tmp_path / "other")]
    assert (summary["seeds"], summary["hazards"][0]["repeats"]) == ([3, 9], parts)


def test_pooling_refuses_what_would_mislead(site, aquifer, tmp_path):
    command("run", site / "case.toml", "--out", tmp_path / "stopped", "--first-repeat", 7, "--walltime", "0s")
    before = toy.contents(site / "all")
    for other, out, said in (
        (site / "all", tmp_path / "out", "both hold repeat 1 of seed 3"),
        (site / "a", tmp_path / "out", "both hold repeat 1"),
        (aquifer, tmp_path / "out", "another case"),
        (tmp_path / "stopped", tmp_path / "out", "is stopped"),
        (site / "b", site / "all", "holds a run"),
    ):
        with pytest.raises(InputError, match=said):
            command("pool", site / "a", other, "--out", out)
    assert not (tmp_path / "out").exists()
    assert toy.contents(site / "all") == before


def test_an_exported_realisation_holds_the_stored_field(aquifer, tmp_path):
    command("export", aquifer, "--out", tmp_path, "--particle", 2)
    results = read_results(aquifer)
    field = results.setting.field(results.hazard.parameters(np.array([1]))[0])
    written = np.array((tmp_path / "transmissivity.txt").read_text().split(), float)
    np.testing.assert_allclose(written, np.exp(field).ravel(), rtol=1e-5)


def test_export_says_what_stands_in_its_way(site, aquifer, tmp_path):
    changed = toy.write(tmp_path / "changed", toy.AQUIFER)
    changed.write_text(toy.AQUIFER.replace("porosity = 0.3", "porosity = 0.2"))
    for run, flags, said in (
        (aquifer, ("--out", site), "not an empty folder"),
        (aquifer, ("--out", tmp_path / "new", "--realisation", 99), "Give a number from 1"),
        (aquifer, ("--out", tmp_path / "new", "--case", changed), "porosity was 0.3 and is now 0.2"),
        (site / "a", ("--out", tmp_path / "new"), "no input files"),
    ):
        with pytest.raises(InputError, match=said):
            command("export", run, *flags)
