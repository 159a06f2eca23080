"""The reliability problems of otbenchmark: postrisk beside four methods of OpenTURNS, at 100,000 model runs.

    pip install --no-deps --target PEERS openturns otbenchmark dill psutil    # not dependencies of postrisk
    PYTHONPATH=PEERS python benchmarks/peers_otbenchmark.py [PROBLEM ...] [--runs 10] [--methods METHOD ...]
    PYTHONPATH=PEERS python benchmarks/peers_otbenchmark.py [PROBLEM ...] --check-references

otbenchmark also imports matplotlib, and without --no-deps it would bring an old numpy.

The error is the root-mean-square relative error of one run. Every method keeps its defaults. The sample sizes
of subset sampling and cross-entropy importance sampling are set by trial runs so that they use the budget; a
cell gives the mean model runs if they are over 10 % from it. A run that gives no estimate is counted as
failed and left out of the error. Under mpiexec, the ranks share the runs.

A reference marked * replaces that of otbenchmark 0.2.1; see CORRECTED.
"""

import argparse
import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openturns as ot
import otbenchmark
from scipy import integrate, stats
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))

from problems import solve, tail

from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc.estimates.pool import pool
from postrisk_mpi.smc.heuristics import DEFAULT_BUDGET as BUDGET
from postrisk_mpi.smc.settings import Settings

BLOCK, TRIAL_SAMPLES, USUAL_LEVELS = 1000, 2000, 5
OPENTURNS_ERRORS = (RuntimeError, TypeError, ValueError)  # its C++ exceptions arrive as these

# OpenTURNS 1.28 cannot parse otbenchmark's formulas for these two. The functions are the same.
REWRITTEN = {
    "RP77": "x2 <= 5 ? x0 - x1 - x2 : x2 - x1",
    "RP110": "min(x0 <= 3.5 ? 0.85 - x0 / 10 : 4 - x0, x1 <= 2 ? 2.3 - x1 : 0.5 - x1 / 10)",
}

# From --check-references, where otbenchmark's value is off by more than 0.15 % and four standard errors.
# Even so small a difference matters, as the best errors are a few tenths of a per cent.
CORRECTED = {
    # By a closed form or by quadrature: see EXACT.
    "RP54": 9.9060e-4,
    "RP63": 3.7694e-4,
    "RP77": 2.6908e-7,
    "RP107": 2.8665e-7,
    "RP110": 3.1958e-5,
    "RP111": 8.0351e-7,
    # By importance sampling at Sobol points, with a standard error of at most 0.07 %.
    "RP33": 2.5752e-3,
    "RP38": 8.0579e-3,
    "RP57": 2.8236e-2,
    "RP60": 4.4844e-2,
    "RP89": 5.4712e-3,
    "RP91": 7.0080e-4,
}


class Case:
    """One problem: the event that a limit state falls below a threshold."""

    def __init__(self, problem):
        event = problem.getEvent()
        assert event.getOperator()(0.0, 1.0)
        self.name, self.published = problem.getName().replace(" ", "-"), problem.getProbability()
        self.reference = CORRECTED.get(self.name, self.published)
        self.distribution, self.threshold = event.getAntecedent().getDistribution(), event.getThreshold()
        self.size, self.function = self.distribution.getDimension(), event.getFunction()
        if self.name in REWRITTEN:
            self.function = ot.SymbolicFunction([f"x{i}" for i in range(self.size)], [REWRITTEN[self.name]])
        output = ot.CompositeRandomVector(self.function, ot.RandomVector(self.distribution))
        self.event = ot.ThresholdEvent(output, event.getOperator(), self.threshold)
        self._transformation = self.distribution.getInverseIsoProbabilisticTransformation()

    @property
    def calls(self):
        """The model runs so far. An analytical gradient counts as one."""
        return self.function.getEvaluationCallsNumber() + self.function.getGradientCallsNumber()

    def limit_state(self, normals):
        """Of standard normal inputs; NaN in just those rows for which OpenTURNS has no finite value."""
        try:
            values = np.array(self.function(self._transformation(np.ascontiguousarray(normals))))[:, 0]
        except OPENTURNS_ERRORS:
            if len(normals) <= 1:
                return np.full(len(normals), np.nan)
            return np.concatenate([self.limit_state(half) for half in np.array_split(normals, 2)])
        return np.where(np.isfinite(values), values, np.nan)


class Run(NamedTuple):
    probability: float  # NaN if there is no estimate
    cost: int
    covered: bool = False
    warned: bool = False


def postrisk(case, repeat):
    problem = tail(case.size, case.limit_state, "below", case.threshold)
    result = pool([solve(problem, Settings(), repeat=repeat)[0]], problem.hazard)
    estimate = result.hazards[0]
    covered = estimate.interval[0] <= case.reference <= estimate.interval[1]
    return Run(estimate.probability, result.evaluations.runs, covered, bool(result.warnings))


def simulated(algorithm, samples, block=BLOCK):
    algorithm.setBlockSize(block)
    algorithm.setMaximumOuterSampling(max(round(samples / block), 1))
    algorithm.setMaximumCoefficientOfVariation(0.0)  # or it would stop early
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def subset(case, samples):
    return simulated(ot.SubsetSampling(case.event), samples, samples // 10)


def cross_entropy(case, samples):
    """On some problems its levels need not reach the threshold, so it is stopped at three budgets."""
    algorithm, most = ot.StandardSpaceCrossEntropyImportanceSampling(case.event), case.calls + 3 * BUDGET
    algorithm.setStopCallback(lambda: case.calls > most)
    probability = simulated(algorithm, samples, samples // 10)
    return probability if case.calls <= most else math.nan


def form_is(case, samples):
    """Importance sampling about the design point of the first solver that finds one."""
    before = case.calls
    for solver in (ot.AbdoRackwitz(), ot.Cobyla(), ot.SQP()):
        solver.setStartingPoint(case.distribution.getMean())
        solver.setMaximumCallsNumber(samples // 10)
        solver.setMaximumIterationNumber(1000)
        try:
            form = ot.FORM(solver, case.event)
            form.run()
        except OPENTURNS_ERRORS:
            continue
        return simulated(ot.PostAnalyticalImportanceSampling(form.getResult()), samples + before - case.calls)
    return math.nan


def monte_carlo(case, samples):
    return simulated(ot.ProbabilitySimulationAlgorithm(case.event, ot.MonteCarloExperiment()), samples)


PEERS = {"subset": subset, "form-is": form_is, "cross-entropy": cross_entropy, "monte-carlo": monte_carlo}


def peer(method, case, samples, seed):
    ot.RandomGenerator.SetSeed(seed)
    before = case.calls
    try:
        probability = PEERS[method](case, samples)
    except OPENTURNS_ERRORS:
        probability = math.nan
    return Run(probability, case.calls - before)


def runs_of(method, case, repeats):
    if method == "postrisk":
        return [postrisk(case, repeat) for repeat in repeats]
    samples = BUDGET
    if method in ("subset", "cross-entropy"):  # the size is that of one level
        samples = TRIAL_SAMPLES
        for _ in range(2):  # the number of levels can depend on the size
            trial = peer(method, case, samples, 0)
            levels = max(trial.cost / samples, 1.0) if math.isfinite(trial.probability) else USUAL_LEVELS
            samples = 100 * math.ceil(BUDGET / levels / 100)
    return [peer(method, case, samples, repeat + 1) for repeat in repeats]


def cells(method, case, runs):
    good = [run for run in runs if math.isfinite(run.probability)]
    text = "failed"
    if good:
        errors = np.array([run.probability for run in good]) / case.reference - 1.0
        cost = np.mean([run.cost for run in good])
        notes = [f"{len(runs) - len(good)} failed"] * (len(good) < len(runs))
        notes += [f"{round(cost, -3):,.0f} model runs"] * bool(abs(cost / BUDGET - 1.0) > 0.1)
        text = f"{math.sqrt(np.mean(errors**2)):#.2g}".rstrip(".") + f" ({', '.join(notes)})" * bool(notes)
    if method != "postrisk":
        return [text]
    return [text, sum(run.covered for run in runs), sum(run.warned for run in runs)]


def mean_of(function, law, low, high):
    """The integral of `function` times the density of `law`."""
    return integrate.quad(lambda x: function(x) * law.pdf(x), low, high, epsabs=0.0, limit=200)[0]


# Closed forms, or quadrature over one variable, given which the probability is that of a normal.
NORMAL = stats.norm()
EXACT = {
    "RP25": lambda: mean_of(lambda x: max(NORMAL.sf(x**2 / 8 + 2) - NORMAL.sf(16 * x - 32), 0), NORMAL, 2, 8),
    "RP28": lambda: mean_of(
        lambda x: stats.norm.cdf(146.14 / x, 0.0104, 0.00156), stats.norm(78064, 11710), 0, 2e5
    ),
    "RP31": lambda: mean_of(lambda x: NORMAL.sf(2 + 256 * x**4), NORMAL, -1, 1),
    "RP54": lambda: stats.gamma.cdf(8.951, 20),
    "RP63": lambda: mean_of(lambda x: NORMAL.sf(0.1 * x - 4.5), stats.chi2(99), 0, 200),
    "RP77": lambda: (
        mean_of(stats.norm(10, math.sqrt(1.25)).cdf, stats.norm(4), -5, 5)
        + mean_of(NORMAL.sf, stats.norm(4), 5, 12)
    ),
    "RP107": lambda: NORMAL.sf(5),
    "RP110": lambda: 1 - NORMAL.cdf(4) * NORMAL.cdf(5),
    "RP111": lambda: 4 * mean_of(lambda x: NORMAL.sf(12.5 / x), NORMAL, 0, 12),
}


def independent(case):
    """The probability and its relative standard error, by neither postrisk nor the methods above.

    If there is no exact answer, it is importance sampling from a centred, wider normal at scrambled Sobol
    points. That needs no design point, and so favours no part of the failure region.
    """
    if case.name in EXACT:
        return EXACT[case.name](), 0.0
    width, means = math.sqrt(1.0 + NORMAL.isf(case.published) ** 2 / case.size), []
    for seed in range(64):
        points = stats.qmc.Sobol(case.size, bits=52, seed=seed).random_base2(17 if case.size == 2 else 19)
        normals = NORMAL.ppf(points)
        weights = width**case.size * np.exp(-0.5 * (width**2 - 1.0) * np.square(normals).sum(axis=1))
        means.append(np.mean(weights * (case.limit_state(width * normals) < case.threshold)))
        if len(means) >= 8 and stats.sem(means) < 7e-4 * np.mean(means):
            break
    return np.mean(means), stats.sem(means) / np.mean(means)


def row(*texts):
    print("| " + " | ".join(map(str, texts)) + " |", flush=True)


def header(*titles):
    row(*titles)
    print("|---" * len(titles) + "|")


def check_references(cases):
    header("Problem", "otbenchmark", "Independent", "Its standard error", "otbenchmark is off by", "In use")
    for case in cases:
        value, error = independent(case)
        checked = f"{value:.5g}", f"{error:.3%}" if error else "exact", f"{case.published / value - 1:+.2%}"
        row(case.name, f"{case.published:.5g}", *checked, f"{case.reference:.5g}")


def compare(cases, methods, count, team):
    titles = (
        [one, f"Covered of {count}", "With warnings"] if one == "postrisk" else [one] for one in methods
    )
    if team.leads:
        header("Problem", "Inputs", "Reference", *(title for some in titles for title in some))
    for case in cases:
        texts = [case.name, case.size, f"{case.reference:.4g}" + " *" * (case.name in CORRECTED)]
        for method in methods:
            mine = runs_of(method, case, range(count)[team.share(count)])
            texts += cells(method, case, [run for part in team.collect(mine) for run in part])
        if team.leads:
            row(*texts)


def main():
    methods = ["postrisk", *PEERS]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", help="such as RP8 or R-S; all by default")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--check-references", action="store_true", help="compute the references again")
    arguments, team = parser.parse_args(), Team()
    threadpool_limits(1)
    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    ot.ComposedDistribution = ot.JointDistribution  # otbenchmark uses the name that OpenTURNS 1.28 lacks
    cases = {case.name: case for case in map(Case, otbenchmark.ReliabilityBenchmarkProblemList())}
    if unknown := set(arguments.problems) - set(cases):
        parser.error(f"no such problem: {', '.join(sorted(unknown))}. Choose from {', '.join(cases)}")
    chosen = [cases[name] for name in arguments.problems or cases]
    if not arguments.check_references:
        compare(chosen, arguments.methods, arguments.runs, team)
    elif team.leads:
        check_references(chosen)


if __name__ == "__main__":
    main()
