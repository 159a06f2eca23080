import numpy as np
import pytest

from postrisk_mpi.numerics.products import PackedMatrix


@pytest.mark.parametrize("terms, width", [(0, 5), (7, 0), (1, 1), (33, 16), (50, 37)])
def test_a_row_gets_its_product_with_the_same_bits_in_any_batch(terms, width):
    random = np.random.default_rng(1)
    rows, matrix = random.normal(size=(11, terms)), random.normal(size=(width, terms)).T
    packed = PackedMatrix(matrix)
    together = packed.times(rows)
    np.testing.assert_allclose(together, rows @ matrix, atol=1e-12)
    for part in (slice(0, 0), slice(3, 4), slice(1, 7), slice(None, None, 3)):
        assert np.array_equal(packed.times(rows[part]), together[part])


def test_rows_of_another_length_are_refused():
    with pytest.raises(ValueError, match="rows of 3 numbers"):
        PackedMatrix(np.ones((4, 2))).times(np.ones((1, 3)))
