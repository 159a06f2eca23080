"""The twin of the built-in aquifer, against the native engine and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from postrisk_mpi.models.aquifer2d.aquifer import Aquifer, Transport, Well
from postrisk_mpi.models.aquifer2d.native.model import NativeAquifer
from postrisk_mpi.models.twin.base import NoTwin


def aquifer(rows=21, columns=30, dispersivity=1.0):
    receptor = ((rows // 2, columns - 2), (rows - 1, columns - 1), (0, columns - 2))
    transport = Transport(0.3, 1e-9, dispersivity, 0.1, 1000.0, 1.0, receptor, 1e6)
    wells = (Well((rows // 2, columns // 2), -1e-4),)
    observed = ((0, 1), (rows - 1, columns - 2), (0, 1), (rows // 2, 0), (rows // 2, columns // 2))
    return Aquifer(rows, columns, (5.0 * columns, 4.0 * rows), 5.0, 2.5, 0.5, wells, observed, (), transport)


def fields(model, count, spread=2.0):
    """Smooth fields, each followed by a scalar that the aquifer does not use."""
    noise = np.random.default_rng(1).normal(size=(count, *model.shape))
    smooth = gaussian_filter(noise, (0, 2, 2)).reshape(count, -1)
    return np.column_stack([-9.0 + spread * smooth / smooth.std(), np.ones(count)])


def weights(runs):
    rng = np.random.default_rng(2)
    return rng.normal(size=runs.predictions.shape), rng.normal(size=runs.branches.shape) / runs.branches


@pytest.mark.parametrize("quantity", [True, False])
@pytest.mark.parametrize("shape", [(21, 30, 1.0), (12, 9, 6.0), (1, 8, 0.0), (4, 3, 1.0)])
def test_heads_are_the_model_s_and_gradients_match_finite_differences(shape, quantity):
    model = NativeAquifer(aquifer(*shape))
    twin, rows = model.twin(), fields(model.aquifer, 3)
    runs = twin.run(rows, quantity)
    assert runs.predictions == pytest.approx(model.forward(rows).values, rel=1e-12)
    assert runs.branches.shape == (3, twin.branches if quantity else 0)
    by_heads, by_times = weights(runs)
    gradient = runs.pull_back(by_heads, by_times)
    for step in 1e-6 * np.random.default_rng(3).normal(size=(3, *rows.shape)):
        up, down = twin.run(rows + step, quantity), twin.run(rows - step, quantity)
        change = (by_heads * (up.predictions - down.predictions)).sum(axis=1)
        change += (by_times * (up.branches - down.branches)).sum(axis=1)
        assert 2 * (gradient * step).sum(axis=1) == pytest.approx(change, rel=1e-4, abs=1e-12)


def test_bits_depend_neither_on_the_batch_nor_on_earlier_calls():
    twin = NativeAquifer(aquifer()).twin()
    rows = fields(twin.aquifer, twin.batch, spread=6.0)
    whole = twin.run(rows, True)
    by_heads, by_times = weights(whole)
    whole.pull_back(2 * by_heads, -by_times)
    gradient = whole.pull_back(by_heads, by_times)
    assert np.isfinite(gradient).all()
    for chosen in ([-1], [1, 0], np.arange(twin.batch)[::-1]):
        part = twin.run(rows[chosen], True)
        assert np.array_equal(part.predictions, whole.predictions[chosen])
        assert np.array_equal(part.branches, whole.branches[chosen])
        assert np.array_equal(part.pull_back(by_heads[chosen], by_times[chosen]), gradient[chosen])


@pytest.mark.parametrize("dispersivity", [0.5, 5.0])
def test_times_follow_the_model_s(dispersivity):
    model = NativeAquifer(aquifer(dispersivity=dispersivity))
    twin, rows = model.twin(), fields(model.aquifer, 24)
    exact = np.log(model.quantity(rows).values)
    found = np.log([twin.run(row[None], True).branches.min() for row in rows])
    assert np.median(abs(found - exact)) < 0.15 and np.corrcoef(found, exact)[0, 1] > 0.95


def test_only_fields_that_the_model_refuses_give_nan():
    twin = NativeAquifer(aquifer()).twin()
    rows = np.clip(fields(twin.aquifer, 4, spread=25.0), -86, 86)
    rows[0, 7], rows[1] = np.nan, -86.0
    runs = twin.run(rows, True)
    for values in (runs.predictions, runs.branches, runs.pull_back(*weights(runs))):
        assert np.isnan(values[0]).all() and np.isfinite(values[1:]).all()
    assert (runs.branches[1:] > 0).all()


def test_without_transport_there_are_no_branches_and_against_the_flow_no_twin():
    twin = NativeAquifer(replace(aquifer(), transport=None)).twin()
    assert twin.run(fields(twin.aquifer, 2), True).branches.shape == (2, 0) and not twin.approximations
    with pytest.raises(NoTwin, match="no water flows"):
        NativeAquifer(replace(aquifer(), head_right=3.0)).twin()
