"""The independent answers of benchmarks/generated_sites.py are about the cases that it writes."""

from itertools import count

import numpy as np
import pytest
from support import ROOT

from postrisk_mpi.case.load import load_case
from postrisk_mpi.models.executables import find_executable
from postrisk_mpi.smc.guided.plan import why_unused

pytestmark = pytest.mark.modflow


@pytest.mark.parametrize(
    "kind", ["seasons", "drying (stops)", "drying (throttled)", "drying (limited)", "leak", "cells"]
)
def test_the_independent_solver_agrees_with_mf6_and_with_the_case(kind, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    from site_answers import answer, heads, scores
    from site_models import case_files, generate, modflow_heads, write

    sites = (generate(101, number) for number in count(1))
    site = next(site for site in sites if kind in site.kinds and site.observed and site.sign > 0)
    rng = np.random.default_rng(1)
    truth = answer(site, rng, count=300)
    draws = [rng.standard_normal((2, site.size)), truth.hazardous[:3]]
    if kind.startswith("drying"):
        wide = 3.0 * rng.standard_normal((200, site.size))
        draws.append(wide[site.falls_short(heads(site, wide))][:2])
        assert len(draws[-1]) == 2
    draws = np.vstack(draws)
    expected = heads(site, draws)

    real = np.array([modflow_heads(site, normals, find_executable(["mf6"])) for normals in draws])
    assert real == pytest.approx(expected, abs=2e-3)

    write(case_files(site, truth.threshold), tmp_path)
    case = load_case(tmp_path / "case.toml")
    parameters = site.parameters(draws)
    predictions = case.model.forward(parameters).values
    quantities = case.model.quantity(parameters).values
    case.close()
    assert predictions == pytest.approx(expected[:, 0, site.observed], abs=2e-3)
    assert quantities == pytest.approx(site.sign * scores(site, expected), abs=2e-3)
    assert why_unused(case.problem, case.settings) is None

    # The two priors may order the field's normals differently, so the field is compared by its covariance.
    states = 4.0 * np.vstack([np.eye(site.size), -np.eye(site.size)])
    ours, theirs = site.parameters(states), case.prior.parameters(states)
    assert theirs[:, site.cells :] == pytest.approx(ours[:, site.cells :])
    covariances = [np.cov(rows[:, : site.cells].T) for rows in (ours, theirs)]
    assert covariances[1] == pytest.approx(covariances[0], abs=1e-6)
