"""The small failing inputs of the shared material, through the command."""

import json

import numpy as np
import pytest
import support

pytestmark = pytest.mark.modflow

MODELS = support.SHARED / "faults/models"
NAMES = sorted(path.name for path in MODELS.iterdir()) if MODELS.exists() else ["any"]


@pytest.mark.parametrize("name", NAMES)
def test_simulate_gives_what_the_executables_give(name):
    case = support.shared(f"faults/models/{name}")
    done = support.postrisk("simulate", case / "case.toml", "--parameters", case / "fields.npy")
    if name == "lpf-and-upw":
        assert done.returncode == 2 and "both LPF and UPW" in done.stderr
        return
    assert done.returncode == 0, done.stderr
    found, wanted = json.loads(done.stdout), json.loads((case / "expected.json").read_text())
    np.testing.assert_allclose(
        np.array(found["quantity"], float), np.array(wanted["quantity"], float), rtol=2e-4
    )
    for ours, theirs in zip(found["forward"], wanted["forward"], strict=True):
        # A failed run is null as a whole.
        np.testing.assert_allclose(
            np.array(ours or [None] * len(theirs), float), np.array(theirs, float), rtol=2e-4
        )
