"""The commands, their flags and their help."""

import argparse
import difflib
import math
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from postrisk_mpi import __version__
from postrisk_mpi.errors import InputError

_MOST_DRAWS = 100_000  # one rank runs them all, and cannot resume
_ABOUT = "Given these measurements, how likely is this groundwater hazard?"
_PURPOSES = {
    "run": "estimate the probability of the hazard, given the data",
    "check": "check a case, show how its data were read, estimate the cost",
    "status": "say where a run stands, also while it runs",
    "report": "write figures and report.html",
    "heads": "compute the head in every cell, so that the report can rank places to measure it",
    "pool": "join the repeats of finished runs of one case",
    "export": "write a hazard realisation as a model folder, and ensembles for PEST",
    "simulate": "run the model on given parameters and print JSON",
    "synth": "draw a truth from the prior and write noisy observations of it",
    "mcmc": "the baseline: Metropolis-Hastings, or plain Monte Carlo",
    "init": "copy an example, or list them",
    "doctor": "say which MPI, HDF5 and executables are in use",
}
_EXAMPLES = """examples:
  postrisk init flow1d demo                               copy an example
  postrisk check demo/case.toml                           try it, and see what it will cost
  mpiexec -n 4 postrisk run demo/case.toml --out demo/run
  postrisk report demo/run                                write report.html

exit status: 0 finished, 75 stopped at a checkpoint and can resume, 2 bad input, 1 anything else
`postrisk COMMAND --help` says more."""


class _Parser(argparse.ArgumentParser):
    """The parser of the program, and of each of its commands."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options)

    def takes(self, name: str, kind: Callable[[str], object], metavar: str, text: str, **more: Any) -> None:
        """Add a flag or a positional argument, whose value `kind` reads."""
        self.add_argument(name, type=kind, metavar=metavar, help=text, **more)

    def error(self, message: str) -> NoReturn:
        """Raise, so that one rank prints the message rather than all."""
        typed = re.search(r"(?:unrecognized arguments: |invalid choice: ')([\w-]+)", message)
        close = difflib.get_close_matches(typed[1], _words(self), 1) if typed else []
        hint = f" Did you mean {close[0]}?" if close else ""
        raise InputError(f"{message}.{hint} See `{self.prog} --help`.")


def _words(parser: argparse.ArgumentParser) -> list[str]:
    """Return all flags and commands, as candidates for a mistyped one."""
    words: list[str] = []
    for action in parser._actions:
        words += action.option_strings
        for name, inner in action.choices.items() if isinstance(action.choices, dict) else ():
            words += [name, *_words(inner)]
    return words


def _whole(text: str, least: int = 1, most: float = math.inf) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text) or int(text) < least:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
    if int(text) > most:
        raise argparse.ArgumentTypeError(f"{text} is above the limit of {most:,}")
    return int(text)


def _number(text: str) -> float:
    try:
        if 0 <= float(text) <= 1e100:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 to 1e100")


def seconds(text: str) -> float:
    """Return the seconds in [D-]H:MM:SS, or in a number with a unit.

    Queues disagree on what 1:30 or a bare 90 mean, so those are refused.
    """
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d(?:\.\d+)?)", text.strip()):
        days, hours, minutes, rest = map(float, clock.groups("0"))
        return 86_400 * days + 3600 * hours + 60 * minutes + rest
    if amount := re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d)", text.strip()):
        return float(amount[1]) * {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}[amount[2]]
    raise argparse.ArgumentTypeError(f"{text!r} is not a time. Write H:MM:SS, D-HH:MM:SS, or 90s, 15m, 12h")


def _case_flags(parser: _Parser) -> None:
    parser.takes("case", Path, "CASE", "the case file")
    parser.takes("--seed", partial(_whole, least=0), "N", "in place of the case's")
    text = "change a key of the case; may be repeated"
    parser.takes("--set", str, "TABLE.KEY=VALUE", text, action="append", default=[])


def _job_flags(parser: _Parser) -> None:
    _case_flags(parser)
    takes = parser.takes
    takes("--out", Path, "DIR", "the run's folder; the same command again resumes from it", required=True)
    takes("--repeats", _whole, "K", "independent repeats (default: as many as before, or 1)")
    takes("--first-repeat", _whole, "N", "the number of the first, for the jobs of an array (default: 1)")
    takes("--walltime", seconds, "H:MM:SS", "stop at a checkpoint after this time, with exit status 75")
    takes("--checkpoint-every", seconds, "H:MM:SS", "the time between checkpoints (default: 10m)")
    takes("--side-by-side", _whole, "G", "repeats at work at one time (default: what ends soonest)")
    text = "disk for the repeats' posteriors, kept for other thresholds (default: 20)"
    takes("--keep-gb", _number, "GB", text)
    parser.add_argument("--quiet", action="store_true", help="print the answer and warnings only")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="postrisk", description=_ABOUT, epilog=_EXAMPLES)
    parser.add_argument("--version", action="version", version=f"postrisk {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, *examples: str) -> _Parser:
        epilog = "\n  ".join(["examples:", *examples])
        text = _PURPOSES[name]
        added = commands.add_parser(name, help=text, description=text, epilog=epilog)
        if name in ("status", "report", "heads", "export"):
            added.takes("folder", Path, "DIR", "the --out folder of a run")
        return added

    run = command(
        "run",
        "mpiexec -n 8 postrisk run case.toml --out run --repeats 10",
        "srun postrisk run case.toml --out run --walltime 23:30:00",
        "postrisk run case.toml --out run --set 'hazard.below=[300, 60]'",
    )
    _job_flags(run)

    check = command("check", "postrisk check case.toml --repeats 10")
    _case_flags(check)
    check.takes("--repeats", _whole, "K", "for the estimate (default: 1)", default=1)
    text = "prior draws to compare the data with (default: 5 to 30, as fit in 20 s)"
    check.takes("--draws", partial(_whole, least=0, most=_MOST_DRAWS), "N", text)
    check.takes("--out", Path, "FILE.csv", "for the table of all observations (default: CASE.check.csv)")

    status = command("status", "postrisk status run")
    status.add_argument("--json", action="store_true", help="print it in the form of summary.json")

    report = command("report", "postrisk report run --prior run-without-data")
    report.takes("--prior", Path, "DIR", "a run without the data, to compare with")
    report.takes("--compare", Path, "DIR", "any other run, to show side by side")
    report.add_argument("--maps", action="store_true", help="also write the maps as a GeoPackage, for a GIS")
    report.takes("--crs", str, "CRS", "their coordinate system, such as EPSG:32632 (default: the model's)")

    heads = command("heads", "postrisk heads run")
    text = "of the posterior and of the hazard to run (default: 100)"
    heads.takes("--particles", _whole, "N", text, default=100)
    heads.takes("--std", _number, "X", "the error of a measured head (default: as in the data)")
    heads.takes("--case", Path, "CASE", "the case file, if it has moved")

    pool = command("pool", "postrisk pool array/* --out pooled")
    pool.takes("folders", Path, "DIR", "the runs", nargs="+")
    pool.takes("--out", Path, "DIR", "where the joined results go", required=True)

    export = command("export", "postrisk export run --out model")
    export.takes("--out", Path, "DIR", "a new folder", required=True)
    either = partial(export.add_mutually_exclusive_group().add_argument, type=_whole, metavar="N")
    either("--realisation", default=1, help="of those in the report (default: 1)")
    either("--particle", help="of all hazard particles in results.nc, from 1")
    export.takes("--case", Path, "CASE", "the case file, if it has moved")

    simulate = command("simulate", "postrisk simulate case.toml --parameters fields.npy")
    _case_flags(simulate)
    simulate.takes("--parameters", Path, "FILE.npy", "its first axis counts the sets", required=True)

    synth = command(
        "synth",
        "postrisk synth case.toml --out truth --seed 7",
        "postrisk synth case.toml --out truth --truth field.npy",
    )
    _case_flags(synth)
    synth.takes("--out", Path, "DIR", "where the truth and the observations go", required=True)
    synth.takes("--truth", Path, "FILE.npy", "observe this one instead of a draw")

    _job_flags(command("mcmc", "mpiexec -n 4 postrisk mcmc case.toml --out chains"))

    init = command("init", "postrisk init", "postrisk init flow1d demo")
    init.add_argument("example", nargs="?", metavar="EXAMPLE")
    init.takes("folder", Path, "DIR", "default: the example's name", nargs="?")

    command("doctor", "mpiexec -n 2 postrisk doctor")
    return parser
