"""The twin's work on a layered model with calendar months, counted in factorisations and iterations."""

import calendar
from collections import Counter

import numpy as np
import pytest
from flopy import mf6
from models.modflow import sites
from models.modflow.conftest import load  # noqa: F401
from models.twin.test_flow_outputs import K

from postrisk_mpi.models.twin.flow import kept, systems
from postrisk_mpi.models.twin.flow.equations import Equations
from postrisk_mpi.models.twin.flow.matrix import Matrix
from postrisk_mpi.numerics.sparse.solver import Solver

pytestmark = pytest.mark.modflow

DAYS = [1] + [calendar.monthrange(2011 + month // 12, month % 12 + 1)[1] for month in range(36)]
DATA = "layer,row,column,time,value,std\n" + "".join(f"2,5,7,{time},0,1\n" for time in np.cumsum(DAYS))
FIELDS = np.random.default_rng(6).normal(0.0, 0.7, (8, 3 * 12 * 12))
LOWEST = {"kind": "lowest_head", "cells": [[3, 6, 6]]}


@pytest.fixture
def months(tmp_path, load):  # noqa: F811
    def build(confined):
        simulation = mf6.MFSimulation(sim_ws=tmp_path / "model", verbosity_level=0)
        mf6.ModflowTdis(simulation, nper=len(DAYS), perioddata=[(days, 1, 1) for days in DAYS])
        flow = mf6.ModflowGwf(simulation, modelname="m", newtonoptions=None if confined else "NEWTON")
        sites._solver(simulation, flow)
        kinds = [int(not confined), 0, 0]
        mf6.ModflowGwfdis(flow, nlay=3, nrow=12, ncol=12, delr=200.0, delc=200.0, top=60.0, botm=[20, 10, 0])
        mf6.ModflowGwfic(flow, strt=40.0)
        mf6.ModflowGwfnpf(flow, icelltype=kinds, k=10.0, k33=0.5)
        mf6.ModflowGwfsto(flow, iconvert=kinds, ss=1e-4, sy=0.1, steady_state={0: True}, transient={1: True})
        mf6.ModflowGwfchd(flow, stress_period_data=[[(0, row, 0), 40.0] for row in range(12)])
        seasons = 1.0 + 0.8 * np.cos(np.arange(len(DAYS)) * np.pi / 6)
        mf6.ModflowGwfrcha(flow, recharge=dict(enumerate(3e-4 * seasons)))
        mf6.ModflowGwfwel(flow, stress_period_data=[[(2, 5, 5), -600.0]])
        simulation.write_simulation(silent=True)
        return load(DATA, flow="mfsim.nam", uncertain=K, quantity=LOWEST).twin

    return build


@pytest.fixture
def calls(monkeypatch):
    counts = Counter()

    def count(owner, name):
        original = getattr(owner, name)

        def counted(*arguments):
            counts[name] += 1
            return original(*arguments)

        monkeypatch.setattr(owner, name, counted)

    count(Solver, "factor")
    count(Matrix, "smooth")
    count(Equations, "evaluate")
    count(Equations, "pull_back")
    return counts


def of_datum(runs, datum):
    weights = np.zeros_like(runs.predictions)
    weights[:, datum] = 1.0
    return runs.pull_back(weights, 0.0 * runs.branches)


def test_a_confined_model_takes_one_factor_for_each_length_of_step(months, calls):
    runs = months(confined=True)().run(FIELDS[:1], True)
    of_datum(runs, 36)
    of_datum(runs, 20)
    assert calls["factor"] == len(set(DAYS)) == 5


def test_further_pull_backs_skip_later_steps_and_share_their_jacobians(months, calls):
    runs = months(confined=False)().run(FIELDS, True)
    of_datum(runs, 36)
    of_datum(runs, 35)
    calls.clear()
    assert of_datum(runs, 9).any()
    assert calls["pull_back"] == 10 and calls["factor"] == 0
    assert calls["evaluate"] <= 1  # the steady step's, to whose diagonal its factor is scaled


def test_two_levels_take_few_iterations_and_lose_little(months, calls, monkeypatch):
    twin = months(confined=False)
    runs = twin(1e-11).run(FIELDS, True)
    predictions, gradient = runs.predictions, of_datum(runs, 36)
    monkeypatch.setattr(systems, "_DIRECT_EDGES", 0)
    monkeypatch.setattr(kept, "NODE_BYTES", 4 * FIELDS.size * len(DAYS))  # single precision
    twin = twin()
    twin.run(FIELDS[:1], True)
    calls.clear()
    runs = twin.run(FIELDS, True)
    assert 0 < calls["smooth"] < 5 * len(DAYS)
    calls.clear()
    errors = np.linalg.norm(of_datum(runs, 36) - gradient, axis=1) / np.linalg.norm(gradient, axis=1)
    assert calls["smooth"] < 3 * len(DAYS)
    assert errors.max() < 2e-3 and np.abs(runs.predictions - predictions).max() < 1e-4
