"""The manual's pages on case files keep up with the schema, and their examples load."""

import re
import shutil
import tomllib

import numpy as np
import pytest
import support

from postrisk_mpi.case.schema.case_file import KINDS, TABLES, kind_section
from postrisk_mpi.case.schema.checking import keys_of, sections
from postrisk_mpi.case.schema.model import ExecutableSection

CASE_FILE, OWN_MODEL = ((support.ROOT / f"docs/{name}.md").read_text() for name in ("case-file", "own-model"))


def all_keys(annotation):
    keys = keys_of(sections(annotation))
    return {*keys, *(key for kinds in keys.values() for kind in kinds for key in all_keys(kind))}


def named_under(heading):
    return set(re.findall(r"`(\w+)`", CASE_FILE.split(f"# `{heading}`\n")[1].split("\n##")[0]))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


@pytest.mark.parametrize("table", [name for name in TABLES if name != "seed"])
def test_every_key_is_named_under_its_table(table):
    assert all_keys(TABLES[table]) - named_under(f"[{table}]") == set()


@pytest.mark.parametrize("kind", KINDS)
def test_every_key_is_named_under_its_model(kind):
    common = named_under("[model]") & {"kind", *all_keys(ExecutableSection)}
    assert all_keys(kind_section(kind)) - named_under(f'kind = "{kind}"') - common == set()


def test_the_case_file_examples_load(site):
    whole, screen, data = blocks(CASE_FILE, "toml")
    site.write("case.toml", whole)
    assert site.load().settings.budget == 200_000
    site.write("case.toml", whole.partition("[data]")[0] + data)
    assert site.load().noise.dof == 4
    assert set(tomllib.loads(screen)["screen"]) <= all_keys(kind_section("aquifer2d"))


def test_the_python_example_runs(site):
    tables = 'prior = {kind="independent", size=2}\ndata.file = "heads.csv"\nhazard.above = [1]\n'
    site.write("case.toml", tables + blocks(OWN_MODEL, "toml")[0])
    site.write("model.py", blocks(OWN_MODEL, "python")[0])
    model, sets = site.load().model, np.array([[2.0, 0.0]])
    assert model.forward(sets).values.tolist() == [[2, 2, 2]]
    assert model.quantity(sets).causes == ("no decay",)


def test_the_command_example_runs(site):
    shutil.copytree(support.ROOT / "inputs/command", site.folder, dirs_exist_ok=True)
    sets = np.array([[0.1, 5, 1e-3]])
    expected = site.load().model.quantity(sets).values
    site.write("case.toml", site.path.read_text().partition("[model]")[0] + blocks(OWN_MODEL, "toml")[1])
    site.write("plume.ins", blocks(OWN_MODEL, "text")[1])
    assert site.load().model.quantity(sets).values == expected


def test_the_pest_page_shows_the_examples_case_and_its_keys_load(site):
    whole, errors, forecast = blocks((support.ROOT / "docs/pest.md").read_text(), "toml")
    shutil.copytree(support.ROOT / "inputs/pest", site.folder, dirs_exist_ok=True)
    assert tomllib.loads(whole) == tomllib.loads(site.path.read_text())
    keys = whole.partition("quantity")[0].removeprefix("[model]")
    site.write("case.toml", errors.replace("gage*", "h*") + keys + forecast)
    case = site.load()
    assert case.noise.stds.tolist() == [0.3] * 5 and case.model.description.quantity.name == "drought_level"


def test_the_tutorial_shows_the_examples_case_and_data():
    page, example = (support.ROOT / "docs/tutorial.md").read_text(), support.ROOT / "inputs/wellfield"
    shown = tomllib.loads("\n".join(["seed = 1", *blocks(page, "toml")]))
    assert shown == tomllib.loads((example / "case.toml").read_text())
    assert set(blocks(page, "text")[0].split()) < set((example / "measurements.csv").read_text().split())
