import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from postrisk_mpi.parallel import balance


def slowest(costs, bounds):
    return np.diff(np.concatenate([[0], np.cumsum(costs)])[list(bounds)]).max()


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.floats(1.0, 1.2), min_size=1, max_size=40), st.integers(1, 4))
def test_no_rank_gets_more_than_one_row_beyond_an_equal_share_of_the_cost(costs, ranks):
    bounds = balance.by_cost(np.array(costs), ranks)
    assert (bounds[0], bounds[-1], len(bounds)) == (0, len(costs), ranks + 1)
    assert slowest(costs, bounds) <= sum(costs) / ranks + 1.2


def test_dear_rows_get_more_ranks():
    assert balance.by_cost(np.repeat([1.0, 1.5], 1000), 2).tolist() == [0, 1167, 2000]


def test_cheap_rows_do_not_pile_up_on_one_rank():
    costs = np.where(np.arange(1000) < 900, 1e-6, 1.0)
    assert np.diff(balance.by_cost(costs, 4)).max() <= 1.25 * 250 + 5
