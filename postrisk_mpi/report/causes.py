"""Why the hazard would happen: the inputs and places in which it differs most from the posterior."""

import math
from statistics import NormalDist

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Label
from postrisk_mpi.report import canvas, maps, places, words
from postrisk_mpi.report.parts import Cell, Export, Gallery, PageSection, PageTable
from postrisk_mpi.report.study import Study

TITLE = "Why it would happen"
_MOST_ROWS = 10
_MOST_IN_BRIEF = 2
_DIFFERS = "What differs when it happens"
_CHANGE = Label("change", "standard deviations")
_FALSE_ALARM = 0.05  # the chance that the table lists any input which does not matter


def shifts(study: Study) -> tuple[Floats, Floats]:
    """Return each parameter's shift from the posterior to the hazard, and the most that chance explains.

    Both are in the posterior's standard deviations.
    """
    (posterior, hazard), prior_std = study.normal_moments
    std = np.where(posterior.std > 1e-9 * prior_std, posterior.std, np.inf)
    errors = np.sqrt(1.0 / posterior.effective + np.maximum(hazard.std / std, 1.0) ** 2 / hazard.effective)
    return (hazard.mean - posterior.mean) / std, errors * -NormalDist().inv_cdf(_FALSE_ALARM / 2 / len(std))


def _ranked(study: Study) -> list[places.Peak]:
    shift, noise = shifts(study)
    return places.peaks(study.setting, np.abs(shift) * (np.abs(shift) > noise), _MOST_ROWS)


def _in_words(study: Study, peak: places.Peak) -> tuple[str, str]:
    """Return the name of an input, and what it typically is when the hazard happens."""
    setting = study.setting
    posterior = study.run.posterior
    hazard = study.run.hazard
    assert posterior and hazard
    mean, std, then = (float(values[peak.at]) for values in (posterior.mean, posterior.std, hazard.mean))
    field = next((field for field in setting.fields if field.first <= peak.at < field.place.stop), None)
    if field and places.is_logarithm(setting, field) and abs(then - mean) < 700.0:
        factor = words.number(math.exp(abs(then - mean)), 2 if abs(then - mean) > 0.1 else 3)
        side = "higher" if then > mean else "lower"
        return places.plain_name(setting, field), f"{side} than expected by a factor of {factor}"
    decimals = 1 - math.floor(math.log10(std))
    expected = words.with_spread(round(mean, decimals), std)
    return peak.name, f"{words.within(round(then, decimals), std)}, where {expected} is expected"


def brief(study: Study) -> str | None:
    """Return the strongest place of each input that changes at least half as much as any, in words."""
    if not (study.can_advise and (ranked := _ranked(study))):
        return None
    shift = np.abs(shifts(study)[0])
    phrases: dict[str, str] = {}
    for peak in ranked:
        if 2.0 * shift[peak.at] >= shift[ranked[0].at]:
            name, value = _in_words(study, peak)
            subject = f"the {name} in {peak.place}" if peak.place else f'"{words.short(name, 40)}"'
            phrases.setdefault(name, f"{subject} is typically {value}")
    return " ".join(f"{text[0].upper()}{text[1:]}." for text in [*phrases.values()][:_MOST_IN_BRIEF])


def _bars(study: Study, name: str) -> Gallery | None:
    if not (study.can_advise and (ranked := _ranked(study))):
        return None
    axes = canvas.start(_DIFFERS, 1.2 + 0.2 * len(ranked))
    values = shifts(study)[0][[peak.at for peak in ranked]]
    axes.barh(-np.arange(len(ranked)), values, color=np.where(values > 0, canvas.HAZARD, canvas.POSTERIOR))
    axes.set_yticks(-np.arange(len(ranked)), [words.short(peak.place or peak.name) for peak in ranked])
    axes.set_ylabel("input")
    canvas.name_axis(axes.xaxis, _CHANGE)
    return Gallery([canvas.finish(axes, name)], "The inputs that must change most for the hazard to happen.")


def overview(study: Study, stem: str = "overview") -> Gallery | None:
    """Return the first page's picture: the map that says most, or else the inputs that differ most."""
    if study.run.posterior is None:
        return None
    values = shifts(study)[0] if study.can_advise else study.run.posterior.mean
    sheets = [
        (field, layer, sheet)
        for field in study.setting.fields
        if study.view(field).is_map
        for layer, sheet in zip(field.grid.layer_numbers, field.grid.by_layer(field.of(values)), strict=True)
    ]
    if not sheets:
        return _bars(study, stem)
    field, layer, sheet = (
        max(sheets, key=lambda item: np.nansum(item[2] ** 2)) if study.can_advise else sheets[0]
    )
    view = study.view(field)
    name = places.plain_name(study.setting, field)
    if len(field.grid.layer_numbers) > 1:
        name += f" in layer {layer}"
    if study.can_advise:
        text = (
            f"When the hazard happens, the {name} is higher than expected in red places, and lower in blue."
        )
        return Gallery([view.panel(stem, _DIFFERS, sheet, "RdBu_r", maps.about_zero([sheet]), _CHANGE)], text)
    label = study.setting.label(field)
    panel = view.panel(stem, "The expected ground", sheet, "viridis", maps.scale([sheet]), label)
    return Gallery([panel], f"The expected {name}.")


def section(study: Study) -> PageSection | None:
    posterior, hazard = study.run.posterior, study.run.hazard
    if posterior is None or hazard is None:
        return None
    if not study.can_advise:
        text = "Since the run cannot be relied on, this report ranks no causes, assumptions or measurements."
        return PageSection(TITLE, [text])
    shift = shifts(study)[0]
    ranked = _ranked(study)
    worth = study.samples[1].effective
    basis = f"The cases with the hazard are worth about {math.ceil(worth):,} independent ones."
    if not ranked:
        text = f"No single input differs by more than chance would explain when {study.sampled_event}."
        return PageSection(TITLE, [f"{text} {basis}"])
    shown: list[list[Cell]] = []
    exported: list[list[Cell]] = []
    for peak in ranked:
        name, value = _in_words(study, peak)
        shown.append([name, peak.place, value, f"{shift[peak.at]:+.1f}"])
        columns = (posterior.mean, posterior.std, hazard.mean, shift)
        exported.append([peak.name, peak.place, *(float(values[peak.at]) for values in columns)])
    text = f"These inputs differ most from what is expected when {study.sampled_event}."
    text += " Of a field, one cell stands for each area."
    if study.setting.observed:
        text += " Some of them may not cause the hazard, but only keep the fit to the data."
    caption = (
        '"Expected" is after the data. The change is in standard deviations, for a skewed input on a '
        f"scale such as its logarithm. Changes that chance could explain are left out. {basis}"
    )
    header = ["input", "place", "with the hazard, it is typically", "change"]
    table = PageTable(header, shown, caption, text_columns=3)
    header = ["input", "place", "posterior_mean", "posterior_std", "hazard_mean", "change"]
    return PageSection(TITLE, [text, table, Export("causes", header, exported)])
