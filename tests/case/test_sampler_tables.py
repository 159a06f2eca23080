"""[hazard], [sampler], [posterior], [risk] and [mcmc]: what is given is obeyed or refused, never ignored."""

import itertools
import json

import pytest
import toy
import ways
from support import ROOT

from postrisk_mpi.case.load import load_case
from postrisk_mpi.errors import InputError, RunError
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.forecast import forecast

NO_DATA = """
[prior]
kind = "independent"
size = 3

[model]
kind = "python"
file = "model.py"

[hazard]
below = [-1.0, -3.0]
"""


@pytest.fixture
def no_data(tmp_path):
    (tmp_path / "model.py").write_text("def quantity(x):\n    return x[0]\n")
    (tmp_path / "case.toml").write_text(NO_DATA)
    return tmp_path / "case.toml"


def settings(path, *overrides):
    return load_case(path, overrides, Team.alone()).settings


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ("[0.5, -2.0, -7.0]", [0.5, -1.0, -2.0, -3.0]),
        ('{kind="log", first=1, count=4}', [1.0, -1.0, -2.1699, -3.0]),
        ('{kind="log", first=1, last=-2, count=3, then=[-2.5]}', [1.0, -1.0, -2.0, -2.5, -3.0]),
        ('{kind="run", folder="earlier"}', [0.3, -1.0, -1.7, -3.0]),
    ],
)
def test_fixed_levels_pass_through_every_threshold_and_end_at_the_rarest(no_data, levels, expected):
    (no_data.parent / "earlier").mkdir()
    (no_data.parent / "earlier/summary.json").write_text(json.dumps({"levels": [None, 0.3, -1.7, -1.7]}))
    assert [-score for score in settings(no_data, f"risk.levels={levels}").risk.levels] == pytest.approx(
        expected, 1e-4
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["risk.levels=[-2.0, 0.0]"], "must fall"),
        (["risk.levels=[-5.0]"], "all lie beyond"),
        (['risk.levels={kind="log", count=5}'], "need first"),
        (['risk.levels={kind="adaptive", count=5}'], "remove count"),
        (['risk.levels={kind="run", folder="nowhere"}'], "cannot read levels"),
        (["risk.levels=[0.0]", "risk.floor=1e-9"], "only stops adaptive"),
        (["hazard.above=[1.0]"], "exactly one"),
        (["posterior.steps=5"], r"no effect without \[data\]"),
        (["risk.posterior_steps=5"], r"no effect without \[data\]"),
        (["sampler.screen_steps=5"], r"no effect without \[screen\]"),
        (["sampler.scales=[1.0, 1.0, 1.0]"], "belongs to the random walk"),
        (["sampler.move=random-walk", "sampler.scales=[1.0]"], "each of the 3"),
        (["sampler.move=informed"], "adjoint"),
        (["sampler.move=secant"], "needs data"),
        (["sampler.step=1.5"], "cannot exceed 1"),
        (["sampler.acceptance=0.4", "risk.step_decay=0.9"], "no effect"),
        (["sampler.particles=100", "sampler.chains=30"], "multiple"),
        (["sampler.particles=1000", "sampler.budget=1500"], "too small"),
        (["risk.alive=true"], "needs fixed"),
        (["risk.bridge=true", "risk.steps=5"], "bridge"),
        (["mcmc.thin=5"], "independent"),
    ],
)
def test_a_setting_that_cannot_be_obeyed_is_refused_by_name(no_data, overrides, message):
    with pytest.raises(InputError, match=message):
        settings(no_data, *overrides)


def test_a_budget_also_sizes_the_baseline_and_a_population_that_may_skip_resampling():
    found = settings(
        ROOT / "inputs/flow1d/case.toml", "sampler.budget=200000", "posterior.resample_below=0.3"
    )
    assert (found.particles, found.posterior.resample_below) == (200, 0.3)
    assert found.mcmc.chains * (found.mcmc.steps + 1) == 200_000


# For each numeric key: values at its limits, and one beyond them.
LIMITS = {
    "sampler.target_cov": (["1e-6", "0.9999999999999999"], "1e-200"),
    "sampler.acceptance": (["1e-6", "0.9999999999999999"], "5e-324"),
    "sampler.step": (["5e-324"], "1e308"),
    "sampler.budget": (["100", "9223372036854775807"], "99"),
    "posterior.cess": (["1e-6"], "5e-324"),
    "posterior.steps": (["10000000"], "9223372036854775807"),
    "posterior.step_decay": (["5e-324"], "0"),
    "risk.steps": (["10000000"], "9223372036854775807"),
    "risk.posterior_steps": (["10000"], "9223372036854775807"),
    "risk.floor": (["5e-324", "0.9999999999999999"], "0"),
    "risk.levels": (["{kind='adaptive', discard=1e-6}"], "{kind='adaptive', discard=5e-324}"),
    "hazard": (["{below=-1e100}", "{above=-1e100}"], "{above=-1.7e308}"),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("key", LIMITS)
def test_a_key_works_up_to_its_limits_and_is_refused_beyond(key, tmp_path):
    """A job ends, stops at its wall time, or says that its budget is too small."""
    extremes, beyond = LIMITS[key]
    with pytest.raises(InputError, match=key):
        settings(ways.FOLDER / "posterior.toml", f"{key}={beyond}")
    may_be_guided = key in ("sampler.target_cov", "sampler.budget", "risk.floor", "hazard")
    files = ["posterior", "strip"] if may_be_guided else ["posterior"]
    for number, (file, value) in enumerate(itertools.product(files, extremes)):
        words = (ways.FOLDER / f"{file}.toml", f"--set={key}={value}")
        case = load_case(words[0], [f"{key}={value}"])
        assert forecast(case.problem, case.settings).forward > 0
        walltime = "--walltime=1h" if (file, key) == ("strip", "hazard") else "--walltime=0.2s"
        try:
            assert toy.command("run", *words, "--out", tmp_path / str(number), walltime) in (0, 75)
        except RunError as error:
            assert "sampler.budget ran out" in str(error)
