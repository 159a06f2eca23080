"""The commands, their flags and their help."""

import argparse
import difflib
import math
import re
from pathlib import Path
from typing import NoReturn

from postrisk_mpi import __version__
from postrisk_mpi.errors import InputError

_MOST_DRAWS = 100_000  # one rank runs them all, and cannot resume
_ABOUT = "Given these measurements, how likely is this groundwater hazard?"
_EXAMPLES = """examples:
  postrisk init flow1d demo                               copy an example
  postrisk check demo/case.toml                           try it, and see what it will cost
  mpiexec -n 4 postrisk run demo/case.toml --out demo/run
  postrisk report demo/run                                write report.html

exit status: 0 finished, 75 stopped at a checkpoint and can resume, 2 bad input, 1 anything else
`postrisk COMMAND --help` says more."""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raise, so that one rank prints the message rather than all."""
        typed = re.search(r"(?:unrecognized arguments: |invalid choice: ')([\w-]+)", message)
        close = difflib.get_close_matches(typed[1], _words(self), 1) if typed else []
        hint = f" Did you mean {close[0]}?" if close else ""
        raise InputError(f"{message}.{hint} See `{self.prog} --help`.")


def _words(parser: argparse.ArgumentParser) -> list[str]:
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
    """[D-]H:MM:SS, or a number with a unit. Queues disagree on what 1:30 or a bare 90 mean."""
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d(?:\.\d+)?)", text.strip()):
        return sum(
            float(part or 0) * size for part, size in zip(clock.groups(), (86_400, 3600, 60, 1), strict=True)
        )
    if amount := re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d)", text.strip()):
        return float(amount[1]) * {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}[amount[2]]
    raise argparse.ArgumentTypeError(f"{text!r} is not a time. Write H:MM:SS, D-HH:MM:SS, or 90s, 15m, 12h")


def _case_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("case", type=Path, metavar="CASE", help="the case file")
    parser.add_argument(
        "--seed", type=lambda text: _whole(text, 0), metavar="N", help="in place of the case's"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="TABLE.KEY=VALUE",
        help="change a key of the case; may be repeated",
    )


def _out(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help=text)


def _job_flags(parser: argparse.ArgumentParser) -> None:
    _case_flags(parser)
    _out(parser, "the run's folder; the same command again resumes from it")
    for flag, kind, name, text in (
        ("--repeats", _whole, "K", "independent repeats (default: as many as before, or 1)"),
        ("--first-repeat", _whole, "N", "the number of the first, for the jobs of an array (default: 1)"),
        ("--walltime", seconds, "H:MM:SS", "stop at a checkpoint after this time, with exit status 75"),
        ("--checkpoint-every", seconds, "H:MM:SS", "the time between checkpoints (default: 10m)"),
        ("--side-by-side", _whole, "G", "repeats at work at one time (default: what ends soonest)"),
        (
            "--keep-gb",
            _number,
            "GB",
            "disk for the repeats' posteriors, kept for other thresholds (default: 20)",
        ),
    ):
        parser.add_argument(flag, type=kind, metavar=name, help=text)
    parser.add_argument("--quiet", action="store_true", help="print the answer and warnings only")


def build_parser() -> argparse.ArgumentParser:
    style = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    parser = _Parser("postrisk", description=_ABOUT, epilog=_EXAMPLES, **style)  # type: ignore[arg-type]
    parser.add_argument("--version", action="version", version=f"postrisk {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, text: str, *examples: str) -> argparse.ArgumentParser:
        epilog = "\n  ".join(["examples:", *examples])
        return commands.add_parser(name, help=text, description=text, epilog=epilog, **style)  # type: ignore[arg-type]

    def run_folder(parser: argparse.ArgumentParser) -> None:
        parser.add_argument("folder", type=Path, metavar="DIR", help="the --out folder of a run")

    run = command(
        "run",
        "estimate the probability of the hazard, given the data",
        "mpiexec -n 8 postrisk run case.toml --out run --repeats 10",
        "srun postrisk run case.toml --out run --walltime 23:30:00",
        "postrisk run case.toml --out run --set 'hazard.below=[300, 60]'",
    )
    _job_flags(run)

    check = command(
        "check",
        "check a case, show how its data were read, estimate the cost",
        "postrisk check case.toml --repeats 10",
    )
    _case_flags(check)
    check.add_argument("--repeats", type=_whole, default=1, metavar="K", help="for the estimate (default: 1)")
    check.add_argument(
        "--draws",
        type=lambda text: _whole(text, 0, _MOST_DRAWS),
        metavar="N",
        help="prior draws to compare the data with (default: 5 to 30, as fit in 20 s)",
    )
    check.add_argument(
        "--out",
        type=Path,
        metavar="FILE.csv",
        help="for the table of all observations (default: CASE.check.csv)",
    )

    status = command("status", "say where a run stands, also while it runs", "postrisk status run")
    run_folder(status)
    status.add_argument("--json", action="store_true", help="print it in the form of summary.json")

    report = command(
        "report", "write figures and report.html", "postrisk report run --prior run-without-data"
    )
    run_folder(report)
    report.add_argument("--prior", type=Path, metavar="DIR", help="a run without the data, to compare with")
    report.add_argument("--compare", type=Path, metavar="DIR", help="any other run, to show side by side")
    report.add_argument("--maps", action="store_true", help="also write the maps as a GeoPackage, for a GIS")
    report.add_argument(
        "--crs", metavar="CRS", help="their coordinate system, such as EPSG:32632 (default: the model's)"
    )

    heads = command(
        "heads",
        "compute the head in every cell, so that the report can rank places to measure it",
        "postrisk heads run",
    )
    run_folder(heads)
    heads.add_argument(
        "--particles",
        type=_whole,
        default=100,
        metavar="N",
        help="of the posterior and of the hazard to run (default: 100)",
    )
    heads.add_argument(
        "--std", type=_number, metavar="X", help="the error of a measured head (default: as in the data)"
    )
    heads.add_argument("--case", type=Path, metavar="CASE", help="the case file, if it has moved")

    pool = command(
        "pool", "join the repeats of finished runs of one case", "postrisk pool array/* --out pooled"
    )
    pool.add_argument("folders", type=Path, nargs="+", metavar="DIR", help="the runs")
    _out(pool, "where the joined results go")

    export = command(
        "export",
        "write a hazard realisation as a model folder, and ensembles for PEST",
        "postrisk export run --out model",
    )
    run_folder(export)
    _out(export, "a new folder")
    which = export.add_mutually_exclusive_group()
    which.add_argument(
        "--realisation", type=_whole, default=1, metavar="N", help="of those in the report (default: 1)"
    )
    which.add_argument(
        "--particle", type=_whole, metavar="N", help="of all hazard particles in results.nc, from 1"
    )
    export.add_argument("--case", type=Path, metavar="CASE", help="the case file, if it has moved")

    simulate = command(
        "simulate",
        "run the model on given parameters and print JSON",
        "postrisk simulate case.toml --parameters fields.npy",
    )
    _case_flags(simulate)
    simulate.add_argument(
        "--parameters", type=Path, required=True, metavar="FILE.npy", help="its first axis counts the sets"
    )

    synth = command(
        "synth",
        "draw a truth from the prior and write noisy observations of it",
        "postrisk synth case.toml --out truth --seed 7",
        "postrisk synth case.toml --out truth --truth field.npy",
    )
    _case_flags(synth)
    _out(synth, "where the truth and the observations go")
    synth.add_argument("--truth", type=Path, metavar="FILE.npy", help="observe this one instead of a draw")

    mcmc = command(
        "mcmc",
        "the baseline: Metropolis-Hastings, or plain Monte Carlo",
        "mpiexec -n 4 postrisk mcmc case.toml --out chains",
    )
    _job_flags(mcmc)

    init = command("init", "copy an example, or list them", "postrisk init", "postrisk init flow1d demo")
    init.add_argument("example", nargs="?", metavar="EXAMPLE")
    init.add_argument("folder", type=Path, nargs="?", metavar="DIR", help="default: the example's name")

    command("doctor", "say which MPI, HDF5 and executables are in use", "mpiexec -n 2 postrisk doctor")
    return parser
