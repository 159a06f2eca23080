import json
import sys

import numpy as np
import pytest
import support

from postrisk_mpi.case.load import load_case
from postrisk_mpi.errors import InputError

SHARED = [
    "linear-gaussian/case",
    "paper-1d/case",
    "paper-1d/auto",
    *(pytest.param(f"paper-2d/{name}", marks=pytest.mark.modflow) for name in ("prior", "posterior")),
    *(pytest.param(f"usgs-{name}/case", marks=pytest.mark.modflow) for name in ("p07", "p9", "bcf2ss")),
]


@pytest.mark.parametrize("name", SHARED)
def test_shared_cases_load_unchanged(name):
    case = load_case(support.shared(f"cases/{name}.toml"))
    case.close()
    assert case.seed == 1 and case.problem.hazard.thresholds
    assert json.loads(json.dumps(case.document)) == case.document
    assert all(path.is_file() for path in case.inputs)


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "code page": lambda text: f"# Brunnen Süd, m³/s\n{text}".encode("cp1252"),
    "Fortran": lambda text: text.replace("2.5e-3", "2.5D-03").replace("2e-5", "2d-5").replace("0.3", ".3"),
    "decimal commas": lambda text: text.replace("-11.5", "-11,5").replace("0.3", "0,3"),
    "word processor": lambda text: text.replace('"pcn"', "\u201cpcn\u201d").replace(" = -", "\u00a0= \u2212"),
    "letter case": lambda text: text.upper().replace("HEADS.CSV", "heads.csv"),
    "comment after a comma": lambda text: text.replace("1.5", '1,5  # not "1,000"'),
    "whole float": lambda text: text.replace("particles = 40", "particles = 4e1"),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_of_the_case_file_reads_alike(site, form):
    expected = site.load().document
    site.write("case.toml", SAVED[form](site.text))
    assert site.load().document == expected


@pytest.mark.parametrize(
    "name", [r"Data\Heads.CSV", r"data\new\..\heads.csv", r"data\\heads.csv", r"data\new\t.csv"]
)
def test_windows_paths(site, name):
    for path in ("data/heads.csv", "data/new/t.csv"):
        site.write(path, "x,value,std\n0.5,7,1\n")
    site.edit("heads.csv", name)
    assert site.load().observations.values.tolist() == [7]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("particles", "partcles", "line 25: sampler.partcles: unknown key. Did you mean 'particles'?"),
        ("[hazard]", "[hazzard]", "line 21: hazzard: unknown table or key. Did you mean 'hazard'?"),
        ("rate = 2.5", "rat = 2.5", "line 15: model.sources[2].rat: unknown key. Did you mean 'rate'?"),
        ("cells = 10", "cells = 10\nparticles = 5", "If it is meant for [sampler], move it there."),
        ("cells = 10", "", "line 9: model.cells: missing."),
        ("cells = 10", "cells = 10\nCells = 9", "given twice"),
        ("cells = 10", "cells = 10_000_000_000", "line 12: model.cells: must be less than or equal to"),
        ("= 40", "= true", "line 25: sampler.particles: must be"),
        ("cells = 10", "cells = true", "line 12: model.cells: must be a number, not true."),
        ("= 40", '= "40"', 'line 25: sampler.particles: must be a number, not the text "40"'),
        ("= 40", "= 40.5", "line 25: sampler.particles: must be a whole number, not 40.5."),
        ("std = 1.5", "std = true", "line 6: prior.std: must be a number, not true."),
        ("2e-5]", '"2e-5"]', "line 22: hazard.above[2]: must be a number"),
        ("2e-5]", "nan]", "line 22: hazard.above[2]: must be a finite number"),
        ("[9.5e-6,", "[9,5e-6,", "line 22: 9,5e-6 could be one number or two"),
        ("[9.5e-6, 2e-5]", "[2,5, 4,0]", "line 22: 2,5 could be one number or two"),
        ("1.5\nlength = 0.3", "1,5\nlength = [1,5]", "line 7: 1,5 could be one number or two"),
        ('"flow1d"', '"""\nflow1d"""\nsize = [\n1]', "line 12: model.size: unknown key"),
        ("[9.5e-6, 2e-5]", "[9,5e-6, 2D-5]", "line 22: 9,5e-6 could be one number or two"),
        ("= 40", "= 1,000", "line 25: 1,000 could be 1000 or"),
        ("= 40", "= 40\n[risk]\nalive = 1", "line 27: risk.alive: must be true or false"),
        ("= 40", "= 40\n[risk]\nlevels = [true]", "line 27: risk.levels"),
        ('"pcn"', '"pnc"', 'line 26: sampler.move: must be "'),
        ('"pcn"', "pcn", "line 26: not valid TOML"),
        ('"flow1d"', '"flow-1d"', "line 10: model.kind: there is no model 'flow-1d'. Did you mean 'flow1d'?"),
        ("seed = 3", "Site 4, north", "line 1: not valid TOML"),
        ("seed = 3", "seed = -1", "line 1: seed: must be greater than or equal to 0"),
        ("x = 0.75", "x = 1.75", "line 13: model.sources: source 2 has x = 1.75"),
        ("length = 0.3", "length = [0.3, 0.2]", "line 7: prior.length"),
        ("heads.csv", "head.csv", "line 19: data.file: there is no file head.csv"),
        ("[9.5e-6, 2e-5]", "[1]\nbelow = [2]", "line 21: hazard: give exactly one"),
    ],
)
def test_mistakes_get_their_line_and_remedy(site, old, new, message):
    site.edit(old, new)
    if "[risk]" in new:
        site.edit('move = "pcn"', "")
    refusal = site.refusal()
    assert refusal.startswith("case.toml, line") and message in refusal


def test_overrides(site):
    case = site.load(
        "sampler.move=random-walk",
        "seed = 9",
        "sampler.particles=60",
        "sampler.particles=1e2",
        "hazard={below=[1e-7]}",
        "risk.levels.kind=list",
        "risk.levels.values=[1e-6, 1e-7]",
        "prior.length=.5",
    )
    assert case.seed == 9 and case.text == site.text
    assert case.document["sampler"] == {"particles": 100, "move": "random-walk"}
    assert case.document["risk"] == {"levels": {"kind": "list", "values": [1e-6, 1e-7]}}
    assert case.problem.hazard.kind == "below" and case.prior.white


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("sampler.particles", "write table.key=value"),
        ("sampler.particle=5", "Did you mean 'particles'?"),
        ("sampler.particles=many", 'must be a whole number, not "many"'),
        ("particles=5", "If it is meant for [sampler]"),
        ("hazard.above=[1,", "not a TOML value"),
        ("model.sources.x=1", "model.sources is not a table"),
        ("data.file=none.csv", "there is no file"),
    ],
)
def test_bad_overrides_are_named(site, setting, message):
    refusal = site.refusal(setting)
    assert refusal.startswith(f"--set {setting}: ") and message in refusal


def test_a_case_without_a_goal_loads_but_cannot_be_sampled(site):
    site.write("case.toml", site.text.partition("[data]")[0])
    case = site.load()
    assert case.model.quantity(np.zeros((1, 10))).values == pytest.approx(1.0)
    with pytest.raises(InputError, match="nothing to estimate"):
        case.require_goal()


@pytest.mark.parametrize("table", ["name,x,std\na,0.5,0.1\n", "name,x,value,std\na,0.5,,0.1\n"])
def test_values_may_be_missing_for_synthetic_data(site, table):
    site.write("heads.csv", table)
    assert "value" in site.refusal()
    assert np.isnan(site.load(needs_values=False).observations.values).all()


def test_a_screen_inherits_the_keys_that_it_leaves_out(site):
    case = site.load("screen.length=2.0")
    assert case.document["screen"] == {**case.document["model"], "length": 2.0}
    assert case.screen.quantity(np.zeros((1, 10))).values == pytest.approx(0.5)
    assert case.problem.screen is not None
    assert "screen: takes a field of 5 cells" in site.refusal("screen.cells=5")
    assert "screen.sources: source 2" in site.refusal("screen.length=0.5")


def test_a_python_screen_gets_the_models_field(site):
    site.write("cheap.py", "def forward(k): return k[:3]\ndef quantity(k): return k.shape[0]\n")
    case = site.load('screen={kind="python", file="cheap.py"}')
    assert case.screen.quantity(np.zeros((1, 10))).values.tolist() == [10]
    assert site.folder / "cheap.py" in case.inputs


def test_unused_model_kinds_are_not_imported(site):
    code = "import sys; from postrisk_mpi.case.load import *; load_case(sys.argv[1]); print(*sys.modules)"
    modules = support.finish(support.start(sys.executable, "-c", code, site.path)).stdout.split()
    assert "postrisk_mpi.case.flow1d" in modules
    assert not {"flopy", "h5py", "postrisk_mpi.case.modflow", "postrisk_mpi.case.aquifer2d"} & set(modules)


@pytest.mark.mpi
def test_an_error_on_one_rank_is_raised_on_all(site):
    site.write(
        "m.py",
        "from mpi4py import MPI\nassert MPI.COMM_WORLD.rank != 1, 'no licence here'",
    )
    site.write("case.toml", "prior = {kind='independent', size=1}\nmodel = {kind='python', file='m.py'}")
    code = (
        "import sys; from postrisk_mpi.case.load import *\n"
        "try: load_case(sys.argv[1], [], Team())\n"
        "except InputError as error: sys.stdout.write(str(error).splitlines()[0] + '\\n')"
    )
    result = support.finish(support.start(sys.executable, "-c", code, site.path, ranks=2), timeout=120)
    assert result.stdout.count("m.py, line 2: AssertionError: no licence here") == 2, result.stderr
