"""What `check` does with a loaded case, as the lines that it prints."""

from argparse import Namespace
from collections.abc import Sequence
from functools import partial

from postrisk_mpi.amounts import counted, duration
from postrisk_mpi.case.load import Case
from postrisk_mpi.case.progress import tracked
from postrisk_mpi.cli.reading import reading_lines
from postrisk_mpi.job.check import Trial, estimate_costs, try_models
from postrisk_mpi.job.comparison import compare, draws_for, write_comparison
from postrisk_mpi.job.draws import Draws, run_draws
from postrisk_mpi.job.twin_check import try_twin, twin_lines
from postrisk_mpi.job.weights import group_lines, weight_doubts
from postrisk_mpi.job.wording import amount, cost_text
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.priors.joint import fields_of
from postrisk_mpi.smc.forecast import forecast, with_draws

_MOST_VALUES = 6


def check_lines(cases: Sequence[Case], arguments: Namespace, team: Team) -> list[str]:
    """Check the forecasts one after the other, on rank 0. Collective."""
    lines = []
    for place in tracked("checking", range(len(cases))):
        if place:
            cases[place - 1].rest()
            cases[place].wake(team)
        lines += team.once(partial(_further_lines if place else _first_lines, cases[place], arguments))
    return lines


def _first_lines(case: Case, arguments: Namespace) -> list[str]:
    """Try the models and compare them with the data. Return the verdict, the data as read, and the costs."""
    trials = try_models(case)
    reading = []
    doubts = False
    if case.observations:
        count = draws_for(trials[0].seconds) if arguments.draws is None else arguments.draws
        comparison = compare(case, count)
        reading = reading_lines(comparison, write_comparison(comparison, case.path, arguments.out))
        doubts = bool(comparison.far_outside.any())
        if case.observations.grouped:
            reading += group_lines(comparison)
            doubts |= bool(weight_doubts(comparison))
    draws = run_draws(case, trials)
    verdict = "can run, but its model fails on some draws" if draws.causes else "is in order"
    if doubts:
        verdict = "can run, but see the warning about its data"
    lines = [f"{case.path} {verdict}: {_contents(case)}.", *case.notes, *reading]
    return lines + _cost_lines(case, trials, draws, arguments.repeats)


def _further_lines(case: Case, arguments: Namespace) -> list[str]:
    trials = try_models(case)
    heading = f"Forecast {case.forecast} (its costs include the first stage, which is run only once):"
    return [heading, *_cost_lines(case, trials, run_draws(case, trials), arguments.repeats)]


def _contents(case: Case) -> str:
    parts = []
    for field in fields_of(case.prior):
        name = f"the {'series' if field.in_time else 'field'} {field.name}" if field.name else "a field"
        size = " x ".join(map(str, field.grid.shape))
        parts.append(f"{name} of {size} {'stress periods' if field.in_time else 'cells'}")
    if case.prior.names:
        parts.append(counted(len(case.prior.names), "scalar parameter"))
    parts.append(counted(len(case.observations.names), "observation") if case.observations else "no data")
    return ", ".join(parts)


def _cost_lines(case: Case, trials: list[Trial], draws: Draws, repeats: int) -> list[str]:
    twin = try_twin(case, draws)
    costs_of = partial(
        estimate_costs, case, draws.retimed(trials), repeats, times=twin.times if twin else None
    )
    costs = costs_of(forecast(case.problem, case.settings))
    otherwise = []
    if twin and twin.preview and all(twin.preview.probabilities):
        otherwise = [f"{'':14}or {costs.cost.total:,.0f} if chains must take over from the weighted draws"]
        costs = costs_of(with_draws(case.problem, case.settings, twin.preview.features))
    lines = [*draws.warnings(), *twin_lines(case, twin), "On a draw from the prior:"]
    for trial in trials:
        values = ", ".join(f"{value:.5g}" for value in trial.values[:_MOST_VALUES])
        if len(trial.values) > _MOST_VALUES:
            values += ", ..."
        lines.append(f"  the {trial.name} gave {values}, in {duration(trial.seconds)}")
        lines += [f"  Warning: it failed on another draw: {cause}" for cause in dict.fromkeys(trial.failures)]
    return [
        *lines,
        f"A rough estimate for {counted(repeats, 'repeat')} of {counted(costs.particles, 'particle')}:",
        f"  model runs  {costs.forward:,} forward and {costs.quantity:,} for the quantity of interest",
        f"  cost        {cost_text(costs.cost)}",
        *otherwise,
        f"  core-hours  {costs.core_seconds / 3600:.3g} ({duration(costs.core_seconds)} on one core)",
        f"  ranks       about {costs.busy_ranks:,} for each repeat stay busy, and up to {costs.chains:,} can "
        "work. Spend more on --repeats",
        f"  memory      {amount(costs.rank_bytes)} a rank, "
        f"and {amount(costs.particle_bytes)} shared among a repeat's ranks",
        f"  disk        {amount(costs.disk_bytes)}",
    ]
