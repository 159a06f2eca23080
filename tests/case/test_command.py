import os
import subprocess

import numpy as np
import pytest

CASE = """\
[prior]
kind = "independent"
parameters = [{ name = "A" }, { name = "b" }]
[model]
kind = "command"
folder = "model"
command = ["sh", "run.sh"]
templates = [{ template = "in.tpl", input = "in.txt" }]
instructions = [{ instruction = "out.ins", output = "out/result.txt" }]
quantity = "product"
[data]
file = "heads.csv"
[hazard]
above = [1]
"""
SCRIPT = """\
read a b < in.txt
case $a in
  2.0) exit 3;;
  3.0) exit 0;;
  4.0) sleep 100;;
esac
awk '{ print $1 + $2, $1 - $2, $1 * $2 }' in.txt > out/result.txt
"""
FIELD = 'prior={kind="field", mean=0, std=1, length=2, shape=[2, 1, 3], spacing=1, parameters=[{name="a"}]}'


@pytest.fixture
def site(site):
    site.write("case.toml", CASE)
    site.write("heads.csv", "name,value,std\nDifference,0,1\nsum,0,1\n")
    site.write("in.tpl", "ptf ~\r\n~a                       ~ ~B                       ~\r\n")
    site.write("out.ins", "pif @\nl1 !sum! !difference! !product!\n".encode("utf-16"))
    site.write("model/run.sh", SCRIPT)
    site.write("model/out/result.txt", "9 9 9\n")
    return site


def snapshot(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.rglob("*") if path.is_file()
    }


def test_runs_and_their_failures(site):
    before = snapshot(site.folder / "model")
    case = site.load("model.time_limit=2", failed_folder=site.folder / "failed")
    runs = case.model.forward(np.array([[1.0, 5], [3, 0], [2, 0], [4, 0], [-1.5, 2]]))
    np.testing.assert_array_equal(runs.values, [[-4, 6], *[[np.nan] * 2] * 3, [-3.5, 0.5]])
    assert runs.causes == ("out/result.txt was not written", "exit status 3", "time limit")
    assert case.model.quantity(np.array([[1.0, 5], [7, 2]])).values.tolist() == [5, 14]
    assert (site.folder / "failed/2/in.txt").read_text().split() == ["2.0", "0.0"]
    assert snapshot(site.folder / "model") == before
    assert {path.name for path in case.inputs} == {"heads.csv", "in.tpl", "out.ins", "run.sh"}


def test_no_run_sees_what_another_left(site):
    site.write("model/start.txt", "1\n")
    site.write("model/gone.txt", "1\n")
    script = "echo $(cat start.txt) $(ls -R | wc -l) 0 > out/result.txt; echo 2 > start.txt; rm gone.txt"
    site.write("model/run.sh", f"set -e; {script}; mkdir new; touch new/x out/y")
    values = site.load().model.forward(np.zeros((3, 2))).values
    assert values[0, 1] == 1 and (values == values[0]).all()


def test_the_simulator_runs_no_more_than_needed(site):
    site.write("model/run.sh", f"echo flow >> '{site.folder}/calls'\n{SCRIPT}")
    site.write("model/then.sh", f"#!/bin/sh\necho \"$1\" >> '{site.folder}/calls'; echo 42")
    (site.folder / "model/then.sh").chmod(0o555)
    model, sets = site.load().model, np.array([[1.0, 5]])
    assert model.forward(sets).values[0, 1] == 6 and model.quantity(sets).values == 5
    site.write("q.ins", "pif @\nl1 !late!")
    site.edit("}]\nquantity", '}, { instruction = "q.ins", output = "postrisk.out" }]\nquantity')
    model = site.load('model.quantity_command=["./then.sh", "$HOME; *"]', "model.quantity=late").model
    assert model.forward(sets).values[0, 1] == 6 and model.quantity(sets).values == 42
    assert (site.folder / "calls").read_text().splitlines() == ["flow", "flow", "$HOME; *"]


def test_a_field_reaches_the_simulator_and_can_be_exported(site):
    site.write("in.tpl", "ptf ~\n~a                       ~ ~field_2_1_1             ~\n")
    model = site.load(FIELD, 'model.field={input="k{layer}.txt", transform="exp10"}').model
    parameters = np.array([0.0, 1, 2, 3, -1, -2, 7])
    assert model.quantity(parameters[None]).values == 7000
    model.export(parameters, site.folder / "copy")
    np.testing.assert_allclose(np.loadtxt(site.folder / "copy/k2.txt"), [1000, 0.1, 0.01], rtol=1e-15)
    subprocess.run(["sh", "run.sh"], cwd=site.folder / "copy", check=True)
    assert (site.folder / "copy/out/result.txt").read_text().split()[2] == "7000"
    site.load(FIELD, "model.field.input=k.npy").model.export(parameters, site.folder / "copy")
    assert (np.load(site.folder / "copy/k.npy") == parameters[:6].reshape(2, 1, 3)).all()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("in.tpl", "ptf ~\n~a         ~\n~bb        ~", "in.tpl, line 3: the prior has no parameter 'bb'"),
        ("in.tpl", "ptf ~\n~a         ~", "line 8: model.templates: none has the parameter 'b'"),
        ("in.tpl", "ptf ~\n~a         ~ ~b~", "in.tpl, line 2: 3 characters cannot hold"),
        ("out.ins", "pif ~\nl1 !sum! !sum!", "out.ins, line 2: 'sum' is read twice"),
        (
            "out.ins",
            "pif ~\nl1 !sum! !diference!",
            "heads.csv, line 2: no instruction file reads 'difference'",
        ),
        ("out.ins", "pif ~\nl1 !sum! !difference!", "line 10: model.quantity: no instruction file reads"),
    ],
)
def test_files_that_do_not_match(site, name, content, message):
    site.write(name, content)
    assert message in site.refusal()


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("model.command=sh run.sh", "must be a list of words"),
        ('model.command=["sh", "run.sh", ">", "log"]', "without a shell"),
        ('model.command=["sh run.sh"]', "Give each word of the command as its own item"),
        ('model.command=["run.sh"]', "not executable"),
        ('model.templates=[{template="in.tpl", input="../in.txt"}]', "within model.folder"),
        ("model.folder=.", "a folder of their own"),
        ("model.field.input=k.txt", "the prior has no field"),
    ],
)
def test_bad_keys(site, setting, message):
    assert message in site.refusal(setting)


def test_a_field_that_goes_nowhere_is_refused(site):
    site.write("in.tpl", "ptf ~\n~a           ~")
    assert "the field does not reach the simulator" in site.refusal(FIELD)


def test_python_is_the_one_on_the_users_path(site, monkeypatch):
    site.write("environment/python", '#!/bin/sh\nexec sh "$@"\n')
    (site.folder / "environment/python").chmod(0o755)
    monkeypatch.setenv("PATH", f"{site.folder / 'environment'}{os.pathsep}{os.environ['PATH']}")
    case = site.load('model.command=["python", "run.sh"]')
    assert case.model.quantity(np.array([[1.0, 5]])).values.tolist() == [5]
