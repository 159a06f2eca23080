"""One function for each command: it calls the job, prints, and returns an exit status other than 0.

Each imports what it needs, so that `--help` and a mistyped flag answer at once.
"""

import contextlib
import json
import math
import shlex
import sys
import tempfile
from argparse import Namespace
from collections import ChainMap, Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from postrisk_mpi.errors import CAN_RESUME, PostriskError
from postrisk_mpi.parallel import launch
from postrisk_mpi.parallel.stop import StopRequest

if TYPE_CHECKING:
    from postrisk_mpi.case.load import Case
    from postrisk_mpi.parallel.team import Team


def _world(one_job: bool = False) -> "Team":
    launch.start(one_job)
    from postrisk_mpi.parallel.team import Team

    return Team()


def _overrides(arguments: Namespace) -> tuple[str, ...]:
    return (*arguments.set, *([] if arguments.seed is None else [f"seed={arguments.seed}"]))


@contextlib.contextmanager
def _loaded(arguments: Namespace, team: "Team", needs_values: bool) -> Iterator["list[Case]"]:
    """One case for each forecast. Model runs that fail meanwhile are kept, and shown at the end."""
    from postrisk_mpi.case.load import load_forecasts
    from postrisk_mpi.models import kept

    # The current folder will not do, as it may be the model's own.
    failed = Path(team.once(lambda: tempfile.mkdtemp(prefix="failed-runs-")))
    try:
        with kept.added_to(PostriskError, failed), contextlib.ExitStack() as stack:
            cases = load_forecasts(arguments.case, _overrides(arguments), team, failed, needs_values)
            yield [stack.enter_context(contextlib.closing(case)) for case in cases]
    finally:
        with contextlib.suppress(OSError):
            failed.rmdir()  # if it is empty
    by_cause = ChainMap(*team.collect(kept.accounts(failed)))  # each host has a folder of its own
    for account in by_cause.values() if team.leads else ():
        print(account, file=sys.stderr)


def _say(*lines: str, team: "Team | None" = None) -> None:
    if team is None or team.leads:
        print(*lines, sep="\n", flush=True)


def run(arguments: Namespace, stop: StopRequest) -> int:
    team = _world(one_job=True)
    stop.listen()
    stop.walltime = math.inf if arguments.walltime is None else arguments.walltime
    from postrisk_mpi.cli.progress import Display
    from postrisk_mpi.job import wording
    from postrisk_mpi.job.driver import Source, run_job
    from postrisk_mpi.job.options import Options

    keep_bytes = None if arguments.keep_gb is None else 1e9 * arguments.keep_gb
    given = {
        name: getattr(arguments, name)
        for name in ("repeats", "first_repeat", "checkpoint_every", "side_by_side")
    }
    given = {name: value for name, value in {**given, "keep_bytes": keep_bytes}.items() if value is not None}
    options = Options(arguments.out, arguments.command, **given)
    with contextlib.closing(Display(team.leads, arguments.quiet)) as display:
        summary = run_job(Source.of_file(arguments.case, _overrides(arguments)), options, team, stop, display)
    if summary.status != "complete":
        return CAN_RESUME
    figures = f"For figures: postrisk report {shlex.quote(str(arguments.out))}"
    _say(*wording.answer(summary), *[figures] * (not arguments.quiet), team=team)
    return 0


def check(arguments: Namespace) -> None:
    team = _world()
    from postrisk_mpi.cli.reading import reading_lines
    from postrisk_mpi.cli.texts import check_lines, cost_lines
    from postrisk_mpi.job.check import Trial, estimate_costs, try_models
    from postrisk_mpi.job.comparison import compare, draws_for, write_comparison
    from postrisk_mpi.job.draws import Draws, run_draws
    from postrisk_mpi.job.memory import require_countable
    from postrisk_mpi.job.twin_check import try_twin, twin_lines
    from postrisk_mpi.job.weights import group_lines, weight_doubts

    def costs(case: "Case", trials: list[Trial], draws: Draws) -> list[str]:
        twin = try_twin(case, draws)
        guess = estimate_costs(case, trials, arguments.repeats, twin.seconds if twin else 0.0)
        return [*draws.warnings(), *twin_lines(case, twin), *cost_lines(trials, guess, arguments.repeats)]

    def report(case: "Case") -> list[str]:
        trials, reading, doubts = try_models(case), [], False
        if case.observations:
            comparison = compare(
                case, draws_for(trials[0].seconds) if arguments.draws is None else arguments.draws
            )
            reading = reading_lines(comparison, write_comparison(comparison, case.path, arguments.out))
            doubts = bool(comparison.far_outside.any())
            if case.observations.grouped:
                reading += group_lines(comparison)
                doubts |= bool(weight_doubts(comparison))
        draws = run_draws(case, sum(trial.seconds for trial in trials))
        return [*check_lines(case, doubts, bool(draws.causes)), *reading, *costs(case, trials, draws)]

    def further(case: "Case") -> list[str]:
        trials = try_models(case)
        return [
            f"Forecast {case.forecast} (its costs include the first stage, which is run only once):",
            *costs(case, trials, run_draws(case, sum(trial.seconds for trial in trials))),
        ]

    with _loaded(arguments, team, needs_values=True) as (case, *others):
        case.require_goal()
        require_countable(case)
        lines = team.once(lambda: report(case) + [line for other in others for line in further(other)])
        _say(*lines, team=team)


def simulate(arguments: Namespace) -> None:
    team = _world()
    from postrisk_mpi.case.joined import JoinedModel
    from postrisk_mpi.job.simulate import quiet_output, simulate_file
    from postrisk_mpi.store.summary import strict

    with quiet_output(), _loaded(arguments, team, needs_values=False) as (case, *others):
        result = simulate_file(case, arguments.parameters, team)
        printed: dict[str, object] = {"forward": result.forward, "quantity": result.quantity}
        if case.forecasts:  # a joined one has no quantity until a run has found its scales
            own = (one for one in others if not isinstance(one.model, JoinedModel))
            found = {one.forecast: simulate_file(one, arguments.parameters, team).quantity for one in own}
            printed["forecasts"] = {case.forecast: result.quantity, **found}
    _say(json.dumps(strict(printed)), team=team)
    for note in case.notes if team.leads else ():
        print(note, file=sys.stderr)
    for cause, count in Counter(result.failures).items() if team.leads else ():
        print(f"Warning: {count} of the model runs failed: {cause}", file=sys.stderr)
    if team.leads and (count := result.quantity.count(-math.inf)):
        print(f"Warning: {count} of the nulls stand for minus infinity, as in a dry cell.", file=sys.stderr)


def synth(arguments: Namespace) -> None:
    team = _world()
    from postrisk_mpi.cli.texts import synth_lines
    from postrisk_mpi.job.synth import synthesise

    with _loaded(arguments, team, needs_values=False) as (case, *_):
        made = team.once(lambda: synthesise(case, arguments.out, arguments.truth))
    _say(*synth_lines(made, arguments.case), team=team)


def status(arguments: Namespace) -> None:
    from postrisk_mpi.cli.texts import status_lines
    from postrisk_mpi.store.reading import read_status

    found = read_status(arguments.folder)
    _say(*([found.summary.to_json().rstrip()] if arguments.json else status_lines(arguments.folder, found)))


def report(arguments: Namespace) -> None:
    from postrisk_mpi.report import write_report

    maps = arguments.maps or arguments.crs is not None
    page = write_report(
        arguments.folder, arguments.prior, other_folder=arguments.compare, maps=maps, crs=arguments.crs
    )
    _say(f"Wrote {page}", *[f"Wrote {page.with_name('report') / 'maps.gpkg'}"] * maps)


def heads(arguments: Namespace) -> None:
    team = _world()
    from postrisk_mpi.job.heads import compute_heads

    runs = compute_heads(arguments.folder, arguments.particles, arguments.std, arguments.case, team)
    report = shlex.join(["postrisk", "report", str(arguments.folder)])
    _say(
        f"Wrote {arguments.folder / 'heads.nc'} from {runs:,} runs of the flow model. To see it: {report}",
        team=team,
    )


def pool(arguments: Namespace) -> None:
    from postrisk_mpi.job import wording
    from postrisk_mpi.job.pool import pool_runs

    _say(*wording.answer(pool_runs(arguments.folders, arguments.out)))


def export(arguments: Namespace) -> None:
    team = _world()
    from postrisk_mpi.job.export import export

    which = (arguments.realisation, arguments.particle)
    quantity, ensembles = team.once(lambda: export(arguments.folder, arguments.out, *which, arguments.case))
    if quantity is not None:
        _say(f"Wrote {arguments.out}, a realisation whose quantity of interest is {quantity:.6g}.", team=team)
    for name, size in ensembles.items():
        _say(f"Wrote the {name} ensemble of {size:,} members as {arguments.out / name}.*", team=team)


def init(arguments: Namespace) -> None:
    from postrisk_mpi.job.examples import copy_example, examples

    if arguments.example is None:
        _say(
            "Examples for `postrisk init EXAMPLE DIR`:",
            *(f"  {name:18} {text}" for name, text in examples().items()),
        )
        return
    case = copy_example(arguments.example, arguments.folder or Path(arguments.example))
    words = shlex.join(["postrisk", "run", str(case), "--out", str(case.parent / "run")])
    _say(f"Wrote {case}. Run it with:", f"  {words}")


def doctor(arguments: Namespace) -> int:
    from postrisk_mpi.job.doctor import examine

    findings = examine()
    if findings.leads:
        _say(*findings.lines)
    return 0 if findings.ok else 1
