"""How often a run with the default settings is right on small MODFLOW 6 models that were drawn at random.

    python benchmarks/generated_sites.py --seed S [--sites 40] [--only N ...] [--keep FILE] [--folder FOLDER]

site_models.py makes the sites, which are numbered from 1, and site_answers.py gives their answers. Each
answer is checked against mf6 on some of its hazardous draws. Site N runs with the seed N. See reliability.py
for what a covered run, a right run and a silent miss are. The answer's own error widens the interval.

With --keep, answers and finished runs are added to FILE, and are not made again while the site's files stay
the same. Each has a line of its own, so `grep '"answer"' FILE` keeps the answers for another version of the
sampler. With --folder, each site's case is left in FOLDER/N, for `postrisk run --seed N`.

A run that gives up its twin goes on for up to 100,000 runs of mf6, fifty times the usual number. Since it
warns, it can neither be a silent miss nor be relied on. --guided-only stops such a run, and counts it apart.
"""

import argparse
import json
import math
import re
import sys
import tempfile
import warnings
import zlib
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from guided import cpu_seconds
from reliability import Run
from site_answers import answer, heads, scores
from site_models import case_files, generate, modflow_heads, write
from threadpoolctl import threadpool_limits

import postrisk_mpi as postrisk
from postrisk_mpi.models.executables import find_executable
from postrisk_mpi.report import verdict

CHECKED_DRAWS = 20
AGREEMENT = 5e-3  # m, between the solver's quantity and that of mf6
DRIVING = 2.5  # standard deviations, beyond which a scalar counts as the cause of a hazardous draw


def make_answer(site, seed, number):
    began = cpu_seconds()
    result = answer(site, np.random.default_rng([seed, number, 1]))
    draws = result.hazardous[:CHECKED_DRAWS]
    program = find_executable(["mf6"])
    real = scores(site, np.array([modflow_heads(site, normals, program) for normals in draws]))
    agree = np.isclose(real, scores(site, heads(site, draws)), rtol=0.0, atol=AGREEMENT)
    if not agree.all():
        sys.exit(f"Site {number} has no answer: mf6 differs on {(~agree).sum()} of {len(draws)} draws.")
    deviations = np.abs(result.hazardous[:, site.cells :])
    causes = Counter(
        site.scalars[row.argmax()].name if row.max() > DRIVING else "field" for row in deviations
    )
    return {
        "threshold": result.threshold,
        "probability": result.probability,
        "error": result.error,
        "causes": {name: count / causes.total() for name, count in causes.most_common()},
        "seconds": round(cpu_seconds() - began, 1),
    }


class TwinGivenUpError(Exception):
    pass


def stop_without_twin(line):
    """Watch a run's progress. Only the sampler without a twin runs the model on draws from the prior."""
    if re.search(r"prior \d+: .* model runs", line):
        raise TwinGivenUpError


def make_run(case, number, guided_only):
    began = cpu_seconds()
    watch = stop_without_twin if guided_only else None
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        try:
            summary = postrisk.run(case, Path(scratch, "run"), seed=number, progress=watch)
        except (postrisk.RunError, postrisk.InputError) as error:
            return {"warnings": ["error"], "verdict": str(error), "grade": "bad", "seconds": 0.0}
    judged = verdict.of(summary)
    return {
        "figures": [summary.hazards[0].probability, *summary.hazards[0].interval],
        "warnings": [warning.code for warning in summary.warnings],
        "verdict": judged.headline,
        "grade": judged.grade,
        "runs": summary.evaluations.runs,
        "seconds": round(cpu_seconds() - began, 1),
    }


def kept(path, kind, key, make, *arguments):
    """Return the result that the file has under this kind and key, or make it and add it."""
    lines = path.read_text().splitlines() if path.exists() else []
    for record in map(json.loads, lines):
        if record["site"] == key and kind in record:
            return record[kind]
    result = make(*arguments)
    with path.open("a") as file:
        print(json.dumps({"site": key, kind: result}), file=file)
    return result


def describe(number, site, truth):
    causes = ", ".join(f"{name} {share:.0%}" for name, share in truth["causes"].items() if share >= 0.05)
    return (
        f"{number:3}  {', '.join(site.kinds) or 'plain'}; {site.size} unknowns, {len(site.observed)} data; "
        f"answer {truth['probability']:.2e} ± {truth['error']:.0%}, by {causes}"
    )


def over_answer(probability, low, high, truth):
    """Return a run's figures over the answer, whose error is added to the interval's arms in quadrature."""
    if probability and low:
        allowance = 1.96 * truth["error"]
        low = probability / math.exp(math.hypot(math.log(probability / low), allowance))
        high = probability * math.exp(math.hypot(math.log(high / probability), allowance))
    return [figure / truth["probability"] for figure in (probability, low, high)]


def misses(run):
    """Return whether the answer lies beyond twice the interval, whether or not the run warns."""
    return replace(run, warnings=()).silent_miss


def study(arguments, keep, folder):
    runs = []
    trusted = []
    stopped = 0
    for number in arguments.only or range(1, arguments.sites + 1):
        site = generate(arguments.seed, number)
        key = [arguments.seed, number, zlib.crc32(json.dumps(case_files(site, math.nan)).encode())]
        truth = kept(keep, "answer", key, make_answer, site, arguments.seed, number)
        write(case_files(site, truth["threshold"]), folder / str(number))
        if arguments.no_runs:
            print(describe(number, site, truth), flush=True)
            continue
        case = folder / str(number) / "case.toml"
        try:
            result = kept(keep, "run", key, make_run, case, number, arguments.guided_only)
        except TwinGivenUpError:
            print(f"{describe(number, site, truth)}\n     STOPPED: the twin was given up", flush=True)
            stopped += 1
            continue
        ratios = over_answer(*result["figures"], truth) if "figures" in result else ()
        run = Run(site.size, bool(site.observed), result["seconds"], tuple(result["warnings"]), *ratios)
        runs.append(run)
        if result["grade"] == "good":
            trusted.append(run)
        if run.warnings or not run.right:
            outcome = "covered" if run.covered else "SILENT MISS" if run.silent_miss else "not covered"
            print(
                f"{describe(number, site, truth)}\n"
                f"     {run.ratio:.3g} ({run.low:.3g} to {run.high:.3g}) of that, {outcome}:",
                result["verdict"],
                *(f"[{code}]" for code in run.warnings),
                flush=True,
            )
    if runs:
        print(
            f"{len(runs)} runs, of {np.mean([run.seconds for run in runs]):.0f} CPU s on average: "
            f"{sum(run.within_two for run in runs)} within a factor of two, "
            f"{sum(run.covered for run in runs)} covered, "
            f"{sum(run.silent_miss for run in runs)} silent misses, "
            f"{sum(bool(run.warnings) for run in runs)} with warnings.\n"
            f'{len(trusted)} "can be relied on", and {sum(map(misses, trusted))} of those are wrong '
            "beyond twice the interval."
        )
    if stopped:
        print(f"{stopped} more gave up the twin, with a warning, and were stopped.")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seed", type=int, required=True)
    parser.add_argument("--sites", type=int, default=40)
    parser.add_argument("--only", type=int, nargs="+", metavar="N", help="take only these sites")
    parser.add_argument("--no-runs", action="store_true", help="give only the answers")
    parser.add_argument("--guided-only", action="store_true")
    parser.add_argument("--keep", type=Path, metavar="FILE")
    parser.add_argument("--folder", type=Path)
    arguments = parser.parse_args()
    threadpool_limits(1)
    with tempfile.TemporaryDirectory() as scratch:
        study(arguments, arguments.keep or Path(scratch, "kept.jsonl"), arguments.folder or Path(scratch))


if __name__ == "__main__":
    main()
