"""The first page of a real MODFLOW site with dates, its maps in a GIS, and two runs side by side."""

import math
import re
import shutil
from dataclasses import replace
from datetime import datetime

import flopy
import numpy as np
import pytest
import support
import toy
from matplotlib import dates
from models.modflow import sites
from models.modflow.test_freyberg import write_case
from report.pages import Page, printed_pages, table

import postrisk_mpi
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.header import read_crs
from postrisk_mpi.report import concerns, verdict, write_report
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.records import CodedWarning
from postrisk_mpi.store.heads import read_heads
from postrisk_mpi.store.reading import read_results
from postrisk_mpi.store.summary import Estimate

SMALL = {"sampler": {"particles": 8}, "posterior": {"exponents": [1.0], "steps": 1}, "risk.steps": 1}
SAMPLERS_WORDS = r"chain|particle|ancestor|twin|level|posterior|sampler|R-hat|bridge"


@pytest.fixture(scope="module")
def river(tmp_path_factory):
    """Voronoi cells, turned and moved on the map."""
    folder = shutil.copytree(
        support.shared("cases/valley-river"),
        tmp_path_factory.mktemp("river") / "site",
        copy_function=shutil.copyfile,
    )
    for place in (folder, folder / "model"):
        place.chmod(0o755)
    case = folder / "case.toml"
    case.write_text(case.read_text().replace('[data]\nfile = "heads.csv"', ""))
    placed = {"model.origin": [500_000.0, 5_300_000.0], "model.rotation": 30.0, "hazard.below": [1500.0]}
    postrisk_mpi.run(
        case, folder / "run", overrides={"sampler": {"particles": 16}, "risk.steps": 1, **placed}
    )
    return folder


@pytest.fixture(scope="module")
def freyberg(tmp_path_factory):
    case = write_case(tmp_path_factory.mktemp("freyberg"))
    text = case.read_text()
    case.write_text(text[: text.index("[forecasts.less_pumping]")])
    changes = {
        **SMALL,
        "forecasts.tailwater.below": [300.0],
        "model.origin": [600_000.0, 4_100_000.0],
        "model.rotation": -20.0,
    }
    postrisk_mpi.run(case, case.parent / "run", overrides=changes)
    return case.parent


@pytest.mark.modflow
def test_the_first_printed_page_says_what_how_likely_how_sure_and_on_what_assumptions(freyberg, tmp_path):
    first, *others = printed_pages(write_report(freyberg / "run"), tmp_path)
    for said in (
        'How likely is it that the lowest outflow to the stream "tailwater"',
        "from 2017-01-",
        "the probability that",
        "Do not rely on this result.",
        "Uncertain: the conductivity in each cell, within a factor of",
        "Held certain:",
        "24 observations of head at 2 places, from 2016-01-31 to 2016-12-31",
    ):
        assert said in first.replace("- ", "-"), first
    assert first.index("Do not rely") < first.index("the probability that")
    assert "ranks no causes" in " ".join(others) and "What to measure next" not in " ".join([first, *others])
    assert not re.search(SAMPLERS_WORDS, first) and "the posterior particles" in " ".join(others)
    assert "ancestors" not in others[0] and any(page.startswith("Appendix") for page in others)


@pytest.mark.modflow
def test_hydrographs_have_the_dates_and_values_of_the_data(freyberg, panels):
    write_report(freyberg / "run")
    rows = [line.split(",") for line in (freyberg / "observations.csv").read_text().splitlines()[1:]]
    series = {axes.get_title("left"): axes for name, axes in panels.items() if name.startswith("fit-series")}
    assert set(series) == {row[0] for row in rows} and "fit" not in panels  # heads and flows share no axis
    for name, axes in series.items():
        own = [
            (dates.date2num(datetime.fromisoformat(row[4])), float(row[5])) for row in rows if row[0] == name
        ]
        np.testing.assert_allclose(axes.containers[0].lines[0].get_xydata(), own, rtol=1e-9)
    grid = modelgrid(freyberg, 600_000.0, 4_100_000.0, -20.0)
    wells = sorted((grid.xcellcenters[cell], grid.ycellcenters[cell]) for cell in ((2, 9), (33, 7)))
    np.testing.assert_allclose(panels["fit-map"].collections[1].get_offsets(), wells, rtol=1e-10)


def modelgrid(site, east, north, angle):
    grid = (
        flopy.mf6.MFSimulation.load(sim_ws=site / "model", verbosity_level=0, load_only=["dis", "disv"])
        .get_model()
        .modelgrid
    )
    grid.set_coord_info(east, north, angle)
    return grid


@pytest.mark.modflow
@pytest.mark.parametrize(
    ("site", "place"),
    [("river", (500_000.0, 5_300_000.0, 30.0)), ("freyberg", (600_000.0, 4_100_000.0, -20.0))],
)
def test_gdal_finds_the_cells_where_flopy_has_them(request, site, place, panels):
    raw, shapely = pytest.importorskip("pyogrio.raw"), pytest.importorskip("shapely")
    folder = request.getfixturevalue(site)
    assert toy.command("report", folder / "run", "--crs", "EPSG:32632") == 0
    about, _, outlines, values = raw.read(folder / "run/report/maps.gpkg", layer="field_layer_1")
    columns, grid, results = (
        dict(zip(about["fields"], values, strict=True)),
        modelgrid(folder, *place),
        read_results(folder / "run"),
    )
    faces = (
        columns["face"] - 1 if site == "river" else (columns["row"] - 1) * grid.ncol + columns["column"] - 1
    )
    assert about["crs"] == "EPSG:32632" and len(faces) > 700
    assert np.array_equal(columns["hazard_mean"], results.hazard.mean[faces])
    for face, outline in list(zip(faces, shapely.from_wkb(outlines), strict=True))[::50]:
        theirs = grid.get_cell_vertices(int(face))
        assert outline.is_valid and shapely.hausdorff_distance(outline, shapely.Polygon(theirs)) < 1e-5
    with pytest.raises(InputError, match="no coordinate system that GDAL knows"):
        write_report(folder / "run", maps=True, crs="somewhere")


@pytest.mark.parametrize(
    ("text", "crs"),
    [
        (b"BEGIN options\r\n  CRS  'EPSG:26915'  # UTM\r\n", "EPSG:26915"),
        (b"# Name file\n#xll:1; yll:2; rotation:0; crs:EPSG:32632; units:meters", "EPSG:32632"),
        (b"#xul:0; proj4_str:+proj=utm +zone=15 +datum=NAD83; units:m\n", "+proj=utm +zone=15 +datum=NAD83"),
        (b"#xll:0; crs:None; units:meters\n", ""),
    ],
)
def test_the_coordinate_system_is_read_from_the_models_files(text, crs):
    assert read_crs([b"\x00\xff", text]) == crs


@pytest.mark.modflow
@pytest.mark.mpi
def test_the_heads_of_the_particles_are_modflows_and_enter_the_report(river, tmp_path, panels):
    run = shutil.copytree(river / "run", tmp_path / "run")
    assert 'run "postrisk heads"' in Page(write_report(run)).text
    with pytest.raises(InputError, match="Give it with --std"):
        toy.command("heads", run)
    done = support.postrisk("heads", run, "--std", 0.1, "--particles", 2, ranks=2)
    assert done.returncode == 0, done.stderr
    results, own = read_results(run), []
    for particle in (1, 9):
        toy.command("export", run, "--out", tmp_path / str(particle), "--particle", particle)
        sites.run("mf6", tmp_path / str(particle))
        own.append(flopy.utils.HeadFile(next((tmp_path / str(particle)).glob("*.hds"))).get_data().ravel())
    np.testing.assert_allclose(
        read_heads(run / "heads.nc", results).hazard.mean, np.mean(own, axis=0), rtol=1e-9
    )
    toy.command("heads", run, "--std", 0.1)
    text = Page(write_report(run)).text
    assert "with an error of 0.1 m" in text and "worth-head" in panels
    assert (
        'that the outflow to the river "lower" is 1,500 m³/d or less?' in text
    )  # a steady flow has no lowest
    assert read_heads(run / "heads.nc", replace(results, hazard=results.posterior)) is None


@pytest.mark.modflow
def test_heads_are_for_the_time_of_the_latest_observation_and_not_for_the_future(freyberg, tmp_path):
    run = shutil.copytree(freyberg / "run", tmp_path / "run")
    assert toy.command("heads", run, "--particles", 1) == 0
    toy.command("export", run, "--out", tmp_path / "model", "--particle", 1)
    sites.run("mf6", tmp_path / "model")
    with flopy.utils.HeadFile(next((tmp_path / "model").glob("*.hds"))) as file:
        days = (datetime(2016, 12, 31) - datetime(2015, 12, 30)).days
        then, at_the_end = file.get_data(totim=days).ravel(), file.get_data().ravel()
    found = read_heads(run / "heads.nc", read_results(run)).hazard.mean
    wet = np.isfinite(found)
    np.testing.assert_allclose(found[wet], then[wet], rtol=1e-7)
    assert wet.sum() > 2000 and np.abs(found - at_the_end)[wet].max() > 0.01


def test_two_runs_side_by_side(tmp_path, panels):
    case, size = toy.write(tmp_path), {"sampler.particles": 200}
    before = postrisk_mpi.run(case, tmp_path / "<before>", overrides=size)
    (tmp_path / "data.csv").write_text(toy.DATA.replace("1.5,0.5", "-1,0.5"))
    after = postrisk_mpi.run(case, tmp_path / "after", overrides={**size, "hazard.above": [1.0, 1.5]})
    assert toy.command("report", tmp_path / "after", "--compare", tmp_path / "<before>") == 0
    page, (alone, both) = Page(tmp_path / "after/report.html"), table(tmp_path / "after", "comparison")
    assert (
        '"<before>"' in page.text
        and "1 observation that the other lacks" in page.text
        and "hazard.above" in page.text
    )
    assert float(both["ratio_value"]) == after.hazards[1].probability / before.hazards[0].probability
    width = math.hypot(
        *(math.log(one.interval[1] / one.interval[0]) for one in (after.hazards[1], before.hazards[0]))
    )
    assert math.log(float(both["ratio_high"]) / float(both["ratio_low"])) == pytest.approx(width, rel=0.1)
    assert alone["ratio_value"] == "" and {"comparison", "comparison-overview"} <= set(panels)
    with pytest.raises(InputError, match="is the run itself"):
        write_report(tmp_path / "after", other_folder=tmp_path / "after")


@pytest.mark.parametrize(
    ("changes", "headline"),
    [
        ({}, "The calculation can be relied on"),
        ({"status": "stopped"}, "Do not rely on this yet"),
        ({"warnings": (warnings.in_repeats(warnings.SLOW, 1, 2),)}, "Do not rely on this result"),
        ({"warnings": (warnings.MISFIT, warnings.FEW_ANCESTORS)}, "Do not rely on this result"),
        ({"warnings": (warnings.FEW_ANCESTORS,)}, "Use this result with care"),
        ({"hazards": (Estimate(1.0, 0.0, None, None, (0.0,), 1e-3),)}, "Use the upper bound only"),
        (
            {"hazards": (Estimate(1.0, 1e-4, 0.4, (4e-5, 3e-4), (1e-4,), None),)},
            "Use this result only as a rough",
        ),
        (
            {"hazards": (Estimate(1.0, 1e-4, 0.1, (8e-5, 1.2e-4), (1e-4,), None, 1e-2, "Another way."),)},
            "The probability may be too low",
        ),
    ],
)
def test_the_verdict(changes, headline):
    sound = postrisk_mpi.read_summary(support.ROOT / "tests/store/formats/version-1/complete")
    sound = replace(sound, warnings=(), hazards=(Estimate(1.0, 1e-4, 0.1, (8e-5, 1.2e-4), (1e-4,), None),))
    assert verdict.of(replace(sound, **changes)).headline.startswith(headline)


def test_every_warning_of_the_sampler_has_plain_words_for_the_first_page():
    texts = [
        text
        for name, text in vars(warnings).items()
        if re.fullmatch("[A-Z][A-Z_]+", name) and isinstance(text, str)
    ]
    texts += [*warnings.ENDINGS.values(), warnings.without_twin("its particles differ")]
    assert len(texts) > 25
    for text in texts:
        (plain,) = concerns.in_plain_words([warnings.in_repeats(text, 2, 3)])
        assert plain.startswith("In 2 of 3 repeats: ") and not re.search(SAMPLERS_WORDS, plain), text
        assert text not in plain
    about_a_file = CodedWarning("input", "The chains did not move.csv has a column that is not used.")
    stored = [warnings.FEW_ANCESTORS, about_a_file, warnings.SLOW_TWIN, warnings.STUCK]
    grave, mild, unchanged = concerns.in_plain_words(stored)
    assert "orders of magnitude" in grave and "too narrow" in mild and unchanged == about_a_file


@pytest.mark.parametrize("name", ["complete", "stopped", "learning"])
def test_runs_of_the_first_release_give_a_report(tmp_path, name, panels):
    run = shutil.copytree(support.ROOT / "tests/store/formats/version-1" / name, tmp_path / name)
    text = Page(write_report(run)).text
    assert "How likely is it that" in text and "kept no record of data that were left out" in text
