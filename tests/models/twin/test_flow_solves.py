"""The twin's nonlinear solves: their bits, their memory, and wells that run dry."""

import numpy as np
import pytest
from flopy import mf6
from models.modflow import catchment, sites
from models.modflow.conftest import load  # noqa: F401
from models.twin.test_flow_outputs import K, assert_gradients, every_head

from postrisk_mpi.models.twin.flow import kept, systems
from postrisk_mpi.numerics.sparse import solver

pytestmark = pytest.mark.modflow

LOWEST = {"kind": "lowest_head", "cells": [[3, 3, 6]]}
FIELDS = np.random.default_rng(4).normal(size=(8, sites.K.size)) * np.linspace(0.1, 3.0, 8)[:, None]


def outputs(twin, rows):
    runs = twin.run(rows, True)
    gradient = runs.pull_back(np.sin(runs.predictions), np.cos(runs.branches))
    runs.pull_back(runs.predictions, runs.branches)
    assert np.array_equal(gradient, runs.pull_back(np.sin(runs.predictions), np.cos(runs.branches)))
    return np.hstack([runs.predictions, runs.branches, gradient])


def choose_two_levels(monkeypatch):
    """As for a very large network, where no factor of the whole can mend a failed iteration."""
    monkeypatch.setattr(systems, "_DIRECT_EDGES", 0)
    monkeypatch.setattr(systems, "_RESCUED_EDGES", 0)


@pytest.fixture(params=["direct", "two levels"])
def method(request, monkeypatch):
    if request.param == "two levels":
        choose_two_levels(monkeypatch)


@pytest.fixture(params=["unconfined", "confined"])
def model(request, tmp_path, load):  # noqa: F811
    flow = catchment.six(tmp_path / "model")
    if request.param == "confined":
        flow.npf.icelltype, flow.sto.iconvert = 0, 0
        flow.remove_package("sfr")
        flow.simulation.write_simulation(silent=True)
    return load(every_head(), flow="mfsim.nam", uncertain=K, quantity=LOWEST)


@pytest.mark.parametrize("one_by_one", [False, True])
def test_bits_depend_neither_on_the_batch_nor_on_earlier_calls(model, method, monkeypatch, one_by_one):
    if one_by_one:  # as the solver takes the matrices of a large grid
        monkeypatch.setattr(solver, "MOST_ENTRIES", 0)
    twin = model.twin()
    together = outputs(twin, FIELDS)
    assert np.isfinite(together).all() and np.abs(together[:, -FIELDS.shape[1] :]).max(axis=1).all()
    for chosen in ([0], [7], [5, 1, 3], [7, 6, 5, 4, 3, 2, 1, 0]):
        assert np.array_equal(outputs(twin, FIELDS[chosen]), together[chosen])


def test_steps_that_are_not_kept_are_solved_again(model, method, monkeypatch):
    expected = outputs(model.twin(1e-11), FIELDS)
    monkeypatch.setattr(kept, "NODE_BYTES", 0)
    twin = model.twin(1e-11)
    np.testing.assert_allclose(outputs(twin, FIELDS), expected, rtol=1e-6, atol=1e-7)
    assert np.array_equal(outputs(twin, FIELDS[2:5]), outputs(twin, FIELDS)[2:5])


@pytest.mark.parametrize("node_bytes", [2**28, 0])
def test_the_bits_of_a_datum_s_gradient_depend_on_no_other_lane_and_on_nothing_kept(
    model, method, monkeypatch, node_bytes
):
    """The lanes' data are at different times, so a lane alone skips steps that the batch takes."""
    monkeypatch.setattr(kept, "NODE_BYTES", node_bytes)
    twin = model.twin()
    runs = twin.run(FIELDS, True)
    weights = np.eye(runs.predictions.shape[1])[10:18], 0.0 * runs.branches
    first, *later = (runs.pull_back(*weights) for _ in range(3))
    assert np.abs(first).max(axis=1).all() and np.array_equal(later, [first, first])
    monkeypatch.setattr(kept, "SHELF_BYTES", 0)
    for lane in range(3):
        alone = twin.run(FIELDS[[lane]], True)
        for _ in range(3):
            assert np.array_equal(alone.pull_back(weights[0][[lane]], weights[1][:1]), first[[lane]])


@pytest.mark.parametrize("failing", [None, "OLD_COARSE_ITERATIONS", "NEW_COARSE_ITERATIONS"])
def test_two_levels_give_the_direct_solution_whichever_iteration_fails(model, monkeypatch, failing):
    expected = outputs(model.twin(1e-11), FIELDS)
    monkeypatch.setattr(systems, "_DIRECT_EDGES", 0)
    if failing:
        monkeypatch.setattr(systems, "OLD_COARSE_ITERATIONS", 0)
        monkeypatch.setattr(systems, failing, 0)
    if failing != "NEW_COARSE_ITERATIONS":
        choose_two_levels(monkeypatch)
    twin = model.twin(1e-11)
    np.testing.assert_allclose(outputs(twin, FIELDS), expected, rtol=1e-5, atol=1e-5)
    assert np.array_equal(outputs(twin, FIELDS[2:5]), outputs(twin, FIELDS)[2:5])


def test_a_weight_on_a_stream_alone_reaches_the_heads(tmp_path, load, method):  # noqa: F811
    catchment.six(tmp_path / "model")
    model = load(flow="mfsim.nam", uncertain=K, quantity={"kind": "mean_streamflow", "reach": 6})
    assert_gradients(model, FIELDS[:3], True)


@pytest.fixture(params=["standard", "newton"])
def valley(request, tmp_path, load):  # noqa: F811
    """One unconfined layer of 15 by 15 cells, between a river and a general head, with a well."""
    simulation = sites._simulation(tmp_path / "model")
    flow = mf6.ModflowGwf(
        simulation, modelname="m", newtonoptions="NEWTON" if request.param == "newton" else None
    )
    sites._solver(simulation, flow)
    mf6.ModflowGwfdis(
        flow, nrow=15, ncol=15, delr=100.0, delc=100.0, top=40.0, botm=np.arange(225) % 15 * -0.2
    )
    mf6.ModflowGwfic(flow, strt=25.0)
    mf6.ModflowGwfnpf(flow, icelltype=1, k=10.0)
    mf6.ModflowGwfghb(flow, stress_period_data=[[(0, row, 0), 28.0, 100.0] for row in range(15)])
    mf6.ModflowGwfriv(flow, stress_period_data=[[(0, row, 14), 20.0, 300.0, 18.0] for row in range(15)])
    mf6.ModflowGwfrcha(flow, recharge=2e-4)
    mf6.ModflowGwfwel(flow, stress_period_data=[[(0, 7, 8), -1000.0]])
    simulation.write_simulation(silent=True)
    return load(flow="mfsim.nam", uncertain=K, quantity={"kind": "lowest_head", "cells": [[1, 8, 9]]})


def test_the_head_of_a_well_goes_on_falling_once_it_is_dry(valley, method):
    rows, twin = np.linspace(0.0, -3.5, 8)[:, None] * np.ones(225), valley.twin()
    runs, real = twin.run(rows, True), valley.quantity(rows).values
    found, wet = runs.branches[:, 0], np.isfinite(real)
    assert 3 <= wet.sum() < 7 and (np.diff(found) < -0.1).all()
    assert (runs.pull_back(runs.predictions, np.ones((8, 1))).sum(axis=1) > 1.0).all()
    np.testing.assert_allclose(found[real > 10], real[real > 10], atol=1e-3)
    np.testing.assert_allclose(found[wet], real[wet], atol=0.2)
    assert_gradients(valley, rows, True)


def test_rough_fields_converge(valley, method):
    """A gradient that matches differences shows that the equations are solved."""
    for rows in np.random.default_rng(5).normal(0.0, 3.0, (3, 8, 225)):
        assert_gradients(valley, rows, True)
