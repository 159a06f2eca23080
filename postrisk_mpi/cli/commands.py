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
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, TextIO

from postrisk_mpi.cli import output
from postrisk_mpi.errors import CAN_RESUME, PostriskError
from postrisk_mpi.parallel import launch
from postrisk_mpi.parallel.stop import StopRequest

if TYPE_CHECKING:
    from postrisk_mpi.case.load import Case
    from postrisk_mpi.parallel.team import Team


def _world(one_job: bool = False) -> "Team":
    """Start MPI, and return the team of all ranks."""
    launch.start(one_job)
    from postrisk_mpi.parallel.team import Team

    return Team()


def _overrides(arguments: Namespace) -> tuple[str, ...]:
    seed = [] if arguments.seed is None else [f"seed={arguments.seed}"]
    return (*arguments.set, *seed)


@contextlib.contextmanager
def _loaded(
    arguments: Namespace, team: "Team", samples: bool, only: Sequence[str] | None = None
) -> Iterator["list[Case]"]:
    """Yield the cases of `load_forecasts`. Model runs that fail meanwhile are kept, and shown at the end."""
    from postrisk_mpi.case.load import load_forecasts
    from postrisk_mpi.models import kept

    # The current folder will not do, as it may be the model's own.
    failed = Path(team.once(lambda: tempfile.mkdtemp(prefix="failed-runs-")))
    try:
        with kept.added_to(PostriskError, failed), contextlib.ExitStack() as stack:
            cases = load_forecasts(
                arguments.case,
                _overrides(arguments),
                team,
                failed,
                needs_values=samples,
                only=only,
                samples=samples,
            )
            yield [stack.enter_context(contextlib.closing(case)) for case in cases]
    finally:
        with contextlib.suppress(OSError):
            failed.rmdir()  # if it is empty
    by_cause = ChainMap(*team.collect(kept.accounts(failed)))  # each host has a folder of its own
    _say(*by_cause.values(), team=team, file=sys.stderr)


def _say(*lines: str, team: "Team | None" = None, file: TextIO | None = None) -> None:
    """Print the lines once for the whole team."""
    if lines and (team is None or team.leads):
        print(*lines, sep="\n", file=file, flush=True)


def run(arguments: Namespace, stop: StopRequest) -> int:
    """Serves `run` and `mcmc`."""
    team = _world(one_job=True)
    stop.listen()
    stop.walltime = math.inf if arguments.walltime is None else arguments.walltime
    from postrisk_mpi.cli.progress import Display
    from postrisk_mpi.job import wording
    from postrisk_mpi.job.driver import Source, run_job
    from postrisk_mpi.job.options import Options

    flags = ("repeats", "first_repeat", "checkpoint_every", "side_by_side")
    given = {name: value for name, value in vars(arguments).items() if name in flags and value is not None}
    if arguments.keep_gb is not None:
        given["keep_bytes"] = 1e9 * arguments.keep_gb
    options = Options(arguments.out, arguments.command, **given)
    with contextlib.closing(Display(team.leads, arguments.quiet)) as display:
        summary = run_job(Source.of_file(arguments.case, _overrides(arguments)), options, team, stop, display)
    if summary.status != "complete":
        return CAN_RESUME
    _say(*wording.answer(summary), team=team)
    if not arguments.quiet:
        _say(f"For figures: postrisk report {shlex.quote(str(arguments.out))}", team=team)
    return 0


class _Interruption(StopRequest):
    """Has each stop signal end the work at once, for a command that has nothing to store."""

    def _note(self, number: int, frame: FrameType | None) -> None:
        raise KeyboardInterrupt


def check(arguments: Namespace) -> None:
    team = _world()
    from postrisk_mpi.cli.check import check_lines
    from postrisk_mpi.cli.progress import loops_shown
    from postrisk_mpi.job.memory import require_countable

    interruption = _Interruption()
    interruption.listen()
    try:
        with loops_shown(team.leads), _loaded(arguments, team, samples=True) as cases:
            cases[0].require_goal()
            require_countable(cases[0])
            _say(*check_lines(cases, arguments, team), team=team)
    finally:
        interruption.restore()


def simulate(arguments: Namespace) -> None:
    team = _world()
    from postrisk_mpi.case.joined import JoinedModel
    from postrisk_mpi.job.simulate import simulate_file
    from postrisk_mpi.store.summary import strict

    with output.diverted(), _loaded(arguments, team, samples=False) as (case, *others):
        result = simulate_file(case, arguments.parameters, team)
        printed: dict[str, object] = {"forward": result.forward, "quantity": result.quantity}
        if case.forecasts:
            printed["forecasts"] = {case.forecast: result.quantity} | {
                other.forecast: simulate_file(other, arguments.parameters, team).quantity
                for other in others
                if not isinstance(other.model, JoinedModel)  # it has no quantity until a run finds its scales
            }
    _say(json.dumps(strict(printed)), team=team)
    notes = list(case.notes)
    for cause, count in Counter(result.failures).items():
        notes.append(f"Warning: {count} of the model runs failed: {cause}")
    if count := result.quantity.count(-math.inf):
        notes.append(f"Warning: {count} of the nulls stand for minus infinity, as in a dry cell.")
    _say(*notes, team=team, file=sys.stderr)


def synth(arguments: Namespace) -> None:
    team = _world()
    from postrisk_mpi.cli.texts import synth_lines
    from postrisk_mpi.job.synth import synthesise

    with _loaded(arguments, team, samples=False, only=()) as (case,):
        made = team.once(lambda: synthesise(case, arguments.out, arguments.truth))
    _say(*synth_lines(made, arguments.case), team=team)


def status(arguments: Namespace) -> None:
    from postrisk_mpi.cli.texts import status_lines
    from postrisk_mpi.store.reading import read_status

    state = read_status(arguments.folder)
    _say(*([state.summary.to_json().rstrip()] if arguments.json else status_lines(arguments.folder, state)))


def report(arguments: Namespace) -> None:
    from postrisk_mpi.report import write_report

    maps = arguments.maps or arguments.crs is not None
    page = write_report(
        arguments.folder, arguments.prior, other_folder=arguments.compare, maps=maps, crs=arguments.crs
    )
    _say(f"Wrote {page}")
    if maps:
        _say(f"Wrote {page.with_name('report') / 'maps.gpkg'}")


def heads(arguments: Namespace) -> None:
    team = _world()
    from postrisk_mpi.job.heads import compute_heads

    runs = compute_heads(arguments.folder, arguments.particles, arguments.std, arguments.case, team)
    hint = f"To see it: postrisk report {shlex.quote(str(arguments.folder))}"
    _say(f"Wrote {arguments.folder / 'heads.nc'} from {runs:,} runs of the flow model. {hint}", team=team)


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
        _say("Examples for `postrisk init EXAMPLE DIR`:")
        _say(*(f"  {name:18} {text}" for name, text in examples().items()))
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
