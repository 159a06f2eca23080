"""What a user is told about several ways to the hazard, and about what the search can rule out."""

import json

import numpy as np
import pytest
import toy
from scipy import stats

import postrisk_mpi
from postrisk_mpi.job import wording
from postrisk_mpi.store.reading import read_results

PRIOR = {"recharge": stats.norm(), "window": stats.norm(), "other": stats.norm()}
SETTINGS = {"sampler": {"budget": 20_000, "move": "pcn"}}


def two_ways(x):
    return np.maximum(x[:, 0], 4.2 + 30.0 * (-x[:, 1] - 4.0))


def estimate(folder, quantity=two_ways, settings=SETTINGS, **more):
    return postrisk_mpi.estimate(
        folder, prior=PRIOR, quantity=quantity, above=4.2, vectorized=True, settings=settings, **more
    )


def test_each_way_has_its_share_and_its_own_realisations_everywhere(tmp_path):
    summary = estimate(tmp_path, repeats=2)
    assert summary == postrisk_mpi.read_summary(tmp_path)
    window, recharge = summary.ways
    assert (window.realisations, recharge.realisations) == ((1, 2, 3), (4, 5, 6))
    assert window.probability == pytest.approx(stats.norm.sf(4.0), rel=0.2)
    assert window.probability + recharge.probability == pytest.approx(summary.hazards[0].probability)
    shown = read_results(tmp_path).realisations.parameters
    assert np.all(shown[:3, 1] <= -4.0) and np.all(shown[3:, 0] >= 4.2)
    assert summary.hazards[0].rules_out < 1e-8 and summary.hazards[0].caveat is None and not summary.warnings
    lines = "\n".join(wording.answer(summary))
    assert "way 2 of 2" in lines and "realisations 4 to 6" in lines

    assert toy.command("report", tmp_path) == 0
    page = (tmp_path / "report.html").read_text()
    assert "2 distinct ways" in page and "low window" in page and "high recharge" in page
    assert len((tmp_path / "report/ways.csv").read_text().splitlines()) == 3


def test_a_run_without_a_search_says_beside_the_interval_what_it_may_have_missed(tmp_path):
    summary = estimate(
        tmp_path, settings={"sampler": {"particles": 200, "move": "pcn"}, "risk": {"steps": 10}}
    )
    (hazard,) = summary.hazards
    assert hazard.rules_out == pytest.approx(3 / 200, rel=0.02) and summary.evaluations.search == 0
    assert "risk.search = true" in hazard.caveat and f"  {hazard.caveat}" in wording.answer(summary)
    assert not summary.warnings


def test_an_exception_far_out_in_the_prior_does_not_end_the_job(tmp_path):
    def fussy(x):
        if np.abs(x).max() > 7.0:
            raise ValueError("math domain error")
        return x[:, 0]

    summary = estimate(tmp_path, fussy)
    assert summary.hazards[0].probability == pytest.approx(stats.norm.sf(4.2), rel=0.2)
    assert (summary.evaluations.failed, summary.warnings) == (0, ())


def test_failed_runs_beside_the_hazard_give_both_probabilities(tmp_path):
    summary = estimate(tmp_path, lambda x: np.where(x[:, 0] > 4.3, np.nan, x[:, 0]))
    (hazard,) = json.loads((tmp_path / "summary.json").read_text())["hazards"]
    assert hazard["probability"] == pytest.approx(stats.norm.sf(4.2) - stats.norm.sf(4.3), rel=0.3)
    assert hazard["with_failures"] == pytest.approx(stats.norm.sf(4.2), rel=0.3)
    assert any("counted as hazardous, it is about" in line for line in wording.answer(summary))
