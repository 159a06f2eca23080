"""The small failing inputs of the shared material, through the command."""

import json
import re
import shutil

import numpy as np
import pytest
import support
from models.modflow import sites

pytestmark = [pytest.mark.modflow, pytest.mark.versions]

MODELS = support.SHARED / "faults/models"
NAMES = sorted(path.name for path in MODELS.iterdir()) if MODELS.exists() else ["any"]
INPUTS = "ats-ends-early crs-modpath grb6-flow readarraygrid-uncertain sfr-bedk-uncertain strt-twice"
EXACT = "evt-surf-rate exchange-averaging flow-reduction-length readarraygrid sfr-bedk"
NAMED = {
    "highest-cell-saturation": "HIGHEST_CELL_SATURATION",
    "lpf-cv-correction": "NOCVCORRECTION",
    "sfr-storage": "STORAGE",
    "tvs": "TVS6",
}


@pytest.mark.parametrize(
    "name", [*(f"twin/{name}" for name in (*EXACT.split(), *NAMED)), "answers/period-leak"]
)
def test_the_twin_is_right_or_check_names_the_option(name, tmp_path):
    sites.needs(6, 8)
    case = shutil.copytree(support.shared(f"faults/{name}"), tmp_path / "case", copy_function=shutil.copyfile)
    done = support.postrisk("check", case / "case.toml")
    assert done.returncode == 0, done.stderr
    if option := NAMED.get(name.partition("/")[2]):
        assert re.search(f"Approximated: .*{option}", done.stdout)
    else:
        assert float(re.search(r"its predictions are within (\S+) standard errors", done.stdout)[1]) < 0.01


@pytest.mark.parametrize(
    "name", [*(f"models/{name}" for name in NAMES), *(f"inputs/{name}" for name in INPUTS.split())]
)
def test_simulate_gives_what_the_executables_give(name):
    case = support.shared(f"faults/{name}")
    if name.startswith("inputs"):
        sites.needs(6, 8)
    done = support.postrisk("simulate", case / "case.toml", "--parameters", case / "fields.npy")
    if name == "models/lpf-and-upw":
        assert done.returncode == 2 and "both LPF and UPW" in done.stderr
        return
    assert done.returncode == 0, done.stderr
    found, wanted = json.loads(done.stdout), json.loads((case / "expected.json").read_text())
    if "quantity" in wanted:
        np.testing.assert_allclose(
            np.array(found["quantity"], float), np.array(wanted["quantity"], float), rtol=2e-4
        )
    for ours, theirs in zip(found["forward"], wanted["forward"], strict=True):
        # A failed run is null as a whole.
        np.testing.assert_allclose(
            np.array(ours or [None] * len(theirs), float), np.array(theirs, float), rtol=2e-4
        )
