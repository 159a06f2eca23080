"""Random models in random spellings, against the executables. benchmarks/spellings.py takes many more."""

import pytest
from models.modflow.spellings.compare import FAMILIES, compare, family

pytestmark = [pytest.mark.modflow, pytest.mark.versions]


@pytest.mark.parametrize("seed", range(4 * len(FAMILIES)), ids=lambda seed: f"{seed} {family(seed)}")
def test_postrisk_agrees_with_the_executables(seed, tmp_path):
    assert compare(seed, tmp_path) == ("agrees", "")
