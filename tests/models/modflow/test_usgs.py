"""The USGS test models, through the command, as they are and as if saved on Windows."""

import json
import shutil

import numpy as np
import pytest
import support
from models.modflow import sites

pytestmark = [pytest.mark.modflow, pytest.mark.versions]


def numbers(rows):
    return np.array([np.nan if row is None else row for row in rows], float)


@pytest.mark.parametrize("windows", [False, True])
@pytest.mark.parametrize("name", ["usgs-bcf2ss", "usgs-p07", "usgs-p9"])
def test_simulate_matches_the_executables(tmp_path, name, windows):
    case = support.shared(f"cases/{name}")
    expected = json.loads((case / "expected.json").read_text())
    if windows:
        case = shutil.copytree(case, tmp_path / name, copy_function=shutil.copyfile)
        for folder in (case, case / "model"):
            folder.chmod(0o755)
        sites.as_on_windows(case / "model")
    done = support.postrisk("simulate", case / "case.toml", "--parameters", case / "fields.npy")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    np.testing.assert_allclose(numbers(found["quantity"]), numbers(expected["quantity"]), rtol=5e-3)
    for ours, theirs in zip(found["forward"], expected["forward"], strict=True):
        assert ours is None if theirs is None else ours == pytest.approx(theirs, abs=1e-3)
