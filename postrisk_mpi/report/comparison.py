"""Two runs side by side, such as before and after new data, or with two pumping rates."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.report import answer, canvas, causes, exceedance, verdict, words
from postrisk_mpi.report.parts import Cell, Export, Gallery, PageSection, PageTable, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.summary import Estimate

_LONGEST_VALUE = 200


def ratio(ours: Estimate | None, theirs: Estimate | None) -> tuple[float, float, float] | None:
    """With its 95 % interval, from the two intervals' reaches in the logarithm, taken as independent."""
    if not (
        ours and theirs and ours.probability and theirs.probability and ours.interval and theirs.interval
    ):
        return None
    (down, up), (other_down, other_up) = (
        np.log(np.maximum(interval, 1e-300) / probability)
        for interval, probability in (
            (ours.interval, ours.probability),
            (theirs.interval, theirs.probability),
        )
    )
    value = ours.probability / theirs.probability
    return (
        value,
        value * math.exp(-math.hypot(down, other_up)),
        value * math.exp(min(math.hypot(up, other_down), 690)),
    )


def _event(study: Study, estimate: Estimate) -> str:
    quantity = study.setting.description.quantity
    return f"{quantity.name} {words.condition(study.summary.hazard_kind or '', estimate.threshold, quantity)}"


def _probabilities(study: Study, other: Study) -> Iterator[Part]:
    ours, theirs = (
        {_event(one, estimate): estimate for estimate in one.summary.hazards} for one in (study, other)
    )
    shown: list[list[Cell]] = []
    exported: list[list[Cell]] = []
    for event in ours | theirs:
        pair = ours.get(event), theirs.get(event)
        cells = [answer.shown_cells(one) if one else ["not asked", None] for one in pair]
        texts = [
            f"{probability} ({interval})" if interval else probability for probability, interval, *_ in cells
        ]
        found = ratio(*pair)
        change = found and "{} ({} to {})".format(*(words.number(value, 2) for value in found))
        shown.append([event, *texts, change])
        exported.append(
            [
                event,
                *answer.exported_cells(pair[0])[:3],
                *answer.exported_cells(pair[1])[:3],
                *(found or [None] * 3),
            ]
        )
    caption = (
        "In brackets are 95 % intervals. Where that of the ratio holds 1, the runs do not show a difference."
    )
    yield PageTable(["hazard", study.name, other.name, "ratio"], shown, caption)
    columns = [f"{whose}{key}" for whose in ("", "other_", "ratio_") for key in ("value", "low", "high")]
    yield Export("comparison", ["hazard", *columns], exported)


def _value(value: object) -> str:
    text = (
        "not given"
        if value is None
        else value
        if isinstance(value, str)
        else json.dumps(value, ensure_ascii=False)
    )
    return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + " …"


def _differences(study: Study, other: Study) -> Part:
    keys = sorted(key for key in {*study.keys, *other.keys} if study.keys.get(key) != other.keys.get(key))
    rows: list[list[Cell]] = [[key, _value(study.keys.get(key)), _value(other.keys.get(key))] for key in keys]
    ours, theirs = (
        set(zip(seen.names, seen.values.tolist(), seen.stds.tolist(), strict=True))
        if (seen := one.setting.observed)
        else set()
        for one in (study, other)
    )
    if ours != theirs:
        rows.append(
            [
                "data",
                *(
                    f"{counted(len(own), 'observation')} that the other lacks"
                    for own in (ours - theirs, theirs - ours)
                ),
            ]
        )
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
    kinds = {(one.summary.hazard_kind, one.setting.description.quantity) for one in (study, other)}
    if len(kinds) == 1 and all(len(one.run.findings.curve.level) for one in (study, other)):
        axes = canvas.start("Exceedance curves", 3.5, 5.0)
        exceedance.draw(
            axes, replace(study, prior=other.run), (words.short(study.name), words.short(other.name) + " ")
        )
        canvas.legend(axes, 4)
        parts.append(
            Gallery([canvas.finish(axes, "comparison")], "The probability at every threshold, in both runs.")
        )
    if theirs := causes.overview(other, "comparison-overview"):
        parts.append(
            replace(theirs, caption=f'As on the first page, but for "{other.name}". {theirs.caption}')
        )
    return PageSection("Beside the other run", parts)
