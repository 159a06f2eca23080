"""How much the probability depends on judgement, by reweighting the particles.

If a changed assumption multiplies the density of the parameters by w, it multiplies the probability by

    (the mean of w over the hazard's particles) / (the mean of w over the posterior's).

For an input whose normal score under the prior is z, a mean that is k standard deviations higher has
log w = k z, and a spread c times as large has log w = z² (1 - 1 / c²) / 2. Gaussian errors that are c times
as large have log w = (1 / c² - 1) log likelihood. Constant factors cancel.
"""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parameters import NORMAL_SCORES, summarised
from postrisk_mpi.report import places, words
from postrisk_mpi.report.parts import Cell, Export, PageSection, PageTable, Part
from postrisk_mpi.report.samples import groups_of, normal_scores
from postrisk_mpi.report.study import Study

TITLE = "How much it depends on judgement"
SHIFTS, SCALES = (-0.5, 0.5), (0.8, 1.25)
_CHANGES = ("mean lower", "mean higher", "spread 20 % less", "spread 25 % more")
_LEAST_SHARE = 0.25  # of the particles, that stay effective under the weights
_FEWEST_PARTICLES = 10.0
_LARGEST_ERROR = 0.35
_MOST_ROWS = 8
_SLIGHT_FACTOR = 1.5
_RARE = 0.05
_ERRORS = "errors of the data"


class Factor(NamedTuple):
    """On the probability."""

    value: float
    error: float  # the standard error of its logarithm
    reliable: bool


def _log_mean(logs: Floats) -> tuple[float, float, float]:
    """Return the log of the mean weight, its variance by the jackknife, and the effective share."""
    weights = np.exp(logs - logs.max())
    groups = groups_of(len(logs))
    sums, counts = np.bincount(groups, weights), np.bincount(groups)
    with np.errstate(all="ignore"):
        without = np.log((sums.sum() - sums) / (len(logs) - counts))
        variance = float(without.var() * (len(sums) - 1))
    return logs.max() + math.log(weights.mean()), variance, weights.mean() ** 2 / np.mean(weights**2)


def _factor(study: Study, logs: list[Floats]) -> Factor:
    """Return the factor, from the log weights of the posterior's particles and of the hazard's."""
    usual, hazardous = means = [_log_mean(of_ensemble) for of_ensemble in logs]
    error = math.sqrt(usual[1] + hazardous[1])
    enough = all(
        share >= max(_LEAST_SHARE, _FEWEST_PARTICLES / sample.effective)
        for (_, _, share), sample in zip(means, study.samples, strict=True)
    )
    return Factor(math.exp(min(hazardous[0] - usual[0], 700.0)), error, enough and error <= _LARGEST_ERROR)


def _has_gaussian_errors(study: Study) -> bool:
    seen = study.setting.observed
    return bool(seen and seen.censoring is None and not study.has_heavy_tails)


def factors(study: Study) -> Iterator[tuple[str, float | None, list[Factor | None]]]:
    """Yield each assumption's name, the size of the shift in its mean, and a factor for each change."""
    setting = study.setting
    quantiles = study.setting.site.quantiles
    names = [f"average {places.field_name(setting, field)}" for field in setting.fields] + [*setting.names]
    inputs = [summarised(setting.fields, sample.parameters) for sample in study.samples]
    for column, row in enumerate(() if quantiles is None else quantiles):
        if np.isfinite(row).all():
            scores = [normal_scores(row, values[:, column]) for values in inputs]
            logs = [[shift * z for z in scores] for shift in SHIFTS]
            logs += [[z**2 * (1.0 - scale**-2) / 2.0 for z in scores] for scale in SCALES]
            step = float(np.ptp(np.interp(SHIFTS, NORMAL_SCORES, row))) / 2.0
            yield names[column], step, [_factor(study, pair) for pair in logs]
    if _has_gaussian_errors(study):
        logs = [[(scale**-2 - 1.0) * sample.log_likelihood for sample in study.samples] for scale in SCALES]
        yield _ERRORS, None, [None, None, *(_factor(study, pair) for pair in logs)]


def unconstrained_factor(probability: float, scale: float) -> float:
    """Return the factor on a probability, if all that causes the hazard were `scale` times as uncertain.

    The threshold then lies that many times fewer standard deviations away. It is exact for a linear model
    without data. Data that fix part of a field, and causes outside it, usually make the factor smaller.
    """
    return math.erfc(-NormalDist().inv_cdf(probability) / scale / math.sqrt(2.0)) / 2.0 / probability


def _field_spread(study: Study) -> str:
    """Return what stands in for the factor that reweighting cannot give. Empty without a field."""
    if all(field.in_time for field in study.setting.fields):
        return ""
    text = "The spread within a field and its correlation length often matter most, and need another run."
    has_facies = any(key.startswith("prior.facies") for key in study.keys)  # whose values have no spread
    if 0.0 < (probability := study.sampled_probability or 0.0) < _RARE and not has_facies:
        factor = words.number(unconstrained_factor(probability, SCALES[1]), 2)
        text += (
            f" As a rough guide, a spread 25 % larger could make the hazard up to {factor} times as likely."
        )
    return text


def _shown(factor: Factor | None) -> str:
    if factor is None:
        return ""
    return f"{words.TIMES} {words.number(factor.value, 2)}" if factor.reliable else "unknown"


def _limits(study: Study, any_unknown: bool) -> Iterator[str]:
    """Yield a sentence for each thing that the table cannot say."""
    setting = study.setting
    quantiles = study.setting.site.quantiles
    if any_unknown:
        yield 'Where it says "unknown", too few cases would count after the change.'
    yield from filter(None, [_field_spread(study)])
    known = 0 if quantiles is None else int(np.isfinite(quantiles).all(axis=1).sum())
    if left := len(setting.fields) + len(setting.names) - known:
        yield (
            f"Of the uncertain inputs, {left:,} could not be tried. That is so for facies, bounded or "
            "discrete inputs, more than 30 scalars, and runs of the first release."
        )
    if setting.observed and not _has_gaussian_errors(study):
        yield "The data's errors can be tried only if they are Gaussian, without limits."


def _change_in_words(study: Study, name: str, change: int) -> str:
    how = _CHANGES[change].partition(" ")[2]
    if name == _ERRORS:
        return f"the {name} were {how}"
    name = f'"{words.short(name, 40)}"' if name in study.setting.names else f"the {places.plain(name)}"
    if change < len(SHIFTS):
        return f"{name} had been assumed half a standard deviation {how}"
    return f"the assumed spread of {name} were {how}"


def brief(study: Study) -> str | None:
    """Return the change of an assumption that raises the probability most, for the first page."""
    if not study.can_advise:
        return None
    sentences = []
    tried = "of the small changes that could be tried"
    if known := [
        (factor.value, name, change)
        for name, _, by_change in factors(study)
        for change, factor in enumerate(by_change)
        if factor and factor.reliable
    ]:
        value, name, change = max(known)
        sentences.append(
            f"If {_change_in_words(study, name, change)}, the probability would be {words.number(value, 2)} "
            f"times as high. None {tried} raises it more."
            if value >= _SLIGHT_FACTOR
            else f"None {tried} makes the probability {_SLIGHT_FACTOR} times as high."
        )
    return " ".join([*sentences, _field_spread(study)]).strip()


def section(study: Study) -> PageSection | None:
    if not study.can_advise:
        return None

    def effect(row: tuple[str, float | None, list[Factor | None]]) -> float:
        return max(abs(math.log(max(factor.value, 1e-300))) for factor in row[2] if factor)

    rows = sorted(factors(study), key=effect, reverse=True)
    parts: list[Part] = []
    if rows:
        shown: list[list[Cell]] = [
            [name, step and f"± {words.number(step, 2)}", *map(_shown, by_change)]
            for name, step, by_change in rows[:_MOST_ROWS]
        ]
        exported: list[list[Cell]] = [
            [name, change, *factor]
            for name, _, by_change in rows
            for change, factor in zip(_CHANGES, by_change, strict=True)
            if factor
        ]
        worst = max(
            (factor.error for row in rows for factor in row[2] if factor and factor.reliable), default=0
        )
        caption = "A mean is moved by half of its standard deviation before the data."
        if worst > 0:
            caption += f" The factors have standard errors of up to {words.chance(worst, percent=True)}."
        parts += [
            f"The table gives the factor by which the probability that {study.sampled_event} would change, "
            "if one assumption were somewhat different. It comes from giving the same cases other weights.",
            PageTable(["assumption", "change in the mean", *_CHANGES], shown, caption),
            Export("sensitivity", ["assumption", "change", "factor", "log_error", "reliable"], exported),
        ]
    any_unknown = any(factor and not factor.reliable for row in rows[:_MOST_ROWS] for factor in row[2])
    return PageSection(TITLE, [*parts, " ".join(_limits(study, any_unknown))])
