"""Join the repeats of several finished runs of one case, such as the jobs of an array."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from postrisk_mpi.errors import InputError
from postrisk_mpi.smc.records import Outcome
from postrisk_mpi.store.cost import add_to_ledger, read_spent
from postrisk_mpi.store.ensembles import choose
from postrisk_mpi.store.findings import make_findings
from postrisk_mpi.store.folder import Folder, locked
from postrisk_mpi.store.forecasts import update_summary, with_forecasts
from postrisk_mpi.store.identity import Identity, listed, read_identity, write_identity
from postrisk_mpi.store.netcdf import read_netcdf, write_netcdf
from postrisk_mpi.store.reading import read_outcomes, read_status
from postrisk_mpi.store.results import Chain, Realisations
from postrisk_mpi.store.summary import Summary, write_summary


class _Run(NamedTuple):
    folder: Folder
    identity: Identity
    outcomes: dict[int, Outcome]


def _read(path: Path) -> _Run:
    """Return a run that is complete and is no pool itself. Raises InputError for any other."""
    folder = Folder(path)
    identity = read_identity(folder)
    if identity.method == "pool":
        raise InputError(f"{path} is itself pooled. Name the runs that it was pooled from.")
    status = read_status(path).summary.status
    outcomes = read_outcomes(folder, identity)
    finished = sum(outcome.finished for outcome in outcomes.values())
    if status != "complete" or finished != len(identity.repeats):
        state = f"is {status}" if status != "complete" else f"has lost files of {folder.checkpoints.name}/"
        raise InputError(f"{path} {state}. Finish that run first, or leave it out.")
    return _Run(folder, identity, outcomes)


def pool_runs(paths: Sequence[Path], out: Path) -> Summary:
    """Write summary.json and results.nc to `out`. Runs may differ in their seeds, and in nothing else."""
    target = Folder(out)
    paths = [
        path for path in paths if path.resolve() != out.resolve() or read_identity(target).method != "pool"
    ]
    if not paths:
        raise InputError("Name the folders of the runs to pool.")
    runs = sorted(map(_read, paths), key=lambda run: (run.identity.seed, run.identity.repeats))
    first_folder, first, _ = runs[0]
    homes: dict[tuple[int, int], Folder] = {}
    for folder, identity, _ in runs:
        if changes := identity.changes(first, seed=False):
            raise InputError(
                f"{folder.path} is a run of another case than {first_folder.path}:{listed(changes)}"
                "Only repeats of one case can be pooled."
            )
        for repeat in identity.repeats:
            if (identity.seed, repeat) in homes:
                raise InputError(
                    f"{homes[identity.seed, repeat].path} and {folder.path} both hold repeat {repeat} of "
                    f"seed {identity.seed}, and counting it twice would make the interval too narrow. Leave "
                    "one out, and give each job its own --first-repeat."
                )
            homes[identity.seed, repeat] = folder
    seeds = sorted({seed for seed, _ in homes})
    numbers = {key: key[1] if len(seeds) == 1 else place for place, key in enumerate(homes, 1)}
    outcomes: dict[int, Outcome] = {}
    pooled = replace(first, method="pool", repeats=tuple(numbers.values()))
    for _, identity, by_repeat in runs:
        outcomes |= {numbers[identity.seed, repeat]: outcome for repeat, outcome in by_repeat.items()}
        pooled = replace(pooled, replacements=pooled.replacements + identity.replacements)
        pooled = pooled.joined_by(identity.executables)
    findings = make_findings(outcomes, pooled, "complete", seeds)

    setting = read_netcdf(first_folder.results).setting
    realisations: dict[float, Realisations | None] = {}
    chains: dict[str, list[Chain]] = {"posterior": [], "hazard": []}
    for folder, identity, _ in runs:
        results = read_netcdf(folder.results)
        for name, ensemble in (("posterior", results.posterior), ("hazard", results.hazard)):
            more = ensemble.chains if ensemble else ()
            renumbered = [replace(chain, repeat=numbers[identity.seed, chain.repeat]) for chain in more]
            chains[name] = choose(chains[name] + renumbered, setting)
        if results.hazard is not None:
            realisations.setdefault(results.hazard.level, results.realisations)
    shown = realisations[chains["hazard"][0].level] if chains["hazard"] else None

    with locked(target, 1):
        earlier = read_identity(target) if target.identity.exists() else pooled
        if pooled.changes(earlier, seed=False):
            raise InputError(f"{out} holds a run, or the pool of another case. Choose another --out folder.")
        write_identity(target, pooled)
        write_netcdf(target.results, setting, findings, chains["posterior"], chains["hazard"], shown)
        if spent := sum((read_spent(run.folder) for run in runs), Counter[str]()):
            target.make_checkpoints()
            target.ledger(0).unlink(missing_ok=True)
            add_to_ledger(target.ledger(0), spent)
        write_summary(target.summary, with_forecasts(findings.summary, target, first.forecasts))
        for name in first.forecasts[1:]:
            pool_runs([run.folder.of_forecast(name).path for run in runs], target.of_forecast(name).path)
    return update_summary(target, first.forecasts, "stopped") or findings.summary
