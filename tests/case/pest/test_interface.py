"""A project's model is written, run and read as PEST++ does it."""

import contextlib
import json
import os
import sys

import numpy as np
import pytest
import support

from postrisk_mpi.case.load import load_case
from postrisk_mpi.errors import InputError
from postrisk_mpi.job.simulate import simulate

ROW = np.array([[3.0, 0.5]])


def outputs(case, rows=ROW):
    return [*case.model.forward(rows).values[0], *case.model.quantity(rows).values]


def test_further_delimiters_are_obeyed_and_bar_an_older_run(small, load):
    small.write(
        "run.sh", """awk '{ print 1 ":" $1 + $2 ":" $1 - $2 "|" $1 * $2, 7, 8, 9 }' in.txt > out.txt"""
    )
    small.write("out.ins", "pif ~\nl1 !dum! !sum! !difference! !product!\n")
    small.add("++additional_ins_delimiters(:|)")
    case = load(small.case())
    assert outputs(case) == [3.5, 2.5, 1.5] and case.corrections == ("additional_ins_delimiters",)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_names_match_whatever_the_encoding_of_each_file(small, load, encoding):
    small.change("\na none", "\nÜber_à none")
    small.change("\nsum ", "\nvoilà ")
    (small.folder / "in.tpl").write_text("ptf ~\n~ÜBER_à              ~ ~b               ~\n", encoding)
    (small.folder / "out.ins").write_text("pif ~\nl1 !Voilà! !difference! !product!\n", encoding)
    assert outputs(load(small.case())) == [3.5, 2.5, 1.5]


def test_a_carriage_return_alone_ends_no_line(small, load):
    small.write("run.sh", r"printf '1 2 3\r4 5 6\r\n7 8 9\r\n' > out.txt")
    small.write("out.ins", "pif ~\nl2 !sum! !difference! !product!\n")
    assert outputs(load(small.case())) == [7, 8, 9]


def test_the_options_on_templates_are_obeyed(small, load, tmp_path):
    small.add("++tpl_force_decimal(true)", "++fill_tpl_zeros(true)")
    load(small.case()).model.export(np.array([-2.5e-7, 1e17]), tmp_path / "out")
    assert (tmp_path / "out/in.txt").read_text() == "-00000000000000.00000025 0000100000000000000000.0\n"


BATCH_FILES = {
    "tests": 'if exist "old file.txt" del "old file.txt"\nIF NOT EXIST Results\\. (mkdir Results)\n'
    'if exist "old file.txt" false\nif not exist results\\. if not exist Results false\n'
    "if exist run.* call sh run.sh\n",
    "errors": "sh run.sh\nif errorlevel 1 goto failed\nif %errorlevel% neq 0 exit /b 1\ngoto end\n"
    ":failed\ndel out.txt\n:End\nexit /b 0\ndel out.txt\n",
    "folders": 'copy in.txt "deep\\in.txt"\ncd Deep\nstart /wait sh ..\\Run.sh\nmove out.txt ..\\out.txt\n'
    "cd /d %~dp0\nif not exist out.txt false\n",
}


@pytest.mark.parametrize("name", BATCH_FILES)
def test_a_batch_file_runs(small, load, name):
    small.write("old file.txt", "")
    small.write("deep/notes.txt", "")
    small.write("RunModel.Bat", BATCH_FILES[name])
    small.change("sh run.sh", "runmodel.bat")
    assert outputs(load(small.case())) == [3.5, 2.5, 1.5]


@pytest.mark.parametrize("line", ["if exist a.txt goto end", "goto nowhere", "if exist a (", "copy a+b c"])
def test_a_batch_line_that_cannot_be_followed_is_refused(small, load, line):
    small.write("run.bat", f"sh run.sh\n{line}\n:end\n")
    small.change("sh run.sh", "run.bat")
    with pytest.raises(InputError, match=r"run\.bat, line 2: this line needs Windows"):
        load(small.case())


def test_each_command_line_starts_in_the_control_files_folder(small, load):
    small.write("deep/notes.txt", "")
    small.change("sh run.sh", "cd deep && true\nsh run.sh")
    assert outputs(load(small.case())) == [3.5, 2.5, 1.5]


@pytest.mark.parametrize(
    "command", ["python forward.py", "forward.py", "sh wrapper.sh", "C:\\py\\python.exe forward.py"]
)
def test_python_is_the_one_on_the_users_path(small, load, tmp_path, monkeypatch, command):
    python = small.write("../environment/python", f'#!/bin/sh\nOWN=1 exec {sys.executable} -S "$@"\n')
    python.chmod(0o755)
    monkeypatch.setenv("PATH", f"{python.parent}{os.pathsep}{os.environ['PATH']}")
    small.write("forward.py", "import os\nos.environ['OWN']\nos.system('sh run.sh')\n")
    small.write("wrapper.sh", "python forward.py\n")
    small.change("sh run.sh", command)
    case = load(small.case())
    case.model.close()  # so that the next run starts with this environment
    assert outputs(case) == [3.5, 2.5, 1.5]


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("exit 3", "exit status 3"),
        ("true", "out.txt was not written"),
        ("echo 1 > out.txt", "cannot read out.txt"),
        ("echo 1 inf 3 > out.txt", "an output is not finite"),
    ],
)
def test_a_failed_run_carries_its_last_lines(small, tmp_path, ending, cause):
    small.write("run.sh", f"echo 'the solver gave up' >&2\n{ending}\n")
    case = load_case(small.case(), failed_folder=tmp_path / "failed")
    assert case.model.forward(ROW).causes == (cause,)
    case.close()
    assert "the solver gave up" in (tmp_path / "failed/1/cause.txt").read_text()


def test_an_uncertainty_file_may_have_remarks(small, load):
    small.write(
        "prior.unc", "Priors, by hand\nSTART STANDARD_DEVIATION\na 0.5 metres\nb 0.25\nEND of it\nNo more"
    )
    small.add("++parcov(prior.unc)")
    assert load(small.case()).prior.std.tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    ("line", "message"), [("b 1,5", "a name and a value"), ("std_multiplier 2", "first")]
)
def test_an_uncertainty_file_with_two_readings_is_refused(small, load, line, message):
    small.write("prior.unc", f"START STANDARD_DEVIATION\na 0.5\n{line}\nEND")
    small.add("++parcov(prior.unc)")
    with pytest.raises(InputError, match=f"line 3: .*{message}"):
        load(small.case())


@pytest.mark.parametrize(
    "name",
    [
        "advance-then-marker",
        "batch-if-exist",
        "force-decimal",
        "forecast-has-weight",
        "ins-delimiters-wrong",
        "long-names",
        "option-absparmax",
        "padded-counts",
        "python-on-path",
        "unc-title",
    ],
)
def test_the_shared_inputs_give_their_values(monkeypatch, name):
    folder = support.shared(f"faults/inputs/pest-{name}")
    monkeypatch.setenv("PATH", f"{support.BIN}{os.pathsep}{os.environ['PATH']}")
    expected = json.loads((folder / "expected.json").read_text())
    with contextlib.closing(load_case(folder / "case.toml", needs_values=False)) as case:
        simulated = simulate(case, np.load(folder / "fields.npy"))
    for key, values in expected.items():
        np.testing.assert_allclose(getattr(simulated, key), values, rtol=1e-6)
