"""No word of MODFLOW or MT3D is passed over: each is understood, harmless or reported by name."""

import inspect
import re

import flopy
import numpy as np
import pytest
import support
from models.modflow import catchment, sites
from models.modflow.test_inputs import direct, entry, table

from postrisk_mpi.case.context import Declared
from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.modflow.vocabulary import classic, mf6
from postrisk_mpi.models.modflow.reading import read_flow

K = {"array": "k", "apply": "multiply"}
SIX = {"flow": "mfsim.nam"}
ONE = Declared(False, scalars=("p",))
DEFINITIONS = {
    package.dfn_file_name.removesuffix(".dfn"): package.dfn
    for _, package in inspect.getmembers(flopy.mf6, inspect.isclass)
    if getattr(package, "dfn", None)
}
# The option that names each kind of utility file, and the type of file that has the option.
UTILITIES = {
    "ats": ("TDIS6", "ATS6"),
    "hpc": (None, "HPC6"),
    "laktab": ("GWF6", "LAK6"),
    "ncf": ("DIS6", "NCF6"),
    "obs": ("GWF6", "OBS6"),
    "sfrtab": ("SFR6", "CROSSSECTIONS"),
    "spc": ("SSM6", "FILEINPUT"),
    "spca": ("SSM6", "FILEINPUT"),
    "tas": ("RCH6", "TAS6"),
    "tvk": ("NPF6", "TVK6"),
    "tvs": ("STO6", "TVS6"),
}


def words_of(definition):
    """The blocks of one of FloPy's definitions, and the keywords that can lead a line or follow a number."""
    variables = [
        dict([*item.split(None, 1), ""][:2] for item in one if item.strip()) for one in definition[1:]
    ]
    by_name = {(one["block"], one["name"]): one for one in variables}

    def leading(variable):
        kind, *parts = variable["type"].split()
        inner = [by_name.get((variable["block"], part), {"name": part, "type": "string"}) for part in parts]
        if kind == "record":
            return leading(inner[0])
        if kind == "keystring":
            return [word for part in inner for word in leading(part)]
        if kind == "recarray":
            return [word for part in inner if part["type"].startswith("keystring") for word in leading(part)]
        return [variable["name"]]

    outer = (one for one in variables if one.get("in_record") != "true" and "block_variable" not in one)
    words = {word for one in outer for word in leading(one)} | {one["block"] for one in variables}
    return {word.upper() for word in words}


def place_of(name):
    """The table that must have the type of a file, and that type."""
    owner, kind = name.split("-")
    if owner == "utl":
        holder, option = UTILITIES[kind]
        return mf6.FILES[holder] if holder else mf6.SIMULATION, option
    if owner == "exg":
        return mf6.SIMULATION, f"{kind[:3]}6-{kind[3:]}6".upper()
    if owner in ("sim", "sln"):
        return mf6.SIMULATION, f"{kind}6".upper()
    if kind == "nam" or owner not in ("gwf", "gwt"):
        return mf6.SIMULATION, f"{owner}6".upper()
    return mf6.FILES[f"{owner}6".upper()], re.sub(
        r"^(CHD|WEL|DRN|RIV|GHB|RCH|EVT)[AG]", r"\1", f"{kind}6".upper()
    )


@pytest.mark.parametrize("name", sorted(DEFINITIONS.keys() - {"sim-nam", "utl-ts"}))
def test_every_word_of_modflow_6_has_a_class(name):
    holder, kind = place_of(name)
    assert kind in holder
    if kind in holder.understood.split():
        assert {word for word in words_of(DEFINITIONS[name]) if word not in mf6.FILES[kind]} == set()


def test_the_simulation_and_time_series_have_no_other_words():
    assert len(DEFINITIONS) > 90
    assert {"BEDK", "STORAGE", "PACKAGEDATA"} < words_of(DEFINITIONS["gwf-sfr"])
    assert {word for word in words_of(DEFINITIONS["sim-nam"]) if word not in mf6.SIMULATION} == set()
    read = {"ATTRIBUTES", "TIMESERIES", "NAMES", "METHOD", "METHODS", "SFAC", "SFACS"}
    assert words_of(DEFINITIONS["utl-ts"]) - {"INTERPOLATION_METHOD_SINGLE"} == read


@pytest.mark.filterwarnings("ignore:The program")
def test_every_package_and_option_of_the_older_programs_has_a_class():
    types = {kind.upper() for kind in flopy.modflow.Modflow().mfnam_packages} - classic.REFUSED.keys()
    assert {kind for kind in types if kind not in classic.FLOW_TYPES} == set()
    types = {kind.upper() for kind in flopy.mt3d.Mt3dms().mfnam_packages}
    assert {kind for kind in types if kind not in classic.TRANSPORT_TYPES} == set()
    options = classic.FLOW_OPTIONS | classic.TRANSPORT_OPTIONS
    packages = {
        "BAS6": flopy.modflow.ModflowBas,
        "LPF": flopy.modflow.ModflowLpf,
        "UPW": flopy.modflow.ModflowUpw,
        "WEL": flopy.modflow.ModflowWel,
        "SFR": flopy.modflow.ModflowSfr2,
        "BTN": flopy.mt3d.Mt3dBtn,
    }
    for kind, package in packages.items():
        tested = re.findall(r'"([A-Z0-9]{4,})" in |upper\(\) == "([A-Z0-9]{4,})"', inspect.getsource(package))
        words = {"".join(pair) for pair in tested} | {
            word.upper() for word in getattr(package, "_options", ())
        }
        assert words and {word for word in words if word not in options[kind]} == set()


def test_an_understood_word_is_one_that_a_reader_looks_for():
    files = [
        file
        for folder in ("formats/modflow", "models")
        for file in (support.ROOT / "postrisk_mpi" / folder).rglob("*.py")
    ]
    source = " ".join(file.read_text() for file in files if "vocabulary" not in file.parts).upper()
    tables = [mf6.SIMULATION, *mf6.FILES.values(), classic.FLOW_TYPES, classic.TRANSPORT_TYPES]
    tables += [*classic.FLOW_OPTIONS.values(), *classic.TRANSPORT_OPTIONS.values()]
    understood = {word for words in tables for word in words.understood.split()}
    named = {word for word in understood if re.search(rf"(?<![A-Z_]){re.escape(word)}(?![A-Z_])", source)}
    built_or_implied = {"K22OVERK", "K33OVERK", "GWF6-GWF6", "GWF6-GWT6", "GWT6-GWT6", "FT6"}
    assert understood - named - built_or_implied == set()


def add_option(path, line):
    sites.change(path, "BEGIN options", f"BEGIN options\n  {line}")


def reported(folder, name="mfsim.nam"):
    return {remark.word: remark for remark in read_flow(folder, folder / name).remarks}


def test_words_are_found_wherever_the_program_reads_them(tmp_path):
    flow = catchment.six(tmp_path, external="text")
    assert not reported(tmp_path)
    add_option(tmp_path / "m.npf", "OPEN/CLOSE more.txt")
    (tmp_path / "more.txt").write_text("# REWET\n xt3d rhs\nVariableCV Dewatered\nnewer_option 1\n")
    sites.change(tmp_path / "m.sfr", "END period", "  3,upstream_fraction 1.0\nEND period")
    add_option(tmp_path / "m.ims", "ANY_SETTING_OF_THE_SOLVER")
    flopy.mf6.ModflowGwfrcha(flow, auxiliary=["zinc"], aux={0: [1.0]}, pname="r", filename="m.rcha").write()
    found = reported(tmp_path)
    assert found.keys() == {"XT3D", "DEWATERED", "NEWER_OPTION", "UPSTREAM_FRACTION"}
    assert [word for word, remark in found.items() if not remark.in_twin] == ["NEWER_OPTION"]
    lines = (tmp_path / "m.sfr").read_text().splitlines()
    assert "upstream_fraction" in lines[found["UPSTREAM_FRACTION"].line - 1]


def test_options_of_the_older_programs_are_found_and_their_comments_are_not(tmp_path):
    catchment.classic(tmp_path, package="upw", reach_input=True)
    sites.change(tmp_path / "m.bas", "FREE", "FREE written by hand")
    assert not reported(tmp_path, "m.nam")
    sites.change(tmp_path / "m.sfr", "\n-6 2", "\nOPTIONS\nLOSSFACTOR 0.5\nNEWER 1\nEND\n-6 2")
    (tmp_path / "m.nam").write_text((tmp_path / "m.nam").read_text() + "SUB 71 m.riv\nCFP 72 m.riv\n")
    found = {word: bool(remark.in_twin) for word, remark in reported(tmp_path, "m.nam").items()}
    assert found == {"LOSSFACTOR": True, "NEWER": False, "SUB": True, "CFP": False}


@pytest.mark.modflow
def test_an_unknown_word_is_refused_where_it_could_mislead_and_else_named(tmp_path, load, caplog):
    """MODFLOW passes over a block that it does not know. That stands in for one from a later version."""
    catchment.six(tmp_path / "model")
    npf = tmp_path / "model/m.npf"
    line = len(npf.read_text().splitlines()) + 1
    npf.write_text(npf.read_text() + "BEGIN NEWER\n  K 5\nEND NEWER\n")
    model = load(table(), declared=ONE, **SIX, uncertain=entry("wel q", parameter="p"))
    assert f"m.npf, line {line}: postrisk does not know NEWER" in caplog.text
    assert "NEWER in m.npf is unknown, and is left out." in model.twin().approximations
    keys = {"declared": ONE, "uncertain": entry("k", parameter="p"), **SIX}
    with pytest.raises(InputError, match=r'NEWER. It could overrule an input .* accept = \["NEWER"\]'):
        load(table(), **keys)
    caplog.clear()
    model = load(table(), **keys, accept=["newer"])
    np.testing.assert_allclose(model.forward(np.ones((1, 1))).values[0], direct(tmp_path / "model"))
    assert "NEWER" not in caplog.text
    (tmp_path / "model/m.ic").write_text((tmp_path / "model/m.ic").read_text() + "BEGIN LATER\nEND LATER\n")
    with pytest.raises(InputError, match=r"LATER. It could alter the grid, the time or the initial values"):
        load(table(), **SIX, uncertain=K, accept=["NEWER"])


@pytest.mark.modflow
@pytest.mark.parametrize(("package", "array", "other"), [("npf", "k33", "k"), ("sto", "sy", "ss")])
def test_an_array_that_changes_with_time_cannot_be_uncertain(tmp_path, load, package, array, other):
    catchment.six(tmp_path / "model")
    option = {"npf": "TVK6", "sto": "TVS6"}[package]
    add_option(tmp_path / f"model/m.{package}", f"{option} FILEIN m.tv")
    (tmp_path / "model/m.tv").write_text(f"BEGIN PERIOD 2\n1 3 3 {array} 0.1\nEND PERIOD\n")
    with pytest.raises(InputError, match=rf"m.tv \({option}\) sets {array} anew in stress period 2"):
        load(table(), declared=ONE, **SIX, uncertain=entry(array, parameter="p"))
    model = load(table(), declared=ONE, **SIX, uncertain=entry(other, parameter="p"))
    assert any(option in note for note in model.twin().approximations)


@pytest.mark.modflow
def test_a_setting_of_a_reach_is_as_uncertain_as_the_column_that_it_replaces(tmp_path, load):
    sites.needs(6, 5)

    def write(folder, bed, salt):
        flow = catchment.six(
            folder, lambda name, value, *_: value * bed ** (name == "sfr rhk"), transport=True
        )
        reaches = [(*row[:-1], 10.0 * salt, row[-1]) for row in flow.sfr.packagedata.array.tolist()]
        flow.sfr.auxiliary = [("auxiliary", "salt")]
        flow.sfr.packagedata = [(*row[:5], row[5] + 2.0, *row[6:]) for row in reaches]
        later = [(2, "bedk", 2.0 * bed), (1, "auxiliary", "salt", 900.0 * salt)]
        flow.sfr.perioddata = {0: [(0, "inflow", 200.0)], 1: later}
        flow.simulation.get_model("t").ssm.sources = [("sfr_0", "AUX", "salt")]
        flow.simulation.write_simulation(silent=True)

    write(tmp_path / "model", 1.0, 1.0)
    write(tmp_path / "direct", 0.3, 2.0)
    uncertain = [entry("sfr rhk", parameter="bed"), entry("sfr salt", parameter="salt")]
    declared = Declared(False, scalars=("bed", "salt"))
    model = load(table("concentration"), declared=declared, **SIX, uncertain=uncertain)
    wanted = direct(tmp_path / "direct", transport=True)
    assert np.abs(wanted - direct(tmp_path / "model", transport=True)).max() > 10
    np.testing.assert_allclose(model.forward(np.array([[0.3, 2.0]])).values[0], wanted, rtol=1e-6, atol=1e-6)
    assert "settings of reaches" in load.context.corrections


@pytest.mark.modflow
@pytest.mark.parametrize("species", [1, 2])
def test_the_decay_rate_is_found_after_a_second_sorption_coefficient(tmp_path, load, species):
    """With ISOTHM = -6 there is one more array, and the arrays carry no names."""

    def write(folder, decay):
        catchment.classic(folder, transport={"species": species})
        values = [1800.0, 0.05, *np.repeat([1e-5, 3e-5, 1e-3, decay, 5e-4], species)]
        arrays = [f"{0:10d}{value:10.3E}" for value in values for _ in range(3)]
        first = "".join(f"{number:10d}" for number in (-6, 1, 2, 0, 0))
        (folder / "t.rct").write_text("\n".join([first, *arrays, ""]))

    write(tmp_path / "model", 1e-3)
    write(tmp_path / "direct", 5e-3)
    keys = {"flow": "m.nam", "transport": "t.nam", "uncertain": entry("decay", parameter="p")}
    model = load(table("concentration"), declared=ONE, **keys)
    wanted = direct(tmp_path / "direct", transport=1)
    np.testing.assert_allclose(model.forward(np.array([[5.0]])).values[0], wanted, rtol=1e-4, atol=1e-4)
