"""Warnings keep their codes in every file, and those of earlier releases get theirs."""

import json
import pickle
import re
from dataclasses import replace
from pathlib import Path

from postrisk_mpi.report import verdict
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.records import CodedWarning, Evaluations, Outcome
from postrisk_mpi.store import v1, warning_codes
from postrisk_mpi.store.summary import Forecast, Summary

ROOT = Path(__file__).parents[2]
STORED = next((ROOT / "tests/store/formats").glob("**/guided.done/summary.json"))
ALL = [
    *(value for value in vars(warnings).values() if isinstance(value, CodedWarning)),
    *warnings.ENDINGS.values(),
    warnings.without_twin("it has no gradient"),
    warnings.runs_failed(Evaluations(runs=10, failures={"time limit": 1})),
]
REWORDED = CodedWarning("chains-stuck", "Die Ketten stehen still.")


def codes(record):
    return [warning.code for warning in record.warnings]


def test_the_verdict_goes_by_the_code_whatever_the_words():
    summary = Summary.from_json(STORED.read_text(), STORED)
    lookalike = CodedWarning("input", "The chains did not move.csv has a column that is not used.")
    for warning, headline in ((REWORDED, "Do not rely"), (lookalike, "Use this result with care")):
        forecast = Forecast("a", ".", "complete", None, (), (warning,), 0)
        text = replace(summary, warnings=(warning,), forecasts=(forecast,)).to_json()
        assert json.loads(text)["warnings"] == [warning]
        read = pickle.loads(pickle.dumps(Summary.from_json(text, STORED)))
        assert codes(read) == codes(read.forecasts[0]) == [warning.code]
        assert verdict.of(read).headline.startswith(headline)


def test_a_stored_outcome_keeps_its_codes():
    outcome = Outcome(True, (), (), None, Evaluations(), (), (REWORDED,))
    assert codes(v1.read(Outcome, json.loads(json.dumps(v1.write(outcome))))) == ["chains-stuck"]


def test_warnings_that_were_stored_without_codes_get_them():
    stored = json.loads(STORED.read_text())
    assert "warning_codes" not in stored
    stored["warnings"] = [
        "In 1 of 2 repeats: The chains mix slowly: at the later levels they ended close to where they began.",
        "No particle reached the hazard before the probability fell below risk.floor. It is impossible",
        "No particle reached the hazard: the quantity of interest has the same value for every particle",
        "12 model runs failed (3 %; time limit: 12). They were left out",
        "heads.csv has a column that is not used.",
    ]
    summary = Summary.from_json(json.dumps(stored), STORED)
    assert codes(summary) == ["chains-slow", "below-floor", "plateau", "runs-failed", "input"]
    assert verdict.of(summary).headline.startswith("Do not rely")


def test_the_manual_explains_every_code():
    section = (ROOT / "docs/results.md").read_text().split("## Warnings")[1].split("\n## ")[0]
    rows = re.findall(r"(?m)^\| (`[^|]+) \|", section)
    explained = set(re.findall("`([a-z-]+)`", " ".join(rows)))
    others = {warning_codes.ABOUT_THE_CASE, warning_codes.INPUT_LEFT_OUT, warning_codes.EXECUTABLES_CHANGED}
    assert explained == {warning.code for warning in ALL} | others
