"""Guided runs that release 0.1.0 stored, stopped or finished, open whole and go on to the right answer.

formats/make_guided.py wrote the samples with commit 3536488. They are never made again.
"""

import json
import math
import shutil

import pytest
import toy
import ways
from scipy import stats

from postrisk_mpi.case.load import load_case
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.state import Context
from postrisk_mpi.store import v1
from postrisk_mpi.store.checkpoint_reading import read_checkpoint
from postrisk_mpi.store.reading import read_results

SAMPLES = ways.FOLDER / "guided-version-1"
STOPPED = sorted(path.name for path in SAMPLES.iterdir() if path.suffix != ".done")
FITTED_SUM = stats.norm(1.0, math.sqrt(2.0))  # the datum is the difference, which says nothing of the sum


def stored(sample):
    return read_checkpoint(SAMPLES / sample / "checkpoints/repeat-0001-latest.h5", Team.alone())


def go_on(sample, folder, *flags):
    out = shutil.copytree(SAMPLES / sample, folder / "run")
    assert toy.command(*ways.arguments(sample.partition(".")[0]), "--out", out, *flags) == 0
    return toy.summary(out)


def assert_near(hazard, probability):
    assert abs(math.log(hazard["probability"] / probability)) < 4 * hazard["cov"] < 0.8


@pytest.mark.parametrize("sample", STOPPED)
def test_nothing_is_lost_or_renamed_between_reading_and_writing(sample):
    name, _, step = sample.partition(".")
    file, *changes = ways.CASES[name]
    case = load_case(ways.FOLDER / f"{file}.toml", changes)
    old = stored(sample)
    new = v1.pack(v1.unpack(stored(sample), Context(case.problem, case.settings, Team.alone(), 1)))
    case.close()
    findings = old.header["guided"]
    assert findings["step"] == step.replace("-", " ") and findings["work"]["counts"]
    assert json.dumps(ways.within(new.header["guided"], findings)) == json.dumps(findings)
    ways.assert_same_arrays(old, new)


@pytest.mark.parametrize("sample", STOPPED)
def test_a_stopped_run_goes_on_to_the_answer_of_the_finished_one(sample, tmp_path, capsys):
    summary = go_on(sample, tmp_path)
    assert "resumes from repeat-0001-latest.h5" in capsys.readouterr().out
    finished = toy.summary(SAMPLES / f"{sample.partition('.')[0]}.done")
    for hazard, expected in zip(summary["hazards"], finished["hazards"], strict=True):
        assert_near(hazard, expected["probability"])
    earlier = stored(sample).header["guided"]["history"]["history"]
    outcome = json.loads((tmp_path / "run/checkpoints/repeat-0001.json").read_text())["content"]["outcome"]
    assert json.dumps(ways.within(outcome["history"][: len(earlier)], earlier)) == json.dumps(earlier)


@pytest.mark.parametrize("sample", ["guided.done", "guided-fitted.done"])
def test_a_finished_run_opens_and_is_left_as_it_is(sample, tmp_path):
    summary = toy.summary(SAMPLES / sample)
    results = read_results(SAMPLES / sample)
    assert results.findings.summary.hazards[-1].probability == summary["hazards"][-1]["probability"] > 0
    assert len(results.hazard.quantity) and results.findings.summary.evaluations.twin
    assert go_on(sample, tmp_path) == summary


def test_a_finished_run_answers_for_another_threshold_from_its_posterior(tmp_path, capsys):
    summary = go_on("guided-fitted.done", tmp_path, "--set=hazard.above=5.0")
    assert "resumes from repeat-0001-posterior.h5" in capsys.readouterr().out
    assert_near(summary["hazards"][0], FITTED_SUM.sf(5.0))
