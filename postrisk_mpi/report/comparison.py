"""Two runs side by side, such as before and after new data, or with two pumping rates."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.report import answer, causes, exceedance, verdict, words
from postrisk_mpi.report.parts import Cell, Export, Gallery, PageSection, PageTable, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.summary import Estimate

_LONGEST_VALUE = 200


def ratio(ours: Estimate | None, theirs: Estimate | None) -> tuple[float, float, float] | None:
    """Return the ratio of two probabilities, and the ends of its 95 % interval.

    The two intervals' reaches in the logarithm are added as independent errors.
    """
    if not (ours and ours.probability and ours.interval):
        return None
    if not (theirs and theirs.probability and theirs.interval):
        return None
    down, up = np.log(np.maximum(ours.interval, 1e-300) / ours.probability)
    their_down, their_up = np.log(np.maximum(theirs.interval, 1e-300) / theirs.probability)
    value = ours.probability / theirs.probability
    low = value * math.exp(-math.hypot(down, their_up))
    high = value * math.exp(min(math.hypot(up, their_down), 690))
    return value, low, high


def _by_event(study: Study) -> dict[str, Estimate]:
    kind = study.summary.hazard_kind or ""
    return {
        f"{study.quantity.name} {words.condition(kind, estimate.threshold, study.quantity)}": estimate
        for estimate in study.summary.hazards
    }


def _shown(estimate: Estimate | None) -> Cell:
    if estimate is None:
        return "not asked"
    probability, interval, _ = answer.shown_cells(estimate)
    return f"{probability} ({interval})" if interval else probability


def _probabilities(study: Study, other: Study) -> Iterator[Part]:
    ours, theirs = map(_by_event, (study, other))
    shown: list[list[Cell]] = []
    exported: list[list[Cell]] = []
    for event in ours | theirs:
        pair = ours.get(event), theirs.get(event)
        change = ratio(*pair)
        in_words = change and "{} ({} to {})".format(*(words.number(value, 2) for value in change))
        shown.append([event, *map(_shown, pair), in_words])
        numbers = [number for estimate in pair for number in answer.exported_cells(estimate)[:3]]
        exported.append([event, *numbers, *(change or [None] * 3)])
    note = (
        "In brackets are 95 % intervals. Where that of the ratio holds 1, the runs do not show a difference."
    )
    yield PageTable(["hazard", study.name, other.name, "ratio"], shown, note)
    columns = [f"{whose}{key}" for whose in ("", "other_", "ratio_") for key in ("value", "low", "high")]
    yield Export("comparison", ["hazard", *columns], exported)


def _value(value: object) -> str:
    return "not given" if value is None else words.key_value(value, _LONGEST_VALUE)


def _data(study: Study) -> set[tuple[str, float, float]]:
    seen = study.setting.observed
    return set(zip(seen.names, seen.values.tolist(), seen.stds.tolist(), strict=True)) if seen else set()


def _differences(study: Study, other: Study) -> Part:
    keys = sorted(key for key in {*study.keys, *other.keys} if study.keys.get(key) != other.keys.get(key))
    rows: list[list[Cell]] = [[key, _value(study.keys.get(key)), _value(other.keys.get(key))] for key in keys]
    ours, theirs = map(_data, (study, other))
    if ours != theirs:
        counts = (len(ours - theirs), len(theirs - ours))
        rows.append(["data", *(f"{counted(count, 'observation')} that the other lacks" for count in counts)])
    caption = "The models' own files are not compared."
    if not rows:
        return f"The two cases have the same keys and data. {caption}"
    return PageTable(["what differs", study.name, other.name], rows, caption, text_columns=3)


def section(study: Study, other: Study) -> PageSection:
    judged = verdict.of(other.summary)
    parts: list[Part] = [
        f'This report is about "{study.name}". Of "{other.name}", its own report says: {judged.headline}',
        *(_probabilities(study, other) if study.summary.hazards or other.summary.hazards else ()),
        _differences(study, other),
    ]
    alike = study.summary.hazard_kind == other.summary.hazard_kind and study.quantity == other.quantity
    if alike and len(study.run.findings.curve.level) and len(other.run.findings.curve.level):
        names = (words.short(study.name), words.short(other.name) + " ")  # equal ones would share an entry
        panel = exceedance.panel(replace(study, prior=other.run), "comparison", "Exceedance curves", names)
        parts.append(Gallery([panel], "The probability at every threshold, in both runs."))
    if theirs := causes.overview(other, "comparison-overview"):
        caption = f'As on the first page, but for "{other.name}". {theirs.caption}'
        parts.append(replace(theirs, caption=caption))
    return PageSection("Beside the other run", parts)
