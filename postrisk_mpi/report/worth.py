"""What to measure next: how much one more measurement is expected to tell about the hazard.

The gain is the mutual information of the measured value y and the hazard H, as a share of H's entropy:

    [P KL(y given H, y) + (1 - P) KL(y given not H, y)] / [-P log P - (1 - P) log(1 - P)].

Each distribution of y is taken as normal, with the particles' mean and spread and the measurement's error.
Where y is skewed, as the head in a pumped well is, that would overstate the gain. So the moments are first
taken to a scale without skew. Estimates from n independent particles overstate a divergence KL by about
1 / n, which is taken off.

If the hazard is real, the measurement typically raises P by the factor exp(KL(y given H, y)).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.grids.base import Grid
from postrisk_mpi.models.base import Label
from postrisk_mpi.report import fields, maps, places, words
from postrisk_mpi.report.parts import Cell, Export, Gallery, PageSection, PageTable, Panel, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.heads import Moments

TITLE = "What to measure next"
ERROR_SHARE = 0.25  # of an input's standard deviation under the prior: the error of measuring it
_MOST_ROWS = 10
_MOST_LAYERS = 3
_ROUGH_PARTICLES = 30.0
_BISECTIONS = 30


@dataclass(frozen=True)
class Worth:
    gain: Floats  # from 0 to 1
    factor: Floats  # by which the measurement typically raises the probability, if the hazard is real


@dataclass(frozen=True)
class WorthMap:
    name: str
    stem: str  # of its files
    grid: Grid
    worth: Worth


def _divergence(mean: Floats, variance: Floats, of_all: tuple[Floats, Floats]) -> Floats:
    """Return KL(this normal distribution, the normal one with the mean and variance `of_all`)."""
    ratio = variance / of_all[1]
    return 0.5 * (ratio - 1.0 - np.log(ratio) + (mean - of_all[0]) ** 2 / of_all[1])


def _without_skew(usual: Moments, hazardous: Moments, probability: float) -> Moments:
    """Return the hazard's moments on a scale along which the spread does not grow.

    On the given scale it is taken to grow in a straight line.

    A normal value with correlation r to the quantity moves by r times the mean of the normal tail, and its
    spread shrinks with r. Any spread beyond that is put down to skew. Bisection finds the r that fits both.
    """
    normal = NormalDist()
    threshold = -normal.inv_cdf(probability)
    tail_mean = normal.pdf(threshold) / probability
    shrinking = tail_mean * (tail_mean - threshold)
    shift = hazardous.mean - usual.mean
    correlation = np.full(np.shape(shift), 0.5)
    furthest = usual.std * tail_mean
    for halving in range(2, _BISECTIONS):
        expected_std = usual.std * np.sqrt(1.0 - correlation**2 * shrinking)
        growth = np.maximum(hazardous.std / expected_std, 1.0 + 1e-9)
        straightened = np.abs(shift) * np.log(growth) / (growth - 1.0)
        correlation += np.where(straightened > correlation * furthest, 1.0, -1.0) * 0.5**halving
    mean = usual.mean + np.sign(shift) * correlation * furthest
    return Moments(mean, hazardous.std / growth, hazardous.effective)


def worth_of(usual: Moments, hazardous: Moments, errors: Floats | float, probability: float) -> Worth:
    """Return the worth of measuring each value. What is known exactly, or not at all, has none.

    `usual` is for the whole posterior, and `errors` are the measurements' standard errors.
    """
    safe = 1.0 - probability
    noise = np.square(errors)
    with np.errstate(all="ignore"):
        hazardous = _without_skew(usual, hazardous, probability)
        of_all = (usual.mean, usual.std**2 + noise)
        shift = hazardous.mean - usual.mean
        if_real = _divergence(hazardous.mean, hazardous.std**2 + noise, of_all)
        if_real = if_real - 1.0 / usual.effective - 1.0 / hazardous.effective
        if_real = np.nan_to_num(if_real, posinf=0.0).clip(0.0)
        rest = (usual.std**2 - probability * (hazardous.std**2 + shift**2 / safe)) / safe
        if_not = _divergence(usual.mean - shift * probability / safe, rest.clip(0.0) + noise, of_all)
    information = probability * if_real + safe * np.nan_to_num(if_not, posinf=0.0).clip(0.0) * (if_real > 0.0)
    entropy = -probability * math.log(probability) - safe * math.log1p(-probability)
    return Worth(np.minimum(information / entropy, 1.0), np.exp(np.minimum(if_real, -math.log(probability))))


def of_inputs(study: Study) -> Worth | None:
    """Return the worth of each parameter; None unless the run has sampled an uncertain hazard."""
    probability = study.sampled_probability
    if not (study.can_advise and probability and probability < 0.999):
        return None
    (usual, hazardous), prior_std = study.normal_moments
    return worth_of(usual, hazardous, ERROR_SHARE * prior_std, probability)


def worth_maps(study: Study) -> list[WorthMap]:
    """Return one for each field, and a last one for the heads if they have been computed."""
    inputs = of_inputs(study)
    probability = study.sampled_probability
    if inputs is None or probability is None:
        return []
    sheets = []
    for field in study.setting.fields:
        if not field.in_time:
            worth = Worth(inputs.gain[field.place], inputs.factor[field.place])
            sheets.append(
                WorthMap(places.plain_name(study.setting, field), fields.stem(field), field.grid, worth)
            )
    if heads := study.heads:
        worth = worth_of(heads.posterior, heads.hazard, heads.error, probability)
        sheets.append(WorthMap("head", "head", heads.grid, worth))
    return sheets


def _panels(study: Study) -> Iterator[Panel]:
    """Yield the best layers of each map, all on one colour scale."""
    every = worth_maps(study)
    norm = maps.scale([100.0 * item.worth.gain for item in every], from_zero=True)
    for item in every:
        view = maps.View(item.grid, study.setting.description.markers)
        sheets = item.grid.by_layer(100.0 * item.worth.gain.reshape(item.grid.shape))
        best = np.argsort(-np.nan_to_num(sheets).max(axis=(1, 2)), kind="stable")[:_MOST_LAYERS]
        for at in sorted(best) if view.is_map else ():
            layer = f", layer {item.grid.layer_numbers[at]}" if len(sheets) > 1 else ""
            name = f"worth-{item.stem}{words.file_name(layer)}"
            title = words.short(item.name.capitalize(), 30) + layer
            yield view.panel(name, title, sheets[at], "magma_r", norm, Label("expected gain", "%"))


def _ranked(study: Study, inputs: Worth) -> list[tuple[str, str, float, float]]:
    """Return the best measurements, each as its name, place, gain and factor."""
    most = _MOST_ROWS // (2 if study.heads else 1)
    rows = [
        (name, place, float(inputs.gain[at]), float(inputs.factor[at]))
        for at, name, place in places.peaks(study.setting, inputs.gain, most, places.plain_name)
    ]
    if study.heads:
        heads = worth_maps(study)[-1]
        for at in places.cell_peaks(heads.grid, heads.worth.gain, most):
            place = places.cell_name(heads.grid, at)
            rows.append((heads.name, place, float(heads.worth.gain[at]), float(heads.worth.factor[at])))
    return sorted(rows, key=lambda row: -row[2])


def _method(study: Study) -> str:
    text = "An input is measured with an error of a quarter of its standard deviation before the data."
    if heads := study.heads:
        error = words.amount(heads.error, Label("head", heads.grid.units), 2)
        when = "time of the latest observation" if math.isfinite(heads.time) else "end of the modelled time"
        text += f" A head is measured at the {when}, with an error of {error}."
    elif study.keys.get("model.kind") == "modflow":
        text += ' To add the head in every cell, run "postrisk heads" on this folder, and report again.'
    if study.samples[1].effective < _ROUGH_PARTICLES:
        text += " The run has few independent cases with the hazard, so the order is rough."
    return text + " Each measurement is judged on its own: two close together tell little more than one."


def brief(study: Study) -> str | None:
    """Return the best measurement in words, for the first page."""
    if (inputs := of_inputs(study)) is None or not (rows := _ranked(study, inputs)):
        return None
    name, place, gain, _ = rows[0]
    best = f"The {name} in {place}" if place else f'The value of "{words.short(name, 40)}"'
    share = words.chance(gain, percent=True)
    return f"{best} would tell most. It is expected to remove {share} of the doubt about the hazard."


def section(study: Study) -> PageSection | None:
    if (inputs := of_inputs(study)) is None:
        return None
    if not (rows := _ranked(study, inputs)):
        return PageSection(TITLE, ["The run has too few cases with the hazard to tell."])
    shown: list[list[Cell]] = [
        [name, place, words.chance(gain, percent=True), f"{words.TIMES} {words.number(factor, 2)}"]
        for name, place, gain, factor in rows
    ]
    header = ["measurement", "place", "expected gain", "if the hazard is real"]
    parts: list[Part] = [
        "The gain is the share of the doubt that one more measurement is expected to remove, about whether "
        f"{study.sampled_event}. At 100 % it would settle the question. If the hazard is real, the "
        "measurement would typically raise its probability by the factor in the last column.",
        PageTable(header, shown, _method(study), text_columns=2),
        Export("worth", ["measurement", "place", "gain", "factor"], rows),
    ]
    if panels := list(_panels(study)):
        caption = "The expected gain from one measurement. The darker a cell, the more it tells."
        parts.append(Gallery(panels, caption))
    return PageSection(TITLE, parts)
