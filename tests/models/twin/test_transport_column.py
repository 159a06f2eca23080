"""Transport along a column with a given flow, where the answers are known."""

import numpy as np
import pytest
from scipy.stats import gamma

from postrisk_mpi.formats.modflow.layout import Period, Timeline
from postrisk_mpi.models.twin.formulas import Formulas
from postrisk_mpi.models.twin.lanes import LANES
from postrisk_mpi.models.twin.network import Aquifer, Boundary, Cells, Network, rectangular_plan
from postrisk_mpi.models.twin.record import Record
from postrisk_mpi.models.twin.transport.scores import Arrival
from postrisk_mpi.models.twin.transport.solute import Loads, Solute
from postrisk_mpi.numerics.sparse import solver

FLOWS = np.geomspace(1.0, 2.0, LANES)


def column(count, limit, source=0, receptor=-1, delay=0.0, background=0.0):
    """Cells with a pore volume of 1. One is held at 100 after the delay. Returns times and slopes."""
    formulas, ones = Formulas(), np.ones(count)
    certain, none = formulas.certain, formulas.certain(0 * ones)
    cells, links = Cells(ones > 0, ones, 0 * ones, ones, ones < 0, ones), rectangular_plan(ones, ones[:1])
    ends = Boundary("wel", "WELLS", np.array([0, count - 1]), {})
    timeline = Timeline((Period(delay), Period(1e4)))
    flow = Timeline((Period(timeline.end, steady=True),))
    network = Network(formulas, cells, links, Aquifer(none, None, none, ones[1:]), None, ((ends,),), flow)
    loads = tuple(
        Loads(0, certain([background, 0]), np.array([source]), certain([held]), np.empty(0, int), certain([]))
        for held in (background, 100.0)
    )
    solute = Solute(ones > 0, background * ones, certain(ones), *[none] * 7, loads, timeline, upstream=True)
    arrival = Arrival(network, solute, np.array([receptor % count]), limit)
    full = np.ones((count, LANES))
    table, records = full[:1], {0: Record(FLOWS * full[1:], np.outer([1, -1], FLOWS), full)}
    arrival.prepare(lambda: arrival.run(table, records)[0][:, :1])
    (times, pull_back), weights = arrival.run(table, records), {}
    pull_back(np.ones((1, LANES)), 0 * table, weights)
    return times[0], weights[0].between.sum(axis=0) + weights[0].inflows[0]


@pytest.mark.parametrize("limit", [1.0, 10.0, 50.0])
def test_the_time_is_about_that_of_tanks_in_series(limit):
    times, slopes = column(11, limit)
    np.testing.assert_allclose(times, gamma.ppf(limit / 100, 10) / FLOWS, rtol=0.3)
    np.testing.assert_allclose(slopes[1:-1], np.gradient(times, FLOWS)[1:-1], rtol=0.02)


def test_a_later_source_and_a_background_shift_the_answer():
    times = column(11, 10.0)[0]
    np.testing.assert_allclose(column(11, 10.0, delay=500.0)[0], times + 500.0, rtol=1e-3)
    np.testing.assert_allclose(column(11, 28.0, background=20.0)[0], times, rtol=1e-6)


def test_the_time_grows_with_the_distance_against_the_flow_without_underflow():
    times = [column(130, 1.0, source=source, receptor=0)[0][0] for source in (5, 50, 100, 110)]
    assert np.isfinite(times).all() and (np.diff(times) > 0).all()


def test_matrices_that_go_one_at_a_time_give_the_same(monkeypatch):
    together = column(11, 10.0)
    monkeypatch.setattr(solver, "MOST_ENTRIES", 1)
    np.testing.assert_allclose(column(11, 10.0), together, rtol=1e-10)
