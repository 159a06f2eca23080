"""A package from outside the source tree against an exact answer, and the derivatives of every package."""

import numpy as np
import pytest

from postrisk_mpi.formats.modflow.layout import Period, Timeline
from postrisk_mpi.models.modflow.flows.gauges import Exchange, Reach
from postrisk_mpi.models.modflow.quantities import Probes
from postrisk_mpi.models.twin.flow.balance import Adjoint, Balance
from postrisk_mpi.models.twin.flow.equations import Equations
from postrisk_mpi.models.twin.flow.package import INFLOW, Declaration
from postrisk_mpi.models.twin.flow.packages import PACKAGES
from postrisk_mpi.models.twin.flow.run import NetworkTwin, WantedOutputs
from postrisk_mpi.models.twin.formulas import Formulas
from postrisk_mpi.models.twin.lanes import LANES, zeros
from postrisk_mpi.models.twin.network import (
    Aquifer,
    Boundary,
    Cells,
    Network,
    Routing,
    Rule,
    Storage,
    rectangular_plan,
)

CELLS = 6  # in a row, each 1 by 1
THICKNESS = 10.0
SHORE = 5.0  # the head of cell 0, the lake's first stage, and the crest of its weir
AREA = 40.0  # of the lake
NO_LINKS = (np.empty(0, int), np.empty(0, int), np.empty(0))


class Lake:
    """One lake with upright banks over some cells. Each row has a `cond`; `feed` and `weir` have one number.

    AREA ds/dt = feed - weir (s - SHORE)**2 - the sum of cond (s - h), where s is the stage.
    """

    kinds = ("lake",)

    @staticmethod
    def declare(periods, first_node):
        cells = periods[0][0].cells
        edges = np.array([cells, np.full(len(cells), first_node)])
        return Declaration(start=np.array([SHORE]), flow_scales=np.zeros(1), edges=edges)

    def __init__(self, boundaries, placement):
        (lake,) = boundaries
        rows = np.arange(len(lake.cells))
        self.cells = lake.cells
        self.columns = lake.columns
        self.node = placement.first_node
        self.edges = placement.first_edge + rows
        self.leaks = placement.layout.reserve(lake, INFLOW, rows) + rows
        self.stage = placement.layout.reserve(lake, "stage", rows[:1])

    def add(self, balance):
        cond, (feed,), (weir,) = (self.columns[name].read(balance.table) for name in ("cond", "feed", "weir"))
        stage = balance.state[self.node]
        leaks = cond * (stage - balance.state[self.cells])
        balance.state[self.leaks] = leaks
        balance.state[self.stage] = stage
        balance.residual[self.cells] -= leaks
        balance.diagonal[self.cells] += cond
        balance.residual[self.node] += leaks.sum(axis=0) + weir * (stage - SHORE) ** 2 - feed
        balance.diagonal[self.node] += cond.sum(axis=0) + 2 * weir * (stage - SHORE)
        balance.upper[self.edges] = -cond
        balance.lower[self.edges] = -cond
        if balance.length:
            balance.residual[self.node] += AREA * (stage - balance.before[self.node]) / balance.length
            balance.diagonal[self.node] += AREA / balance.length

    def pull_back(self, adjoint):
        cond, (weir,) = (self.columns[name].read(adjoint.table) for name in ("cond", "weir"))
        stage = adjoint.state[self.node]
        by_lake = adjoint.by_residual[self.node]
        by_leaks = adjoint.by_state[self.leaks] - adjoint.by_residual[self.cells] + by_lake
        adjoint.by_nodes[self.cells] -= by_leaks * cond
        adjoint.by_nodes[self.node] += (by_leaks * cond).sum(axis=0) + by_lake * 2 * weir * (stage - SHORE)
        adjoint.by_nodes[self.node] += adjoint.by_state[self.stage]
        self.columns["cond"].pull_back(by_leaks * (stage - adjoint.state[self.cells]), adjoint.by_table)
        self.columns["feed"].pull_back(-by_lake[None], adjoint.by_table)
        self.columns["weir"].pull_back((by_lake * (stage - SHORE) ** 2)[None], adjoint.by_table)
        if adjoint.length:
            adjoint.by_nodes[self.node] += by_lake * AREA / adjoint.length
            adjoint.by_before[self.node] -= by_lake * AREA / adjoint.length


class LinearLake(Lake):
    """It may only be used without a weir."""

    @staticmethod
    def declare(periods, first_node):
        general = Lake.declare(periods, first_node)
        return Declaration(general.start, general.flow_scales, general.edges, linear=True)


def strip(formulas, k, storativity, stresses, periods, convertible=False):
    ones = np.ones(CELLS)
    cells = Cells(ones > 0, THICKNESS * ones, 0 * ones, ones, np.full(CELLS, convertible), SHORE * ones)
    aquifer = Aquifer(k, None, k, np.full(CELLS - 1, Rule.HARMONIC))
    storage = Storage(storativity, storativity, cells.convertible, confined_only=False)
    plan = rectangular_plan(ones, ones[:1])
    return Network(formulas, cells, plan, aquifer, storage, stresses, Timeline(periods))


def shore(formulas):
    return Boundary("chd", "CHD", np.array([0]), {"level": formulas.certain(SHORE)})


# The lake lies over cells 2 and 5. It fills for three steps, is then steady, and drains for two steps.
PERIODS = (Period(30.0, 3), Period(10.0, steady=True), Period(20.0, 2))
FEEDS = (1.0, 2.0, 0.0)  # by period, times the parameter
PARAMETERS = np.log([0.3, 2.0, 0.7, 3.0, 0.4]) + np.random.default_rng(0).normal(0.0, 0.5, (LANES, 5))


def lake_twin(packages, weir, brook):
    """The parameters are the logarithms of k, the two conductances, the feed and the weir's factor."""
    formulas = Formulas()

    def parameter(*places):
        return formulas.parameter(np.array(places), exponential=True)

    others = [shore(formulas)]
    if brook:  # it touches no cell, but takes nodes and an edge
        columns = {name: formulas.certain([1, 1]) for name in ("cond", "level", "bottom", "rating", "inflow")}
        routing = Routing("brook", ((1,), (2,)), np.array([0]), np.array([1]), np.ones(1))
        others.append(Boundary("sfr", "SFR", np.array([-1, -1]), columns, routing=routing))
    stresses = []
    for feed in FEEDS:
        columns = {"cond": parameter(1, 2), "feed": feed * parameter(3), "weir": weir * parameter(4)}
        lake = Boundary(
            "lake", "LAKE", np.array([2, 5]), columns, routing=Routing("lake", ((1,),), *NO_LINKS)
        )
        stresses.append((lake, *others))
    network = strip(formulas, parameter(*[0] * CELLS), formulas.certain(np.zeros(CELLS)), stresses, PERIODS)

    gauges = [Reach("stage", "lake", (1,)), Exchange(frozenset(["LAKE"])), Exchange(frozenset(["CHD"]))]
    times = network.timeline.step_ends()
    variables = ("head",) * CELLS + ("stage", "outflow", "outflow")
    places = np.tile([*range(CELLS), *range(len(gauges))], len(times))
    since = np.full(len(places), np.nan)
    probes = Probes(variables * len(times), places, np.repeat(times, len(variables)), places, since)
    return NetworkTwin(network, WantedOutputs(np.arange(CELLS), gauges, probes, None), None, 1e-12, packages)


def exact_lake(parameters, weir):
    """Return the probes of `lake_twin`. The aquifer stores nothing, so each step is a quadratic equation."""
    k, near, far, feed, factor = np.exp(parameters.T)
    link = 1 / (k * THICKNESS)  # the resistance from one cell to the next
    far_path = 1 / (1 / far + 3 * link)  # the conductance from the lake through cell 5 to cell 2
    conductance = 1 / (1 / (near + far_path) + 2 * link)  # from the lake to the shore
    rise = 0.0
    probes = []
    for period, share in zip(PERIODS, FEEDS, strict=True):
        storing = 0.0 if period.steady else AREA * period.steps / period.length
        for _ in range(period.steps):
            supply = share * feed + storing * rise
            linear = conductance + storing
            rise = 2 * supply / (linear + np.sqrt(linear**2 + 4 * weir * factor * supply))
            leak = conductance * rise
            far_leak = leak * far_path / (near + far_path)
            flows = [0 * leak, leak, leak, far_leak, far_leak, far_leak]
            probes += [*(SHORE + link * np.cumsum(flows, axis=0)), SHORE + rise, -leak, leak]
    return np.array(probes)


@pytest.mark.parametrize(
    ("packages", "weir", "brook"),
    [
        pytest.param((*PACKAGES, Lake), 1.0, False, id="with a weir"),
        pytest.param((*PACKAGES, LinearLake), 0.0, False, id="linear"),
        pytest.param((*PACKAGES, Lake), 1.0, True, id="after a stream"),
        pytest.param((Lake, *PACKAGES), 1.0, True, id="before a stream"),
    ],
)
def test_a_lake_from_outside_gives_the_exact_answer_and_its_gradient(packages, weir, brook):
    twin = lake_twin(packages, weir, brook)
    predictions, branches, pull_back = twin.run(PARAMETERS, False)
    np.testing.assert_allclose(predictions, exact_lake(PARAMETERS, weir), rtol=1e-9)

    weights = np.random.default_rng(1).normal(size=predictions.shape)
    gradient = np.zeros_like(PARAMETERS)
    pull_back(weights, branches, gradient)
    for at, shift in enumerate(1e-5 * np.eye(PARAMETERS.shape[1])):
        change = exact_lake(PARAMETERS + shift, weir) - exact_lake(PARAMETERS - shift, weir)
        np.testing.assert_allclose(
            gradient[:, at], (weights * change).sum(axis=0) / 2e-5, rtol=1e-6, atol=1e-7
        )


@pytest.mark.parametrize(("packages", "count"), [(PACKAGES, 0), ((*PACKAGES, Lake, LinearLake), 2)])
def test_each_kind_needs_exactly_one_package(packages, count):
    with pytest.raises(ValueError, match=f"of kind 'lake', not {count}"):
        lake_twin(packages, 1.0, False)


# For each kind, the columns of three rows. The heads lie between 1 and 12, on both sides of every switch.
EXAMPLES = {
    "wel": {"rate": [-3.0, -1.0, 2.0]},
    "rch": {"rate": [0.5, 1.0, -2.0]},
    "ghb": {"cond": [1.0, 2.0, 3.0], "level": [4.0, 6.0, 8.0]},
    "riv": {"cond": [1.0, 2.0, 3.0], "level": [7.0, 8.0, 9.0], "bottom": [5.0, 6.0, 7.0]},
    "drn": {"cond": [1.0, 2.0, 3.0], "level": [4.0, 6.0, 8.0]},
    "evt": {"rate": [1.0, 2.0, 3.0], "level": [7.0, 8.0, 9.0], "depth": [3.0, 4.0, 5.0]},
    "sfr": {
        "cond": [1.0, 2.0, 0.5],
        "level": [7.0, 6.5, 6.0],
        "bottom": [6.0, 5.5, 5.0],
        "rating": [0.1, 0.2, 0.3],
        "inflow": [9.0, 1.0, 2.0],
    },
    "lake": {"cond": [1.0, 2.0, 3.0], "feed": [4.0], "weir": [0.5]},
}


def example_equations(kind):
    """An unconfined, transient strip with one boundary. Every number has a row of the table to itself."""
    formulas = Formulas()

    def uncertain(values):
        return formulas.parameter(formulas.size + np.arange(len(values)), False) * np.array(values)

    columns = {name: uncertain(values) for name, values in EXAMPLES[kind].items()}
    routing = Routing(
        kind, ((1,), (2,), (3,)), np.array([0, 0, 1]), np.array([1, 2, 2]), np.array([0.7, 0.3, 1])
    )
    boundary = Boundary(kind, kind, np.array([1, 3, 4]), columns, ramp=0.8, routing=routing)
    k = uncertain([0.3] * CELLS)
    network = strip(formulas, k, uncertain([0.1] * CELLS), ((boundary,),), (Period(2.0),), convertible=True)
    return Equations(network, (*PACKAGES, Lake))


def evaluated(equations, nodes, before, table):
    step = equations.steps[0]
    edges = equations.edges.shape[1]
    sizes = (equations.size, equations.nodes, equations.nodes, edges, edges)
    balance = Balance(step.length, before, table, *map(zeros, sizes))
    balance.state[: equations.nodes] = nodes
    equations.evaluate(step, balance)
    return balance


def in_lanes(values):
    aligned = zeros(len(values))
    aligned[:] = values
    return aligned


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [kind for package in (*PACKAGES, Lake) for kind in package.kinds])
def test_the_jacobian_and_the_pull_back_match_differences(kind, seed):
    equations = example_equations(kind)
    random = np.random.default_rng(seed)
    nodes = random.uniform(1.0, 12.0, (equations.nodes, LANES))
    nodes[CELLS:] -= 4.0  # so that some reaches are dry
    inputs = {
        "nodes": in_lanes(nodes),
        "before": in_lanes(random.uniform(1.0, 12.0, nodes.shape)),
        "table": in_lanes(random.uniform(0.8, 1.2, (equations.network.formulas.size, LANES))),
    }
    balance = evaluated(equations, **inputs)
    by_state = in_lanes(random.normal(size=balance.state.shape))
    by_state[: equations.nodes] = 0.0
    by_residual = in_lanes(random.normal(size=nodes.shape))
    pulled = {name: zeros(len(values)) for name, values in inputs.items()}
    adjoint = Adjoint(*balance[:4], by_state, by_residual, pulled["nodes"], pulled["table"], pulled["before"])
    equations.pull_back(equations.steps[0], adjoint)

    jacobian = np.zeros((equations.nodes, *nodes.shape))
    first, second = equations.edges
    jacobian[np.diag_indices(equations.nodes)] = balance.diagonal
    np.add.at(jacobian, (first, second), balance.upper)
    np.add.at(jacobian, (second, first), balance.lower)

    for name, values in inputs.items():
        for row in range(name == "table", len(values)):  # row 0 of the table is no variable
            shift = 1e-6 * (np.arange(len(values)) == row)[:, None]
            above = evaluated(equations, **{**inputs, name: in_lanes(values + shift)})
            below = evaluated(equations, **{**inputs, name: in_lanes(values - shift)})
            residual_slopes = (above.residual - below.residual) / 2e-6
            state_slopes = (above.state - below.state) / 2e-6
            expected = (by_residual * residual_slopes).sum(axis=0) + (by_state * state_slopes).sum(axis=0)
            np.testing.assert_allclose(pulled[name][row], expected, atol=1e-6, err_msg=f"{name} {row}")
            if name == "nodes":
                np.testing.assert_allclose(jacobian[:, row], residual_slopes, atol=1e-6)
