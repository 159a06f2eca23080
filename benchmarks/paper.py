"""Regenerate the paper's Tables 1 and 2 and its adaptive-level experiment, beside the printed values.

    mpiexec -n 2 python benchmarks/paper.py SMC_groundwater [--rows 1a 2 ...] [--repeats 10] [--keep FILE]

SMC_groundwater is the authors' repository, of which the two .mat files are read. The 2D rows use the native
engine. Each rank takes whole repeats; in the MH and Monte Carlo rows a repeat is a chain. With --keep, every
finished repeat is added to FILE, and those already there are not run again.
"""

import argparse
import contextlib
import json
import math
import sys
import tempfile
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from paper_rows import ROWS, TABLES, write_cases
from threadpoolctl import threadpool_limits

from postrisk_mpi.case.load import load_case
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import levels, recipes
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.state import Context


@dataclass(frozen=True)
class Repeat:
    """One estimate for each threshold of a row."""

    row: str
    number: int
    estimates: list[float]
    forward: int
    quantity: int
    exponents: list[float]
    levels: list[float]
    seconds: float


def interpolated_level(settings, goals, target, scores):
    """The paper's rule: an interpolated quantile, and all that reach it survive. It is biased."""
    goal = min(goal for goal in goals if target.score is None or goal > target.score)
    return Target(target.exponent, min(float(np.quantile(scores, settings.discard)), goal))


def complete(method, name, keys, folder, team, number):
    """Run to the end. Each row has its own seed, so no two rows share random numbers."""
    overrides = [f"{key}={toml(value)}" for key, value in keys.items()]
    with contextlib.closing(load_case(folder / ROWS[name].case, overrides)) as case:
        sampler = method(Context(case.problem, case.settings, team, list(ROWS).index(name) + 1, number))
        state = sampler.start()
        while not sampler.finished(state):
            state, _ = sampler.step(state)
        return sampler.outcome(state), state, case.problem.hazard


def run_repeat(name, number, folder, done):
    row, began = ROWS[name], time.process_time()
    keys = dict(row.keys)
    if row.sequences_of:
        earlier = done[row.sequences_of, number]
        keys |= {"posterior.exponents": earlier.exponents, "risk.levels": sorted(set(earlier.levels))}
    with mock.patch.object(
        levels, "next_level", interpolated_level if row.interpolated else levels.next_level
    ):
        outcome, _, _ = complete(recipes.plain, name, keys, folder, Team.alone(), number)
    return Repeat(
        name,
        number,
        [math.exp(point.log_probability) for point in outcome.hazards],
        outcome.evaluations.forward,
        outcome.evaluations.quantity,
        [record.exponent for record in outcome.history if record.stage == "posterior"],
        [record.level for record in outcome.history if record.stage == "risk"],
        time.process_time() - began,
    )


def run_chains(name, count, shorten, folder, team):
    """Collective: the estimate of each chain. With data, its first tenth is burn-in."""
    row, began = ROWS[name], time.process_time()
    steps, samples = (max(length // shorten, 20) for length in row.chain)
    keys = row.keys | {"mcmc.chains": count, "mcmc.steps": steps}
    if "data.file" in keys:
        thin = max(9 * steps // (10 * samples), 1)
        keys |= {"mcmc.thin": thin, "mcmc.burn_in": max(steps - thin * samples, steps // 10)}
    outcome, state, hazard = complete(recipes.mcmc, name, keys, folder, team, 1)
    hits, runs = team.gather(state.sums.hits), outcome.evaluations
    shares = hits[:, [state.estimates.scores.index(goal) for goal in hazard.goals]] / hits[:, -1:]
    seconds = sum(team.collect(time.process_time() - began)) / count
    if team.leads and outcome.diagnostics:
        print(f"{name}: R-hat {outcome.diagnostics['r_hat']:.3f}", file=sys.stderr)
    return [
        Repeat(name, number, estimates, runs.forward // count, runs.quantity // count, [], [], seconds)
        for number, estimates in enumerate(shares.tolist(), 1)
    ]


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


def statistics(values, unit):
    """The mean with its standard error, and the COV of one estimate."""
    values = np.array(values) / unit
    if len(values) < 2 or not values.any():
        return f"{values.mean():.3g}", "-"
    spread = values.std(ddof=1)
    return f"{values.mean():.3g} ± {spread / math.sqrt(len(values)):.2g}", f"{spread / values.mean():.2f}"


def cells(row, table, repeats):
    found = [row.title, str(len(repeats))]
    runs = np.mean([(repeat.forward, repeat.quantity) for repeat in repeats], axis=0) / 1000
    found.append(f"{runs[0]:,.0f} / {runs[1]:,.0f}")
    for (place, unit), printed in zip(table.columns, row.printed, strict=True):
        values = [repeat.estimates[place] for repeat in repeats]
        mean, cov = statistics(values, unit)
        found += [mean, printed[0], cov, printed[1]]
        if table.ranges:
            found += [f"{min(values) / unit:.3g} to {max(values) / unit:.3g}", printed[2]]
    if table.extra is not None:
        found.append(statistics([repeat.estimates[table.extra] for repeat in repeats], 1.0)[0])
    return [*found, f"{np.mean([repeat.seconds for repeat in repeats]):.0f}"]


def show(done, names):
    for key, table in TABLES.items():
        lines = []
        for name in (name for name in names if name.startswith(key)):
            repeats = [repeat for repeat in done.values() if repeat.row == name]
            lines += [[name, *cells(ROWS[name], table, repeats)]] if repeats else []
        if lines:
            header = ["Row", "Method", "Repeats", "Runs, thousands (G / R)", *table.header, "CPU s"]
            print(f"\n{table.title}\n")
            print(*(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *lines)), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("repository", type=Path)
    choices = [*TABLES, *ROWS]
    parser.add_argument(
        "--rows", nargs="+", choices=choices, default=list(TABLES), help="rows or whole tables"
    )
    parser.add_argument("--repeats", type=int, default=10, help="0 prints what --keep holds")
    parser.add_argument("--shorten", type=int, default=1, metavar="K", help="make the chains K times shorter")
    parser.add_argument("--keep", type=Path, metavar="FILE")
    arguments, team = parser.parse_args(), Team()
    chosen = {name for name in ROWS if name.startswith(tuple(arguments.rows))}
    names = [name for name in ROWS if name in chosen | {ROWS[other].sequences_of for other in chosen}]
    keep = arguments.keep
    stored = team.once(lambda: keep.read_text().splitlines() if keep and keep.exists() else [])
    done = {(item.row, item.number): item for item in (Repeat(**json.loads(line)) for line in stored)}
    stored_keys = set(done)

    def add(repeat):
        done[repeat.row, repeat.number] = repeat
        print(f"{repeat.row}, repeat {repeat.number}: {repeat.estimates}", file=sys.stderr)
        if keep:
            with keep.open("a") as file:
                file.write(json.dumps(asdict(repeat)) + "\n")

    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        try:
            write_cases(arguments.repository, Path(scratch))
        except OSError as error:
            parser.error(f"{error}. Give the folder that holds 1D_flow and 2D_transport.")
        for number in range(1 + team.rank, arguments.repeats + 1, team.size):
            for name in (name for name in names if not ROWS[name].chain and (name, number) not in done):
                add(run_repeat(name, number, Path(scratch), done))
        for name in names if arguments.repeats else ():
            if ROWS[name].chain and (name, arguments.repeats) not in stored_keys:
                chains = run_chains(name, max(arguments.repeats, 2), arguments.shorten, Path(scratch), team)
                for repeat in chains if team.leads else ():
                    add(repeat)
    done = {key: repeat for part in reversed(team.collect(done)) for key, repeat in part.items()}
    if team.leads:
        show(done, names)


if __name__ == "__main__":
    main()
