"""Causes, sensitivities and data worth on a linear Gaussian case, against their exact values."""

import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest
from report.pages import Page, printed_pages, table
from scipy import stats

import postrisk_mpi
from postrisk_mpi.report import assumptions, causes, samples, sensitivity, worth, write_report
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.heads import Moments

CASE = """\
[prior]
kind = "field"
shape = [3, 4]
spacing = 10.0
mean = 1.0
std = 1.0
length = 20.0
parameters = [{ name = "rate", distribution = "lognorm", s = 0.5 }, { name = "idle" }]
[model]
kind = "python"
file = "model.py"
vectorized = true
[data]
file = "data.csv"
[hazard]
above = [4.6]
[sampler]
budget = 60000
"""
MODEL = """\
import numpy as np
def forward(field, scalars):
    return np.column_stack([field[:, 0, 0], field[:, 2, 3] + np.log(scalars[:, 0])])
def quantity(field, scalars):
    return field[:, 1, 1] + 2.0 * np.log(scalars[:, 0])
"""
# The unknowns are the 12 cells, the logarithm of the rate, and the idle parameter.
VALUES, ERROR, THRESHOLD, REPEATS = np.array([0.5, 1.5]), 0.5, 4.6, 6
MEAN, COVARIANCE = np.array([1.0] * 12 + [0.0, 0.0]), np.diag([1.0] * 12 + [0.25, 1.0])
_CELLS = 10.0 * np.indices((3, 4)).reshape(2, -1).T
COVARIANCE[:12, :12] = np.exp(-np.linalg.norm(_CELLS[:, None] - _CELLS, axis=2) / 20.0)
UNIT = np.eye(14)
DATA, QUANTITY = np.array([UNIT[0], UNIT[11] + UNIT[12]]), UNIT[5] + 2.0 * UNIT[12]
INPUTS = {"average parameter": UNIT[:12].mean(axis=0), "rate": UNIT[12], "idle": UNIT[13]}


def posterior(mean=MEAN, covariance=COVARIANCE, error=ERROR):
    gain = covariance @ DATA.T @ np.linalg.inv(DATA @ covariance @ DATA.T + error**2 * np.eye(2))
    return mean + gain @ (VALUES - DATA @ mean), covariance - gain @ DATA @ covariance


def probability(*changed, **named):
    mean, covariance = posterior(*changed, **named)
    return stats.norm.sf(THRESHOLD, QUANTITY @ mean, math.sqrt(QUANTITY @ covariance @ QUANTITY))


def exact_gain(correlation, chance):
    """The mutual information of a hazard and a measurement, which has this correlation with its quantity."""
    scores = np.linspace(-10, 10, 4001)
    given = stats.norm.sf((stats.norm.isf(chance) - correlation * scores) / math.sqrt(1 - correlation**2))
    left = stats.bernoulli(given).entropy() @ stats.norm.pdf(scores) * (scores[1] - scores[0])
    return max(1.0 - left / stats.bernoulli(chance).entropy(), 0.0)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("linear")
    (folder / "case.toml").write_text(CASE)
    (folder / "model.py").write_text(MODEL)
    (folder / "data.csv").write_text(f"name,value,std\nwest,{VALUES[0]},{ERROR}\neast,{VALUES[1]},{ERROR}\n")
    postrisk_mpi.run(folder / "case.toml", folder / "run", repeats=REPEATS)
    return folder / "run"


@pytest.fixture(scope="module")
def study(run):
    return Study.read(run, None)


def test_the_sensitivities_are_the_exact_ones(study):
    exact = {"errors of the data": [None, None, *(probability(error=ERROR * c) for c in sensitivity.SCALES)]}
    for name, weights in INPUTS.items():
        along = COVARIANCE @ weights / math.sqrt(weights @ COVARIANCE @ weights)
        exact[name] = [probability(MEAN + shift * along) for shift in sensitivity.SHIFTS]
        exact[name] += [
            probability(MEAN, COVARIANCE + (c**2 - 1) * np.outer(along, along)) for c in sensitivity.SCALES
        ]
    found = {name: factors for name, _, factors in sensitivity.factors(study)}
    assert set(found) == set(exact) and exact["rate"][1] > 2 * probability()
    for name, factors in found.items():
        for factor, changed in zip(factors, exact[name], strict=True):
            if changed is not None:
                assert factor.reliable and factor.error < 0.06, name
                assert abs(math.log(factor.value * probability() / changed)) < 4 * factor.error, name


def test_errors_with_heavy_tails_get_no_gaussian_factor_however_they_were_given(tmp_path):
    postrisk_mpi.estimate(
        tmp_path,
        prior=[stats.norm(), stats.norm()],
        forward=lambda x: x,
        data=postrisk_mpi.Data([0.1, 0.2], 1.0, correlation=[[1.0, 0.5], [0.5, 1.0]], dof=4),
        quantity=lambda x: x[:, 0],
        above=1.0,
        vectorized=True,
        settings={"sampler": {"particles": 100, "move": "pcn"}},
    )
    study = Study.read(tmp_path, None)
    assert "have heavy tails (Student's t), and are correlated" in str(assumptions.section(study).parts)
    assert [name for name, _, _ in sensitivity.factors(study)] == ["x1", "x2"]

    def tried(model_keys):
        site = replace(study.setting.site, notes=())
        setting = replace(study.setting, case_keys=json.dumps({"model": model_keys}), site=site)
        return [name for name, _, _ in sensitivity.factors(Study(replace(study.run, setting=setting), None))]

    assert tried({"kind": "pest"}) == ["x1", "x2", "errors of the data"]
    assert tried({"kind": "pest", "dof": 4}) == ["x1", "x2"]


def test_too_few_particles_give_no_factor(study):
    few = replace(study)
    vars(few)["samples"] = [
        samples.ShownParticles(one.parameters[:8], one.log_likelihood[:8]) for one in study.samples
    ]
    assert not any(
        factor.reliable for _, _, factors in sensitivity.factors(few) for factor in factors if factor
    )
    assert "too few cases would count" in sensitivity.section(few).parts[-1]


@pytest.mark.parametrize("chance", [0.3, 1e-2, 1e-6])
@pytest.mark.parametrize("correlation", [0.2, 0.6, 0.9])
def test_the_gain_of_exact_moments_is_within_a_tenth_of_the_mutual_information(chance, correlation):
    """The rest is the error of taking the measured value as normal where the hazard happens."""
    tail = stats.truncnorm(stats.norm.isf(chance), np.inf)
    spread = math.sqrt(1 - correlation**2 * (1 - tail.var()))
    usual, hazardous = (
        Moments(np.array([m]), np.array([s]), math.inf)
        for m, s in ((0, 1), (correlation * tail.mean(), spread))
    )
    assert worth.worth_of(usual, hazardous, 0.0, chance).gain[0] == pytest.approx(
        exact_gain(correlation, chance), rel=0.1
    )


@pytest.mark.parametrize("correlation", [0.3, 0.7])
def test_a_skewed_measurement_has_about_the_gain_of_its_logarithm(correlation):
    tail = stats.truncnorm(stats.norm.isf(1e-6), np.inf)
    laws = (
        stats.lognorm(0.5),
        stats.lognorm(
            0.5 * math.sqrt(1 - correlation**2 * (1 - tail.var())),
            scale=math.exp(0.5 * correlation * tail.mean()),
        ),
    )
    usual, hazardous = (Moments(np.array([law.mean()]), np.array([law.std()]), math.inf) for law in laws)
    assert worth.worth_of(usual, hazardous, 0.0, 1e-6).gain[0] == pytest.approx(
        exact_gain(correlation, 1e-6), rel=0.25
    )


def test_the_worth_of_each_input_is_the_exact_one(study):
    covariance, gains = posterior()[1], worth.of_inputs(study).gain
    entropy_per_chance = stats.bernoulli(probability()).entropy() / probability()
    noise = math.sqrt(sum(1 / sample.effective for sample in study.samples))
    for cell in range(14):
        variance = covariance[cell, cell] + worth.ERROR_SHARE**2 * COVARIANCE[cell, cell]
        correlation = covariance[cell] @ QUANTITY / math.sqrt(variance * (QUANTITY @ covariance @ QUANTITY))
        exact = exact_gain(correlation, probability())
        error = noise * (math.sqrt(2 * exact * entropy_per_chance) + noise) / entropy_per_chance
        assert abs(gains[cell] - exact) < 4 * error + 0.02 * exact, cell  # with the normal approximation's


def test_the_report_ranks_the_true_causes_and_leaves_out_the_idle_one(run, study, panels):
    text = Page(write_report(run)).text
    (covariance, ranked), tail = (posterior()[1], table(run, "causes")), stats.norm.isf(probability())
    correlation = covariance[5] @ QUANTITY / math.sqrt(covariance[5, 5] * (QUANTITY @ covariance @ QUANTITY))
    first = next(row for row in ranked if row["place"])
    assert first["place"].startswith("row 2, column 2 (x 15, y 15)") and "idle" not in [
        row["input"] for row in ranked
    ]
    assert (
        abs(float(first["change"]) - correlation * stats.truncnorm(tail, np.inf).mean())
        < 2 * causes.shifts(study)[1][5]
    )
    assert {row["place"] for row in table(run, "worth")[:2]} == {
        first["place"],
        "",
    } and "worth-field" in panels
    assert "The spread within a field and its correlation length often matter most" in text


def test_the_first_page_gives_the_main_cause_assumption_and_measurement(run, tmp_path):
    first = printed_pages(write_report(run), tmp_path)[0]
    _, why, judgement, measurement = re.split(f"{causes.TITLE}|{sensitivity.TITLE}|{worth.TITLE}", first)
    assert "row 2, column 2" in why and '"rate" is typically' in why and "idle" not in why
    assert "rate (1.13 ± 0.6), idle (0 ± 1)" in first
    best = table(run, "worth")[0]
    assert (best["place"] or best["measurement"]) in measurement
    assert f"remove {100 * float(best['gain']):.0f} % of the doubt" in measurement
    largest = max(float(row["factor"]) for row in table(run, "sensitivity") if row["reliable"] == "1")
    assert '"rate"' in judgement and f"the probability would be {largest:.2g} times as high" in judgement
    assert "a spread 25 % larger could make the hazard" in judgement


def test_the_rough_guide_to_a_wider_field_is_exact_without_data_and_too_high_with_them():
    def change(error):
        before = probability(error=error)
        exact = probability(covariance=1.25**2 * COVARIANCE, error=error) / before
        return sensitivity.unconstrained_factor(before, 1.25) / exact

    assert change(error=1e6) == pytest.approx(1.0) and change(ERROR) > 1.0


def test_copies_do_not_count_as_independent_particles():
    draws = np.random.default_rng(1).normal(size=(60, 400))
    assert samples.effective_number(np.repeat(draws, 10, axis=0)) == pytest.approx(
        60, rel=4 * math.sqrt(2 / 11 / 400)
    )
