"""The native transport solver."""

import json
import math
import platform
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import support
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq
from scipy.special import erfc, erfcx
from support import shared

from postrisk_mpi.errors import InputError
from postrisk_mpi.models.aquifer2d.aquifer import DAY, Aquifer, Transport
from postrisk_mpi.models.aquifer2d.native import faces, transport
from postrisk_mpi.models.aquifer2d.native.model import NativeAquifer


def site(rows=29, columns=37, size=(150.0, 90.0), heads=(2.5, 0.0), **changes):
    receptor = tuple((row, columns - 2) for row in range(rows // 3, rows - rows // 3))
    settings = replace(Transport(0.3, 1e-9, 1.0, 0.1, 1000.0, 1.0, receptor, 3500.0), **changes)
    return NativeAquifer(Aquifer(rows, columns, size, 250 / 51, *heads, transport=settings))


def fields(count, shape=(29, 37), mean=-8.5, std=3.0):
    smooth = gaussian_filter(np.random.default_rng(0).normal(size=(count, *shape)), (0, 1.5, 1.5))
    return (mean + std * smooth / smooth.std()).reshape(count, -1)


def test_breakthrough_matches_mt3d_on_the_reference_fields():
    model = site(51, 51, (250.0, 250.0), receptor=tuple((row, 49) for row in range(23, 28)))
    times = model.quantity(np.load(shared("reference/aquifer2d-fields.npy")).reshape(24, -1)).values
    expected = np.array(json.loads(shared("reference/aquifer2d.json").read_text())["quantity"], float)
    errors = np.abs(times / expected - 1)
    assert errors[expected < 150].max() < 0.02
    assert np.median(errors[expected >= 150]) < 0.06
    np.testing.assert_array_equal(np.isposinf(times), np.isnan(expected))


@pytest.mark.parametrize("rows", [1, 5])
def test_uniform_flow_follows_ogata_and_banks(rows):
    model = site(rows, 401, (100.25, 3.0), diffusion=2e-7, detection_limit=100.0, receptor=((0, 240),))
    field, x = np.full((1, rows * 401), math.log(1e-3)), 0.25 * np.arange(401)
    speed = 1e-3 / (250 / 51) * 2.5 / 100 / 0.3 * DAY
    spread = 1.0 * speed + 2e-7 * DAY

    def exact(x, time):
        behind, ahead = ((x + sign * speed * time) / math.sqrt(4 * spread * time) for sign in (-1, 1))
        return 500 * (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead))

    np.testing.assert_allclose(model.plume(field[0], 25.0), np.tile(exact(x, 25.0), (rows, 1)), atol=2.0)
    arrival = brentq(lambda time: exact(60.0, time) - 100, 1, 100)
    assert model.quantity(field).values[0] == pytest.approx(arrival, rel=3e-3)


def test_still_water_leaves_diffusion_alone():
    model = site(3, 101, (1.01, 1.0), heads=(1.0, 1.0))
    exact = 1000 * erfc(0.01 * np.arange(101) / math.sqrt(4e-9 * 200 * DAY))
    np.testing.assert_allclose(model.plume(fields(1, (3, 101))[0], 200.0)[1], exact, atol=1.0)
    frozen = site(heads=(1.0, 1.0), diffusion=0.0).quantity(fields(1))
    assert frozen.values[0] == math.inf


def cloud_errors(velocity, dx, dy, along=0.8, across=0.1):
    """Follow a round cloud through a uniform flow; return the relative errors of its drift and spread."""
    columns, rows = round(120 / dx), round(104 / dy)
    work = transport._Work((rows, columns), np.float64)
    flows = np.stack([np.full((columns, rows), velocity[0] / dx), np.full((columns, rows), velocity[1] / dy)])
    flows[1, :, -1] = 0.0
    step = 1 / work.measure(flows, 1.0, faces.Medium(dx, dy, 0.0, along, across))
    work.prepare(step)
    points = np.stack(np.meshgrid(dx * np.arange(columns) - 60, dy * np.arange(rows) - 52, indexing="ij"))
    cloud = np.exp(-(points**2).sum(axis=0) / (2 * 3.0**2))
    work.cells(0)[1:] = cloud[1:]
    steps, _ = work.march(np.empty(0, np.int64), 0, round(12 / step))
    after, time, flow, speed = work.cells(steps), steps * step, np.array(velocity), math.hypot(*velocity)

    assert after.sum() == pytest.approx(cloud.sum(), rel=1e-9)
    centre = (points * after).sum(axis=(1, 2)) / after.sum()
    offsets = points - centre[:, None, None]
    growth = np.einsum("iab,jab,ab->ij", offsets, offsets, after) / after.sum() - 9.0 * np.eye(2)
    tensor = across * speed * np.eye(2) + (along - across) * np.outer(flow, flow) / speed
    return np.abs(centre / (flow * time) - 1).max(), np.abs(growth / (2 * tensor * time) - 1).max()


@pytest.mark.parametrize("velocity", [(1.0, 0.6), (0.5, -1.0), (-1.0, -0.4)])
def test_spreading_in_slanting_flow_converges_on_the_full_tensor_at_second_order(velocity):
    coarse, fine = (np.array(cloud_errors(velocity, dx, 0.8 * dx)) for dx in (1.0, 0.5))
    assert (fine < np.minimum(coarse / 4, [2e-3, 0.02])).all()


def test_advection_keeps_the_mass_that_darcys_law_lets_in_and_makes_no_new_extremes():
    model = site(dispersivity=0.0, diffusion=0.0, receptor=tuple((row, 30) for row in range(29)), horizon=1e5)
    aquifer = model.aquifer
    gauged = NativeAquifer(replace(aquifer, observations=tuple((row, 1) for row in range(29))))
    for field in fields(6):
        t = np.exp(field.reshape(29, 37))
        conductance = 2 * t[:, 0] * t[:, 1] / (t[:, 0] + t[:, 1]) * aquifer.dy / aquifer.dx
        inflow = conductance @ (2.5 - gauged.forward(field[None]).values[0])
        time = 0.7 * model.quantity(field[None]).values[0]
        plume = model.plume(field, time)
        stored = plume[:, 1:].sum() * 0.3 * aquifer.thickness * aquifer.dx * aquifer.dy
        assert stored == pytest.approx(1000 * inflow * time * DAY, rel=1e-5)
        assert -1e-3 < plume.min() <= plume.max() < 1000.01


@pytest.mark.parametrize("ratio", [0.0, 0.01])
def test_strongly_anisotropic_dispersion_in_rough_fields_stays_bounded(ratio):
    model = site(dispersivity=30.0, transverse_ratio=ratio, diffusion=0.0)
    for field in fields(6) + np.random.default_rng(1).normal(0, 1.5, (6, 29 * 37)):
        model.quantity(field[None], 0.0)
        plume = model.plume(field, 20_000 * model._solute.step)
        assert -100 < plume.min() <= plume.max() < 1100


def test_mirrored_fields_arrive_together():
    batch = fields(8)
    mirrored = batch.reshape(8, 29, 37)[:, ::-1].reshape(8, -1)
    np.testing.assert_allclose(site().quantity(mirrored).values, site().quantity(batch).values, rtol=1e-4)


def test_arrival_depends_on_neither_limit_nor_batch():
    model, batch = site(), fields(11)
    times = model.quantity(batch).values
    assert np.isfinite(times).sum() > 5
    for limit in [-1.0, 0.0, *times, *np.nextafter(times, 0)]:
        expected = np.where(times <= limit, times, np.inf)
        np.testing.assert_array_equal(model.quantity(batch[::-1], limit).values[::-1], expected)
    np.testing.assert_array_equal([model.quantity(field[None]).values[0] for field in batch], times)


def test_arrival_is_continuous_and_has_no_ties():
    start, direction = fields(2, mean=-7.5)
    times = site().quantity(start + np.linspace(0, 0.02, 200)[:, None] * (direction + 7.5)).values
    assert len(np.unique(times)) == 200
    assert np.abs(np.diff(times)).max() < 3 * np.abs(np.diff(times)).mean()


def test_the_plume_at_breakthrough_has_just_reached_the_limit():
    model = site(detection_limit=2.5)
    plume = model.plume(fields(1, mean=-7.0)[0], None)
    assert max(plume[cell] for cell in model.aquifer.transport.receptor) == pytest.approx(2.5, rel=1e-5)


def test_several_steps_a_sweep_and_short_slices_change_no_bit(monkeypatch):
    batch = fields(6)
    times, plume = site().quantity(batch).values, site().plume(batch[0], 300.0)
    monkeypatch.setattr(transport, "CACHE", 0)
    monkeypatch.setattr(transport, "_SLICE", 20 * 29 * 37)
    np.testing.assert_array_equal(site().quantity(batch).values, times)
    np.testing.assert_array_equal(site().plume(batch[0], 300.0), plume)


@pytest.mark.parametrize("single_steps", [0, 51])
def test_double_precision_agrees_with_single(monkeypatch, single_steps):
    times = site().quantity(fields(6)).values
    monkeypatch.setattr(transport, "SINGLE_STEPS", single_steps)
    precise = site().quantity(fields(6)).values
    np.testing.assert_allclose(precise, times, rtol=1e-4)
    assert (precise != times).any()


def test_arrival_scales_with_transmissivity_over_thirty_orders_of_magnitude():
    model, field = site(diffusion=0.0, horizon=1e25), fields(1)
    shifts = np.array([-35.0, 0.0, 35.0])
    times = model.quantity(field + shifts[:, None]).values
    np.testing.assert_allclose(times * np.exp(shifts), times[1], rtol=1e-4)


def test_runs_without_an_answer_fail_and_are_not_taken_as_safe(monkeypatch):
    model, batch = site(), fields(4, mean=-7.0)
    times = model.quantity(batch).values
    batch[1, 500] = np.nan
    batch[2] = np.where(np.arange(29 * 37) % 37 == 18, -8.0, 40.0)
    times[1:3] = np.nan
    runs = model.quantity(batch)
    np.testing.assert_array_equal(runs.values, times)
    assert "not a number" in runs.causes[0] and "water balance" in runs.causes[1]
    assert model.plume(batch[1], None) is None
    monkeypatch.setattr(transport, "MOST_STEPS", 0)
    assert model.quantity(batch[:1]).causes == ("transport needs too many time steps",)


def test_a_tight_barrier_or_reversed_flow_is_no_breakthrough_and_no_failure():
    barrier = np.where(np.arange(29 * 37) % 37 == 18, -45.0, fields(1))
    assert site().quantity(barrier).values[0] == math.inf
    assert site(heads=(0.0, 2.5)).quantity(fields(3)).values.tolist() == [math.inf] * 3


def test_without_transport_settings():
    model = NativeAquifer(replace(site().aquifer, transport=None))
    assert model.plume(fields(1)[0], None) is None
    with pytest.raises(InputError, match=r"model\.transport"):
        model.quantity(fields(1))


def fingerprint():
    model = NativeAquifer(replace(site().aquifer, observations=((3, 4), (20, 21))))
    return [
        *model.quantity(fields(4, mean=-7.0)).values.tolist(),
        *model.forward(fields(4)).values.ravel().tolist(),
    ]


@pytest.mark.skipif(platform.machine() != "x86_64", reason=f"{support.CANNOT} compile for x86")
def test_a_processor_with_avx2_alone_gives_the_same_bits(monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", "haswell")
    monkeypatch.setenv("NUMBA_CPU_FEATURES", "+avx,+avx2,+fma")
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    code = f"import runpy; print(runpy.run_path({__file__!r})['fingerprint']())"
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, check=True, timeout=300
    ).stdout
    assert json.loads(printed) == fingerprint()
