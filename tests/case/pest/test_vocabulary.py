"""No word of a control file is passed over in silence."""

import re
from pathlib import Path

import numpy as np
import pytest
from pest_projects import pyemu

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest import vocabulary


def pestpp_options():
    """PEST++ also takes da_ for ies_."""
    names = re.sub("#.*", "", Path(__file__).with_name("pestpp_options.txt").read_text()).split()
    return [*names, *(f"da_{name[4:]}" for name in names if name.startswith("ies_"))]


def pyemu_words():
    """The variables and switches of its control data, the options that it uses and the sections it writes."""
    data = pyemu.pst.pst_controldata
    lines = [*data.CONTROL_VARIABLE_LINES, *data.REG_VARIABLE_LINES]
    lines += [*data.CONTROL_DEFAULT_LINES, *data.REG_DEFAULT_LINES, *vars(data.SvdData())]
    source = "".join(path.read_text(encoding="utf-8") for path in Path(pyemu.__file__).parent.rglob("*.py"))
    options = re.findall(r"""pestpp_options(?:\[|\.get\()["'](\w+)""", source)
    handler = Path(pyemu.pst.pst_handler.__file__).read_text(encoding="utf-8")
    sections = re.findall(r'"(\* [a-z /]+?)(?: external)?(?:\\n)?"', handler)
    assert len(options) > 10 and len(sections) > 10
    return [*re.findall(r"\b[a-z]\w+", " ".join(lines)), *options, *sections]


@pytest.mark.parametrize("source", [pestpp_options, pyemu_words])
def test_every_word_is_in_exactly_one_class(source):
    names = set(map(vocabulary.usual_name, source()))
    classes = {
        name: (name in vocabulary.UNDERSTOOD)
        + vocabulary.is_harmless(name)
        + (name in vocabulary.UNSUPPORTED)
        for name in names
    }
    assert len(names) > 80
    assert {name: count for name, count in classes.items() if count != 1} == {}


def test_all_harmless_options_together_change_nothing(small, load, caplog):
    states = np.random.default_rng(1).normal(size=(3, 2))
    before = load(small.case())
    harmless = [name for name in pestpp_options() if vocabulary.is_harmless(vocabulary.usual_name(name))]
    small.add(*(f"++{name}(3)" for name in harmless), "++absparmax(2)(5.0) as PEST_HP has it")
    small.change("0.03 10\n", "0.03 10 999 lamforgive UPTESTMIN=20 run_abandon_fac = 1.5d0 ! my own remark\n")
    small.change("2 3 1 0 2", "0000000000002 +0000000000003 1 0 2")
    after = load(small.case())
    rows = after.prior.parameters(states)
    assert rows.tolist() == before.prior.parameters(states).tolist()
    assert after.model.forward(rows).values.tolist() == before.model.forward(rows).values.tolist()
    assert after.noise.stds.tolist() == [0.5, 0.25]
    assert not caplog.messages and not after.corrections
    assert any("ies_num_reals" in note and "absparmax" in note for note in after.notes)


def use(small, name):
    """Put a word where it belongs."""
    if name.startswith("*"):
        small.add(name, "1")
    elif name == "pareto":
        small.change("restart estimation", "restart pareto")
    elif name in vocabulary.UNSUPPORTED_COLUMNS:
        rows = "sum 3.2 2.0 heads\ndifference 1.1 4.0 heads\nproduct 2.0 0.0 future\n"
        table = f"obsnme,obsval,weight,obgnme,{name}\n" + rows.replace(" ", ",").replace("\n", ",2\n")
        small.write("observations.csv", table)
        small.change(f"data\n{rows}", "data external\nobservations.csv\n")
    else:
        small.add(f"++{name.upper()}(true)")


@pytest.mark.parametrize("name", [*vocabulary.UNSUPPORTED, "ies_new_idea", "* new ideas"])
def test_a_word_that_could_change_the_answer_is_refused_with_its_place_and_a_way_on(small, load, name):
    small.change("b log factor 1.0 0.01 100.0 all 1.0 0.0 1\n", "b tied factor 1 0.01 100 all 1 0 1\nb a\n")
    use(small, name)
    with pytest.raises(InputError, match=rf"\.(pst|csv), line \d+: .*{re.escape(name)}") as caught:
        load(small.case())
    way_on = re.search(r"add (ignore = \[.*\]) to", str(caught.value))[1]
    case = load(small.case(f'quantity = "product"\n{way_on}'))
    assert f"Left out, as model.ignore says: {name}." in case.notes


@pytest.mark.parametrize(
    ("option", "keys"),
    [
        ("ies_drop_conflicts(False)", ""),
        ("enforce_tied_bounds(true)", ""),
        ("ies_phi_factor_file(shares.csv)", "std = { heads = 0.1 }"),
    ],
)
def test_a_word_that_cannot_matter_to_this_project_passes(small, load, option, keys):
    small.add(f"++{option}")
    assert load(small.case(f'quantity = "product"\n{keys}')).observations.names == ("sum", "difference")


def test_a_misspelt_option_is_refused_unless_the_file_forgives_it(small, load, caplog):
    small.add("++par_cov(prior.unc)")
    with pytest.raises(InputError, match=r"line 28: .*'par_cov'. Did you mean parcov\?"):
        load(small.case())
    small.add("++forgive_unknown_args(true)")
    load(small.case())
    assert "'par_cov'. Did you mean parcov? It is ignored." in caplog.text


def test_words_among_the_control_data_are_classed_too(small, load, caplog):
    small.change("single point", "single point newidea=3")
    load(small.case())
    assert "line 5: postrisk does not know 'newidea'" in caplog.text
    small.change("2 3 1 0 2", "2 3 1 0 2 nparsec=1")
    with pytest.raises(InputError, match="line 4: nparsec belongs to PEST_HP"):
        load(small.case())


def test_an_option_and_its_alias_must_agree(small, load):
    small.add("++ies_par_en(a.csv)", "++da_parameter_ensemble(b.csv)")
    with pytest.raises(InputError, match="line 29: ies_par_en is also set on line 28"):
        load(small.case())


@pytest.mark.parametrize(
    ("equations", "warns"),
    [
        ("p1 1.0 * a = 2.0 1.0 regul\np2 1.0 * log(b)\n& = 0.0 0.5 regul_b", False),
        ("p1 1.0 * a = 3.0 1.0 regul", True),
        ("p1 1.0 * a - 1.0 * log(b) = 0.0 1.0 regul", True),
        ("p1 1.0 * a = 3.0 0.0 tests", False),
    ],
)
def test_regularisation_that_says_more_than_the_bounds_gets_a_warning(small, load, caplog, equations, warns):
    small.add("* prior information", equations)
    load(small.case())
    assert ("The regularisation links parameters" in caplog.text) == warns


def test_prior_information_that_is_a_measurement_is_refused(small, load):
    small.add("* prior information", "p1 1.0 * a = 2.0 1.0 regul", "p2 1.0 * log(b) = 0.7 5.0 pump_tests")
    with pytest.raises(InputError, match="line 30: this prior information is in no regul group"):
        load(small.case())
    assert load(small.case('quantity = "product"\nignore = "* prior information"')).noise.size == 2
