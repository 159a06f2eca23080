"""The scalar parameters: before the data, after them, and where the hazard happens."""

from collections.abc import Mapping, Sequence

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Label
from postrisk_mpi.report import canvas, causes, fields, words
from postrisk_mpi.report.parts import Export, Gallery, PageSection, PageTable, Panel, Part
from postrisk_mpi.report.samples import ShownParticles
from postrisk_mpi.report.study import Distribution, Study

_MOST_HISTOGRAMS = 6
_MOST_ROWS = 12


def _shifts(study: Study, distribution: Distribution) -> tuple[Floats, Floats]:
    """Return the mean, from the prior's, and the spread, both in the prior's standard deviations."""
    setting = study.setting
    with np.errstate(all="ignore"):
        shift = (distribution.mean - setting.prior_mean) / setting.prior_std
        spread = distribution.std / setting.prior_std
    return setting.scalars(shift), setting.scalars(spread)


def _overview(study: Study, distributions: Sequence[Distribution]) -> Gallery:
    axes = canvas.start("All parameters", 3.2, 5.0)
    numbers = np.arange(len(study.setting.names)) + 1
    axes.axhspan(-1.0, 1.0, color=canvas.PRIOR, alpha=0.15, linewidth=0, label="prior")
    for place, distribution in enumerate(distributions):
        shift, spread = _shifts(study, distribution)
        x = numbers + 0.3 * place
        axes.vlines(x, shift - spread, shift + spread, distribution.colour, alpha=0.4, lw=0.8)
        axes.plot(x, shift, ".", color=distribution.colour, label=distribution.name)
    canvas.count_axis(axes.xaxis, "number of the parameter")
    canvas.name_axis(axes.yaxis, Label("distance from the prior's mean", "prior deviations"), letters=30)
    caption = "The mean of each parameter, with one standard deviation to either side."
    return Gallery([canvas.finish(axes, "parameters")], caption)


def _histogram(study: Study, place: int, samples: Mapping[str, Floats]) -> Panel:
    setting = study.setting
    name = study.setting.names[place]
    axes = canvas.start(words.short(name, 30))
    ends = np.array([np.quantile(values[:, place], [0.002, 0.998]) for values in samples.values()])
    low = ends.min()
    high = ends.max()
    log = canvas.wants_log(ends)
    if high == low:
        low, high = low - 0.05 * (abs(low) or 1.0), high + 0.05 * (abs(high) or 1.0)
    count = int(np.clip(np.sqrt(min(map(len, samples.values()))), 10, 40))
    bins = (np.geomspace if log else np.linspace)(low, high, count + 1)
    for distribution in study.distributions:
        if distribution.name in samples:
            values = samples[distribution.name][:, place]
            shares = 100.0 * np.histogram(values, bins)[0] / len(values)
            axes.stairs(shares, bins, fill=True, color=distribution.colour, alpha=0.2)
            axes.stairs(shares, bins, color=distribution.colour, linewidth=1.3, label=distribution.name)
        elif low <= (mean := setting.scalars(distribution.mean)[place]) <= high:
            axes.axvline(mean, color=distribution.colour, linestyle="--", linewidth=1.0, label="prior mean")
    canvas.name_axis(axes.xaxis, Label(name), log)
    canvas.name_axis(axes.yaxis, Label("share of the cases", "%"))
    return canvas.finish(axes, f"parameter-{place + 1}")


def section(study: Study) -> PageSection | None:
    setting = study.setting
    distributions = study.distributions
    if not (names := setting.names):
        return None
    change = np.zeros(len(names))
    for shift, spread in (_shifts(study, distribution) for distribution in distributions[1:]):
        change += np.nan_to_num(np.abs(shift) + np.abs(1.0 - spread), posinf=0.0)
    if study.can_advise:  # first those that the hazard changes beyond chance
        shift, noise = map(setting.scalars, causes.shifts(study))
        change += (change.max() + np.abs(shift)) * (np.abs(shift) > noise)
    order = np.argsort(-change, kind="stable")
    parts: list[Part] = [] if setting.fields else [fields.introduction(study)]
    if len(names) > _MOST_HISTOGRAMS and distributions[1:]:
        parts.append(_overview(study, distributions[1:]))
    if samples := {
        distribution.name: setting.scalars(ShownParticles.of(distribution.ensemble).parameters).copy()
        for distribution in distributions
        if distribution.ensemble
    }:
        panels = [_histogram(study, place, samples) for place in sorted(order[:_MOST_HISTOGRAMS])]
        which = "each parameter" if len(panels) == len(names) else f"the {len(panels)} that change most"
        parts.append(Gallery(panels, f"The distribution of {which}."))
    shown = []
    for place in sorted(order[:_MOST_ROWS]):
        at = setting.cells + place
        shown.append(
            [names[place], *(words.with_spread(item.mean[at], item.std[at]) for item in distributions)]
        )
    caption = "Mean and standard deviation."
    if len(shown) < len(names):
        caption += f" These {len(shown)} change most; parameters.csv has all {len(names):,}."
        caption += " Among so many, some differ by chance alone."
    parts.append(PageTable(["parameter", *(item.name for item in distributions)], shown, caption))
    moments = {key: setting.scalars(values) for key, values in fields.moment_columns(distributions).items()}
    parts.append(Export.of_columns("parameters", {"parameter": names, **moments}))
    return PageSection("The parameters", parts)
