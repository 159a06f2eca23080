"""The Freyberg project of ../shared, with a close stand-in for MODFLOW that is about 25 times as fast.

    python benchmarks/pest_freyberg.py overhead
    python benchmarks/pest_freyberg.py runs [--seeds 5] [--equations] [--set sampler.budget=20000]
    python benchmarks/pest_freyberg.py mcmc [--steps 4000]

`overhead` times one run through the project against the bare `mf6`, and compares the stand-in with it. `runs`
gives the stand-in to the sampler as a black box, or with `--equations` as a twin with gradients. `mcmc` is
the independent reference: plain Metropolis chains that share no code with the samplers. The stand-in is the
twin of the same model as a `modflow` case.
"""

import argparse
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from guided import start_study
from problems import solve
from support import SHARED

from postrisk_mpi.case.load import load_case
from postrisk_mpi.case.problem import build_problem
from postrisk_mpi.models.base import Runs
from postrisk_mpi.models.executables import find_executable
from postrisk_mpi.models.twin.base import TwinRuns
from postrisk_mpi.smc import recipes
from postrisk_mpi.smc.estimates.pool import pool

ARRAYS = {"npf_k33": "k33", "sto_ss": "ss", "sto_sy": "sy"}
CELLS, PERIODS, CHAINS = (3, 40, 20), 25, 32


def write_modflow_case(project, folder):
    """Returns the case file, and each PEST parameter's place in its row of log-multipliers."""
    names, size = project.prior.names, math.prod(CELLS)
    project.model.export(project.prior.parameters(np.zeros((1, len(names))))[0], folder / "model")
    wells = sorted({tuple(map(int, name.split("_")[1:4])) for name in names if name.startswith("welflx")})
    series = ["rain", *(f"well{number}" for number in range(len(wells)))]

    def place(name):
        kind, *numbers = (
            part if not part.isdigit() else int(part)
            for part in name.replace("npf_", "npf").replace("sto_", "sto").split("_")
        )
        if kind in ("rch", "welflx"):
            return (
                4 * size + PERIODS * (kind == "welflx" and 1 + wells.index(tuple(numbers[:3]))) + numbers[-1]
            )
        return size * ["npfk", "npfk33", "stoss", "stosy"].index(kind) + np.ravel_multi_index(numbers, CELLS)

    rows = ["name,layer,row,column,date,value,std"]
    for observation in project.observations.names:
        name, _, day = observation.rpartition("_")
        cell = ",," if name == "gage_1" else ",".join(str(int(index) + 1) for index in name.split("_")[1:])
        rows.append(f"{name},{cell},{day[:4]}-{day[4:6]}-{day[6:]},0,1")
    (folder / "observations.csv").write_text("\n".join(rows))
    uncertain = ['{ array = "k", apply = "multiply" }']
    uncertain += [f'{{ array = "{name}", field = "{name}", apply = "multiply" }}' for name in ARRAYS.values()]
    uncertain.append('{ package = "rch", array = "recharge", series = "rain", apply = "multiply" }')
    uncertain += [
        f'{{ package = "wel", array = "q", cells = [{[at + 1 for at in cell]}], series = "{name}", '
        'apply = "multiply" }'
        for cell, name in zip(wells, series[1:], strict=True)
    ]
    field = "mean = 0.0, std = 0.1, length = 100.0"
    (folder / "case.toml").write_text(f"""
        [prior]
        kind = "field"
        {field.replace(", ", chr(10))}
        fields = [{", ".join(f'{{ name = "{name}", {field} }}' for name in ARRAYS.values())}]
        series = [{", ".join(f'{{ name = "{name}", std = 0.1, time = 1.0 }}' for name in series)}]
        [model]
        kind = "modflow"
        folder = "model"
        flow = "mfsim.nam"
        start = 2015-12-30
        outputs.gage_1 = {{ kind = "streamflow", reach = 39 }}
        uncertain = [{", ".join(uncertain)}]
        [model.quantity]
        kind = "lowest_outflow"
        package = "sfr"
        boundname = "tailwater"
        during = [2016-11-29, 2016-12-01]
        [data]
        file = "observations.csv"
        [hazard]
        below = [0.0]
    """)
    return folder / "case.toml", np.array(list(map(place, names)))


class StandIn:
    """Takes the PEST project's parameters. Its `twin` is still the project's, which knows no equations."""

    def __init__(self, project, folder):
        path, self._places = write_modflow_case(project, folder)
        self.case, self.twin = load_case(path), project.model.twin
        self._equations, self._size = self.case.model.twin(), len(self.case.prior.moments()[0])
        self._centre = project.prior.parameters(np.zeros((1, project.prior.size)))
        self.batch, self._quantities = self._equations.batch, {}

    def run(self, parameters):
        rows = np.zeros((len(parameters), self._size))
        rows[:, self._places] = np.log(parameters / self._centre)
        return self._equations.run(rows, True)

    def outputs(self, parameters):
        runs = (self.run(parameters[at : at + self.batch]) for at in range(0, len(parameters), self.batch))
        return np.vstack([np.column_stack([one.predictions, -one.branches.min(axis=1)]) for one in runs])

    def slopes(self, parameters, weights):
        """Of the weighted predictions, by the parameters."""
        runs = self.run(parameters)
        return runs.pull_back(weights, np.zeros_like(runs.branches))[:, self._places] / parameters

    def with_equations(self):
        """Let the sampler use the stand-in's own gradients, which no PEST project offers."""

        def run(parameters, quantity):
            runs = self.run(parameters)

            def pull_back(by_predictions, by_branches):
                by_gains = -by_branches if quantity else np.zeros_like(runs.branches)
                return runs.pull_back(by_predictions, by_gains)[:, self._places] / parameters

            return TwinRuns(runs.predictions, -runs.branches[:, : int(quantity)], pull_back)

        self.twin = lambda: SimpleNamespace(run=run, batch=self.batch, branches=1, reduction="highest")

    def forward(self, parameters):
        outputs = self.outputs(parameters)
        self._quantities = dict(zip(map(bytes, parameters), outputs[:, -1], strict=True))
        return Runs(outputs[:, :-1])

    def quantity(self, parameters, limit=math.inf):
        known = [self._quantities.get(bytes(row)) for row in parameters]
        return Runs(self.outputs(parameters)[:, -1] if None in known else np.array(known))


def overhead(project, stand_in, folder):
    rows, ratios = (
        project.prior.parameters(np.random.default_rng(1).normal(size=(21, project.prior.size))),
        [],
    )
    real = []
    for number, row in enumerate(rows):
        project.model.export(row, folder / str(number))
        began = time.perf_counter()
        subprocess.run(find_executable(["mf6"]), cwd=folder / str(number), check=True, capture_output=True)
        between = time.perf_counter()
        real.append([*project.model.forward(row[None]).values[0], *project.model.quantity(row[None]).values])
        ratios.append((time.perf_counter() - between) / (between - began))
    print(
        "one run over the bare mf6: median {1:.3f}, quartiles {0:.3f} and {2:.3f}".format(
            *np.quantile(ratios, [0.25, 0.5, 0.75])
        )
    )
    apart = stand_in.outputs(rows) - real
    worst = np.sqrt(np.mean((apart[:, :-1] / project.noise.stds) ** 2, axis=0)).max()
    print(
        f"the stand-in's predictions are within {worst:.2f} "
        f"standard errors; its forecast differs by {apart[:, -1].mean():.1f} ± {apart[:, -1].std():.1f}"
    )


def runs(project, stand_in, seeds):
    problem = build_problem(project.prior, stand_in, project.noise, project.problem.hazard)
    for seed in seeds:
        began, forecasts = time.process_time(), []

        def watch(state, record, forecasts=forecasts):
            if record and record.milestone == "posterior":
                chains = state.chains if hasattr(state, "chains") else state.population.chains
                forecasts[:] = stand_in.outputs(
                    project.prior.parameters(chains.particles.flat().states[:2000])
                )[:, -1]

        found = pool(
            [solve(problem, project.settings, seed, kind=recipes.choose, watch=watch)[0]], problem.hazard
        )
        answers = (
            "{:.3g} ({:.3g} to {:.3g})".format(one.probability, *one.interval) for one in found.hazards
        )
        print(
            f"seed {seed}: {', '.join(answers)}; "
            f"forecast {np.mean(forecasts):.1f} ± {np.std(forecasts):.1f}; "
            f"{found.evaluations.runs} runs, {time.process_time() - began:.0f} CPU s",
            *(f"\n  {text[:90]}" for text in found.warnings),
            flush=True,
        )


def mcmc(project, stand_in, steps):
    """Crank-Nicolson steps about a Laplace approximation, which only shapes the proposals."""
    prior, noise, generator = project.prior, project.noise, np.random.default_rng(1)
    states = generator.normal(size=(CHAINS, prior.size))
    for _ in range(4):  # Gauss-Newton steps of perturbed fits, with slopes averaged over some of them
        slopes = np.zeros((noise.size, prior.size))
        for row, weights in zip(slopes, np.diag(1 / noise.stds), strict=True):
            some = states[generator.choice(CHAINS, stand_in.batch, replace=False)]
            own = stand_in.slopes(prior.parameters(some), np.tile(weights, (len(some), 1)))
            row[:] = prior.pull_back(some, own[:, None]).mean(axis=(0, 1))
        misfits = noise.residuals(stand_in.outputs(prior.parameters(states))[:, :-1])
        gain = np.linalg.solve(slopes @ slopes.T + np.eye(noise.size), slopes)
        centre = (states @ slopes.T - misfits).mean(axis=0) @ gain
        draws = generator.normal(size=states.shape)
        states = centre + draws - (draws @ slopes.T + generator.normal(size=misfits.shape)) @ gain

    def evaluate(states):
        outputs, apart = stand_in.outputs(prior.parameters(states)), states - centre
        approximation = np.square(apart).sum(axis=1) + np.square(apart @ slopes.T).sum(axis=1)
        fit = np.square(noise.residuals(outputs[:, :-1])).sum(axis=1) + np.square(states).sum(axis=1)
        return 0.5 * (approximation - fit), outputs[:, -1]

    (logs, forecasts), trace, accepted = evaluate(states), [], 0.0
    for _ in range(steps):
        draws, size = generator.normal(size=states.shape), generator.uniform(0.2, 1.0, (CHAINS, 1))
        draws -= (draws @ slopes.T + generator.normal(size=misfits.shape)) @ gain
        proposed = centre + np.sqrt(1 - size**2) * (states - centre) + size * draws
        new_logs, new_forecasts = evaluate(proposed)
        moved = np.log(generator.uniform(size=CHAINS)) < new_logs - logs
        states[moved], logs[moved], forecasts[moved] = proposed[moved], new_logs[moved], new_forecasts[moved]
        trace.append(forecasts.copy())
        accepted += moved.mean() / steps
    kept = np.array(trace[steps // 10 :])
    chains = {"mean": kept.mean(axis=0), "spread": np.sqrt(np.square(kept - kept.mean()).mean(axis=0))}
    chains |= {
        f"P(at least {level:g})": (kept >= level).mean(axis=0) for level in project.problem.hazard.thresholds
    }
    print(f"{CHAINS} chains of {steps:,} steps, {accepted:.0%} accepted")
    for name, values in chains.items():
        print(f"{name}: {values.mean():.4g} ± {values.std(ddof=1) / math.sqrt(CHAINS):.2g}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=["overhead", "runs", "mcmc"])
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--equations", action="store_true")
    arguments, seeds = start_study(parser, 5)
    with tempfile.TemporaryDirectory() as folder:
        project = load_case(SHARED / "cases/usgs-freyberg/pest.toml", arguments.set)
        stand_in = StandIn(project, Path(folder))
        if arguments.equations:
            stand_in.with_equations()
        if arguments.study == "overhead":
            overhead(project, stand_in, Path(folder))
        elif arguments.study == "mcmc":
            mcmc(project, stand_in, arguments.steps)
        else:
            runs(project, stand_in, seeds)
        project.close()
        stand_in.case.close()


if __name__ == "__main__":
    main()
