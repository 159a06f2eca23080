"""The example in inputs/site, through both stages."""

import json
import shutil

import pytest
import support
from models.modflow import sites

pytestmark = [pytest.mark.modflow, pytest.mark.mpi]

SMALL = ("posterior.steps=1", "risk.steps=2", "hazard.below=[2500.0]")


def test_ranks_agree_and_a_changed_model_file_stops_a_resumption(tmp_path):
    site = shutil.copytree(support.ROOT / "inputs/site", tmp_path / "site")
    sites.change(site / "case.toml", "budget = 2000", "particles = 12")
    before = sites.contents(site)

    def run(out, ranks):
        settings = [word for setting in SMALL for word in ("--set", setting)]
        return support.postrisk("run", site / "case.toml", "--out", tmp_path / out, *settings, ranks=ranks)

    summaries = []
    for out, ranks in (("one", None), ("two", 2)):
        done = run(out, ranks)
        assert done.returncode == 0, done.stderr
        summary = json.loads((tmp_path / out / "summary.json").read_text())
        summaries.append([summary[key] for key in ("hazards", "log_evidence", "evaluations")])
    assert summaries[0] == summaries[1]
    assert 0 < summaries[0][0][0]["probability"] < 1
    assert sites.contents(site) == before

    sites.change(site / "model/flow.wel", "-600", "-700")
    done = run("one", None)
    assert done.returncode == 2 and "flow.wel" in done.stderr
