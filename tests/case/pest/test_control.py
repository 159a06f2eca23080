"""Control files are read as pyEMU reads them, and a malformed one gets its line and a remedy."""

import re

import numpy as np
import pytest
from pest_projects import linear_project, pyemu

from postrisk_mpi.errors import InputError
from postrisk_mpi.formats.pest.parameters import read_parameters
from postrisk_mpi.formats.pest.sections import read_control


def edit(path, old, new):
    """Replace the first match of a pattern, and return its line."""
    text = path.read_text()
    found = re.search(old, text, re.MULTILINE)
    path.write_text(text[: found.start()] + found.expand(new) + text[found.end() :])
    return text[: found.start()].count("\n") + 1


def outputs(case, rows):
    return np.column_stack([case.model.forward(rows).values, case.model.quantity(rows).values])


def assert_is_the_linear_model(case, project):
    rows = case.prior.parameters(np.random.default_rng(0).normal(size=(2, case.prior.size)))
    np.testing.assert_allclose(outputs(case, rows), project.outputs(case.prior, rows), atol=5e-6)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_project_is_read_and_its_inputs_are_written_as_by_pyemu(tmp_path, load, version, seed):
    project = linear_project(tmp_path / "site", 4 * seed, seed, seed, version)
    case, theirs = load(project.case()), pyemu.Pst(str(project.control))
    assert list(case.prior.names) == theirs.adj_par_names
    assert list(case.observations.names) == theirs.nnz_obs_names
    data = theirs.observation_data.loc[theirs.nnz_obs_names]
    np.testing.assert_allclose(
        [case.noise.values, case.noise.stds], [data.obsval, 1 / data.weight], rtol=1e-12
    )
    assert_is_the_linear_model(case, project)

    row, table = case.prior.parameters(np.full((1, case.prior.size), 0.7))[0], theirs.parameter_data
    case.model.export(row, tmp_path / "ours")
    tied, before = table.partrans == "tied", table.parval1.copy()
    table.loc[theirs.adj_par_names, "parval1"] = row
    table.loc[tied, "parval1"] *= (table.parval1 / before)[table.partied[tied]].to_numpy()
    theirs.write_input_files(str(project.folder))
    own, other = (
        np.loadtxt(folder / "values.dat", usecols=0) for folder in (tmp_path / "ours", project.folder)
    )
    assert own.tolist() == other.tolist()


def test_double_precision_keeps_all_digits(project, load, tmp_path):
    edit(project.control, "single", "DOUBLE")
    case = load(project.case())
    row = case.prior.parameters(np.full((1, 8), 0.3))[0]
    case.model.export(row, tmp_path / "out")
    assert (
        np.loadtxt(tmp_path / "out/values.dat", usecols=0).tolist()
        == case.model.parameters.for_model(row).tolist()
    )


def test_a_project_from_windows_in_capitals_with_comments_runs(project, load):
    (project.folder / "values.dat").write_text("from an earlier run")
    (project.folder / "Pest Files").mkdir()
    (project.folder / "values.tpl").rename(project.folder / "Pest Files/Values.tpl")
    edit(project.control, "values.tpl", r'"pest files\\values.tpl"')
    edit(project.control, "out.ins", r"C:\\work\\site\\out.ins")
    edit(project.control, "^awk.*", r".\\run.bat > nul")
    edit(project.control, r"^\* observation data", "# a comment\n\n*  Observation  Data")
    edit(project.control, r"^(h000 .*)", r"\1  # the first well")
    text = project.control.read_text().upper().replace("E+00", "D+00").replace("\n", "\r\n")
    project.control.write_bytes(text.encode("utf-8-sig"))
    batch = "@echo off\r\nREM the model\r\ndel /q out.dat\r\ncopy MATRIX.DAT m.dat >NUL\r\n"
    (project.folder / "Run.bat").write_text(f"{batch}C:\\tools\\AWK.EXE -f Model.awk values.dat m.dat\r\n")
    (project.folder / "awk.exe").write_bytes(b"MZ\x90")
    assert_is_the_linear_model(load(project.case()), project)


def test_external_tables_may_be_several_and_have_plain_names_and_other_separators(project, load):
    project.write(version=2)
    header, *rows = (project.folder / "site.par_data.csv").read_text().splitlines()
    plain = header.replace("parnme", "NAME").replace("parval1", "Value").replace("pargp", "group")
    (project.folder / "a.txt").write_text("\n".join([plain, *rows[:5]]).replace(",", ";"))
    (project.folder / "b.txt").write_text("\n".join([header, *rows[5:]]).replace(",", "^"))
    edit(project.control, "site.par_data.csv", "a.txt sep ;\nb.txt sep ^ missing_value none")
    assert_is_the_linear_model(load(project.case()), project)


@pytest.mark.parametrize("dercom", [1, 2])
def test_all_commands_run_in_turn_unless_the_others_serve_derivatives(project, load, dercom):
    model = "awk -f model.awk values.dat m.dat"
    project.pst.model_command = ["cat < matrix.dat > m.dat", model]
    if dercom == 2:
        project.pst.model_command = [f"cp matrix.dat m.dat && {model}", "rm out.dat"]
    project.pst.parameter_data["dercom"] = dercom
    project.write()
    assert_is_the_linear_model(load(project.case()), project)


def test_a_failing_command_fails_the_run_although_a_later_one_works(project, load):
    project.pst.model_command = ["false && true", *project.pst.model_command]
    project.write()
    case = load(project.case())
    assert case.model.forward(case.prior.parameters(np.zeros((1, 8)))).causes == ("exit status 1",)


def test_a_model_beside_the_control_files_folder_is_copied_with_it(tmp_path, load):
    project = linear_project(tmp_path / "site/pest", 8, 3)
    (model := tmp_path / "site/model").mkdir()
    for name in ("model.awk", "matrix.dat"):
        (project.folder / name).rename(model / name)
    edit(project.control, "^awk", r"cd ..\\model && awk")
    for name in ("values.tpl", "out.ins"):
        edit(project.control, f"{name} +", rf"{name} ..\\model\\")
    assert_is_the_linear_model(load(project.case()), project)
    assert not (model / "out.dat").exists()


def test_tie_by_group_leaves_one_of_each_group_and_the_parents_of_others(project):
    project.pst.pestpp_options["tie_by_group"] = True
    project.write()
    found, table = read_parameters(read_control(project.control)), project.pst.parameter_data
    parents = set(table.partied.dropna())
    rest = table.loc[[name for name in project.pst.adj_par_names if name not in parents]]
    assert set(found.adjustable_names) == parents | set(rest.groupby("pargp").parnme.first())
    doubled = found.complete(2 * found.values[found.adjustable]) / found.values
    np.testing.assert_allclose(doubled, np.where(table.partrans == "fixed", 1, 2))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("^pcf", "ptf ~", "begins with pcf"),
        (r"^( *)13( +7 )", r"\g<1>14\2", "NPAR is 14, but the file lists 13"),
        (r"^( *13 +)7 ", r"\g<1>9 ", "NOBS is 9, but the file lists 7"),
        (r"^( *)13( +7 )", r"\1many\2", "NPAR must be a whole number"),
        (r"^( *1 +)1( +single)", r"\g<1>2\2", "NTPLFLE plus NINSFLE is 3"),
        (r"^(p\d+ +)log", r"\1ln", "partrans must be none, log, fixed or tied"),
        (r"^(p\d+ +log +\w+ +)\S+", r"\g<1>1.0x", "parval1 '1.0x' is not a number"),
        (r"^(p\d+ +log +\w+ +)\S+", r"\g<1>1e9", "parval1 lies outside its bounds"),
        (r"^(p\d+ +log +\w+ +\S+ +)\S+", r"\g<1>0.0", "needs bounds above zero"),
        (r"^(p\d+ +none +\w+ +\S+ +)\S+", r"\g<1>9.0", "parlbnd must be below parubnd"),
        (r"^(p\d+ +log +\w+ +\S+).*", r"\1", "4 items of 9. Give PARNME PARTRANS"),
        ("^p0001", "P0000", "p0000 is listed twice"),
        (r"^(p\d+ +)p\d+ *$", r"\1nothing", "tied to nothing, which is no parameter"),
        (r"^(p\d+)( +)p\d+ *$", r"\1\2\1", "which is itself tied"),
        (r"^(p\d+ +)fixed", r"\1tied", "it is tied, but to nothing"),
        (r"^(h001 +\S+ +)", r"\1-", "its weight is negative"),
        ("^h001", "h999", "no instruction file reads h999"),
        ("values.tpl", "other.tpl", "there is no file .*other.tpl"),
        ("(values.tpl +)", r"\1/elsewhere/", "each rank needs its own"),
        ("^awk", "nosuchmodel.exe", "cannot find the program 'nosuchmodel'.*model.command"),
        (r"^\* observation data", "* parameter data", "also stands on line"),
        (r"^\+\+parcov\(.*", "++parcov(prior.jcb", r"\+\+name\(value\)"),
        (r"^\+\+parcov\(.*", "++parcov(lost.jcb)", "there is no file .*lost.jcb"),
        (r"^\+\+forecasts\(.*", "++forecasts(levle)", "no observation. Did you mean 'level'"),
    ],
)
def test_a_malformed_control_file_gets_its_line_and_a_remedy(project, load, old, new, message):
    line = edit(project.control, old, new)
    with pytest.raises(InputError, match=rf"site\.pst, line {line}: .*{message}"):
        load(project.case())


def test_a_fault_in_an_external_table_gets_the_line_of_that_file(project, load):
    project.write(version=2)
    line = edit(project.folder / "site.obs_data.csv", r"^(h002,)[^,]*", r"\1dry")
    with pytest.raises(InputError, match=rf"site\.obs_data\.csv, line {line}: obsval 'dry' is not a number"):
        load(project.case())


def test_a_control_file_that_is_cut_anywhere_is_bad_input(project, load):
    lines = project.control.read_text().splitlines()
    case = project.case(model='quantity = "level"')
    for count in range(next(at for at, line in enumerate(lines) if "out.ins" in line) + 1):
        project.control.write_text("\n".join(lines[:count]))
        with pytest.raises(InputError, match=r"site\.pst, line \d+: "):
            load(case)


def test_a_batch_file_that_needs_windows_is_refused_and_a_key_replaces_it(project, load):
    (project.folder / "run.bat").write_text("@echo off\nfor %%f in (*.dat) do del %%f\n")
    edit(project.control, "^awk.*", "run")
    with pytest.raises(InputError, match=r"run\.bat, line 2: this line needs Windows.*model\.command"):
        load(project.case())
    command = 'command = ["awk", "-f", "model.awk", "values.dat", "matrix.dat"]'
    assert_is_the_linear_model(load(project.case(model=command)), project)


@pytest.mark.parametrize(
    ("model", "more", "message"),
    [
        ("", '[prior]\nkind = "independent"', "the control file gives the prior"),
        ("", '[data]\nfile = "a.csv"', "the control file gives the data"),
        ('quantity = "H01"', "", "line 4: model.quantity: .*Did you mean 'h0.1'"),
        ("std = { head = 0.1 }", "", "line 4: model.std: .*Did you mean 'heads'"),
        ("std = { heads = 0 }", "", "above zero"),
        ('jacobian = "site/prior.jcb"', "", "is no Jacobian of this project"),
    ],
)
def test_a_wrong_key_is_named(project, load, model, more, message):
    with pytest.raises(InputError, match=message):
        load(project.case(model=model, more=more))


def test_templates_and_parameters_must_match(project, load, caplog):
    template = project.folder / "values.tpl"
    name = min(set(project.pst.adj_par_names) - set(project.pst.parameter_data.partied))
    line = edit(template, name, f"{name}x")
    with pytest.raises(
        InputError, match=rf"values\.tpl, line {line}: .* no parameter .*Did you mean '{name}'"
    ):
        load(project.case())
    edit(template, f"~ {name}x +~", "1.0")
    load(project.case())
    assert f"No template has 1 adjustable parameter, such as {name}," in caplog.text


def test_several_forecasts_need_their_own_thresholds(project, load):
    project.pst.pestpp_options["forecasts"] = ["level", "h002"]
    project.write(version=2)
    with pytest.raises(InputError, match=r"several forecasts: level, h002.*\[forecasts.level\]"):
        load(path := project.case())
    path.write_text(path.read_text().replace("[hazard]", "[forecasts.h002]"))
    case = load(path)
    found = case.model.quantity(case.prior.parameters(np.zeros((1, 8)))).values
    assert (
        found == pytest.approx(project.centre[2], abs=1e-6) and case.model.description.quantity.name == "h002"
    )


def test_a_project_from_pstfrom_runs_its_script_as_pyemu_does(tmp_path, load, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plain").mkdir()
    np.savetxt("plain/k.dat", np.arange(1.0, 7.0).reshape(2, 3))
    (tmp_path / "plain/heads.csv").write_text("time,sum,first\n1.0,21.0,1.0\n")
    script = (
        "k = np.loadtxt('k.dat'); open('heads.csv', 'w').write(f'time,sum,first\\n1.0,{k.sum()},{k[0, 0]}')"
    )
    builder = pyemu.utils.PstFrom("plain", "site", echo=False)
    builder.add_parameters("k.dat", "grid", pargp="k", lower_bound=0.1, upper_bound=10.0)
    builder.add_observations("heads.csv", index_cols="time", use_cols=["sum", "first"])
    builder.post_py_cmds.append(script)
    pst = builder.build_pst("site/site.pst", version=2)
    first, total = sorted(pst.obs_names)
    (tmp_path / "case.toml").write_text(
        f'[model]\nkind = "pest"\ncontrol = "site/site.pst"\nquantity = "{total}"\nmeasured = "{total}"'
    )
    case, row = load(tmp_path / "case.toml"), np.array([[2.0, 1, 1, 1, 1, 0.5]])
    assert dict(zip(case.observations.names, case.model.forward(row).values[0], strict=True)) == {
        first: 2,
        total: 19,
    }
