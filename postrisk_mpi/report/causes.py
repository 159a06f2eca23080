"""Why the hazard would happen: the inputs and places in which it differs most from the posterior."""

import math
from statistics import NormalDist

import numpy as np
from matplotlib.colors import Normalize

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Label
from postrisk_mpi.report import canvas, maps, places, words
from postrisk_mpi.report.parts import Cell, Export, Gallery, PageSection, PageTable, Panel, Part
from postrisk_mpi.report.study import Study

TITLE = "Why it would happen"
_MOST_ROWS, _MOST_IN_BRIEF = 10, 2
_FALSE_ALARM = 0.05  # the chance that the table lists any input which does not matter


def shifts(study: Study) -> tuple[Floats, Floats]:
    """How far each parameter's mean moves, in the posterior's standard deviations; and what chance allows."""
    (posterior, hazard), prior_std = study.normal_moments
    std = np.where(posterior.std > 1e-9 * prior_std, posterior.std, np.inf)
    errors = np.sqrt(1.0 / posterior.effective + np.maximum(hazard.std / std, 1.0) ** 2 / hazard.effective)
    return (hazard.mean - posterior.mean) / std, errors * -NormalDist().inv_cdf(_FALSE_ALARM / 2 / len(std))


def _ranked(study: Study) -> list[places.Peak]:
    shift, noise = shifts(study)
    return places.peaks(study.setting, np.abs(shift) * (np.abs(shift) > noise), _MOST_ROWS)


def _in_words(study: Study, peak: places.Peak) -> tuple[str, str]:
    """The name of an input, and what it typically is when the hazard happens."""
    setting, posterior, hazard = study.setting, study.run.posterior, study.run.hazard
    assert posterior and hazard
    mean, std, then = (float(values[peak.at]) for values in (posterior.mean, posterior.std, hazard.mean))
    field = next((one for one in setting.fields if one.first <= peak.at < one.place.stop), None)
    if field and places.is_logarithm(setting, field) and abs(then - mean) < 700.0:
        factor = words.number(math.exp(abs(then - mean)), 2 if abs(then - mean) > 0.1 else 3)
        side = "higher" if then > mean else "lower"
        return places.plain_name(setting, field), f"{side} than expected by a factor of {factor}"
    decimals = 1 - math.floor(math.log10(std))
    found, expected = words.within(round(then, decimals), std), words.with_spread(round(mean, decimals), std)
    return peak.name, f"{found}, where {expected} is expected"


def brief(study: Study) -> str | None:
    """For the first page: the strongest place of each input that changes at least half as much as any."""
    if not (study.can_advise and (ranked := _ranked(study))):
        return None
    shift, phrases = np.abs(shifts(study)[0]), dict[str, str]()
    for peak in ranked:
        if 2.0 * shift[peak.at] >= shift[ranked[0].at]:
            name, value = _in_words(study, peak)
            subject = f"the {name} in {peak.place}" if peak.place else f'"{words.short(name, 40)}"'
            phrases.setdefault(name, f"{subject} is typically {value}")
    return " ".join(f"{text[0].upper()}{text[1:]}." for text in [*phrases.values()][:_MOST_IN_BRIEF])


def _bars(study: Study, ranked: list[places.Peak], name: str) -> Panel:
    axes, shift = canvas.start("What differs when it happens", 1.2 + 0.2 * len(ranked)), shifts(study)[0]
    values = np.array([shift[peak.at] for peak in ranked])
    axes.barh(-np.arange(len(ranked)), values, color=np.where(values > 0, canvas.HAZARD, canvas.POSTERIOR))
    axes.set_yticks(-np.arange(len(ranked)), [words.short(peak.place or peak.name) for peak in ranked])
    axes.set_ylabel("input")
    canvas.name_axis(axes.xaxis, Label("change", "standard deviations"))
    return canvas.finish(axes, name)


def overview(study: Study, stem: str = "overview") -> Gallery | None:
    """For the first page: the one map that says most, or without a map the inputs that differ most."""
    setting, posterior = study.setting, study.run.posterior
    if posterior is None:
        return None
    values, title, label = posterior.mean, "The expected ground", None
    if study.can_advise:
        values, title = shifts(study)[0], "What differs when it happens"
    sheets = [
        (view, field, layer, sheet)
        for field in setting.fields
        if (view := maps.View(field.grid, setting.description.markers, field.in_time)).is_map
        for layer, sheet in zip(field.grid.layer_numbers, field.grid.by_layer(field.of(values)), strict=True)
    ]
    if not sheets:
        ranked = _ranked(study) if study.can_advise else []
        caption = "The inputs that must change most for the hazard to happen."
        return Gallery([_bars(study, ranked, stem)], caption) if ranked else None
    view, field, layer, sheet = (
        max(sheets, key=lambda one: np.nansum(one[3] ** 2)) if study.can_advise else sheets[0]
    )
    axes, name = view.start(title), places.plain_name(setting, field)
    name += f" in layer {layer}" * (len(field.grid.layer_numbers) > 1)
    if study.can_advise:
        reach, label = maps.scale([np.abs(sheet)], True).vmax or 1.0, Label("change", "standard deviations")
        drawn = view.paint(axes, sheet, "RdBu_r", Normalize(-reach, reach))
        caption = (
            f"When the hazard happens, the {name} is higher than expected in red places, and lower in blue."
        )
    else:
        drawn, caption = view.paint(axes, sheet, "viridis", maps.scale([sheet])), f"The expected {name}."
    maps.colour_bar(axes, drawn, label or setting.label(field))
    view.frame(axes)
    return Gallery([canvas.finish(axes, stem)], caption)


def section(study: Study) -> PageSection | None:
    posterior, hazard = study.run.posterior, study.run.hazard
    if posterior is None or hazard is None:
        return None
    if not study.can_advise:
        text = "Since the run cannot be relied on, this report ranks no causes, assumptions or measurements."
        return PageSection(TITLE, [text])
    shift, ranked, worth = shifts(study)[0], _ranked(study), study.samples[1].effective
    basis = f"The cases with the hazard are worth about {math.ceil(worth):,} independent ones."
    if not ranked:
        text = (
            f"No single input differs by more than chance would explain when {study.sampled_event}. {basis}"
        )
        return PageSection(TITLE, [text])
    shown: list[list[Cell]] = []
    exported: list[list[Cell]] = []
    for peak in ranked:
        name, value = _in_words(study, peak)
        shown.append([name, peak.place, value, f"{shift[peak.at]:+.1f}"])
        columns = (posterior.mean, posterior.std, hazard.mean, shift)
        exported.append([peak.name, peak.place, *(float(values[peak.at]) for values in columns)])
    parts: list[Part] = [
        f"These inputs differ most from what is expected when {study.sampled_event}. Of a field, one cell "
        "stands for each area."
        + " Some of them may not cause the hazard, but only keep the fit to the data."
        * bool(study.setting.observed),
        PageTable(
            ["input", "place", "with the hazard, it is typically", "change"],
            shown,
            '"Expected" is after the data. The change is in standard deviations, for a skewed input on a '
            f"scale such as its logarithm. Changes that chance could explain are left out. {basis}",
            text_columns=3,
        ),
        Export(
            "causes", ["input", "place", "posterior_mean", "posterior_std", "hazard_mean", "change"], exported
        ),
    ]
    return PageSection(TITLE, parts)
