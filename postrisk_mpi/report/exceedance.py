"""The exceedance curve: how the probability falls as the threshold is moved towards the hazard."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Label
from postrisk_mpi.report import answer, canvas, words
from postrisk_mpi.report.parts import Export, Gallery, PageSection, Panel, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.results import Findings
from postrisk_mpi.store.summary import Estimate

_MEANINGS = {"above": "this or more", "below": "this or less", "between": "this close or closer"}

_TITLE = "The probability"


def _level(estimate: Estimate) -> float:
    return 0.0 if isinstance(estimate.threshold, tuple) else estimate.threshold


def _levels(findings: Findings) -> Floats:
    """Return the levels that the axis must show: the thresholds, and the curve from where it falls."""
    curve = findings.curve
    first = max(np.count_nonzero(curve.probability > 0.8) - 1, 0)
    return canvas.finite([*curve.level[first:], *map(_level, findings.summary.hazards)])


def _draw(axes: Axes, findings: Findings, colour: str, name: str, dashes: str) -> list[float]:
    """Return the probabilities that the axis must show."""
    curve = findings.curve
    shown = list(findings.curve.probability)
    if shown:
        axes.fill_between(curve.level, curve.low, curve.high, color=colour, alpha=0.2, linewidth=0)
        axes.plot(curve.level, curve.probability, dashes, color=colour, label=name, linewidth=1.8)
    for estimate in findings.summary.hazards:
        if probability := estimate.probability:
            ends = estimate.interval or (probability, probability)
            axes.plot([_level(estimate)] * 2, ends, color=colour, marker="_", markersize=7)
            axes.plot(_level(estimate), probability, "o", color=colour, markersize=6, markeredgecolor="white")
            shown += [probability, max(ends[0], probability / 100.0)]
        elif bound := estimate.upper_bound:
            axes.plot(_level(estimate), bound, "v", color=colour, markersize=7, label="upper bound")
            shown.append(bound)
    return shown


def panel(study: Study, stem: str, title: str, names: tuple[str, str] | None = None) -> Panel:
    """Return the curves of the run and of its `prior`. `names` are theirs, if that is some other run."""
    axes = canvas.start(title, 3.5, 5.0)
    setting = study.setting
    findings = study.run.findings
    assert setting.hazard is not None
    name = "with the data" if setting.observed or study.prior else "without data"
    name, other = names or (name, "without the data")
    shown = _draw(axes, findings, canvas.POSTERIOR, name, "-")
    levels = _levels(findings)
    if study.prior:
        shown += _draw(axes, study.prior.findings, canvas.PRIOR, other, "--")
        others = _levels(study.prior.findings)
        # The prior is often far wider. Show enough of it to compare, without squeezing the answer.
        reach = np.ptp(levels) if others.min() <= levels.max() and levels.min() <= others.max() else 0.0
        near = np.clip(others, levels.min() - reach, levels.max() + reach) if reach else others
        levels = np.concatenate([levels, near])
    for estimate in findings.summary.hazards:
        axes.axvline(_level(estimate), color=canvas.HAZARD, lw=1.0, ls=":", label="threshold", zorder=1)
    log = canvas.wants_log(levels)
    if np.ptp(levels) > 0.0:
        margin = 0.04 * np.ptp(levels)
        low, high = levels.min(), levels.max()
        axes.set_xlim((low / 1.15, high * 1.15) if log else (low - margin, high + margin))
    axes.set_ylim(min(min(shown, default=1.0) / 2.5, 0.09), 1.3)
    canvas.name_axis(axes.xaxis, words.level_label(setting.hazard, setting.description.quantity), log, 60)
    canvas.name_axis(axes.yaxis, Label(f"probability of {_MEANINGS[setting.hazard.kind]}"), log=True)
    return canvas.finish(axes, stem, legend_columns=4)


def _export(name: str, findings: Findings, label: Label) -> Export:
    curve = findings.curve
    rows = np.column_stack([curve.level, curve.probability, curve.low, curve.high]).tolist()
    return Export(name, [words.heading(label), "probability", "low", "high"], rows)


def section(study: Study) -> PageSection | None:
    hazard = study.setting.hazard
    findings = study.run.findings
    if hazard is None:
        return None
    parts: list[Part] = answer.tables(study)
    if len(findings.curve.level) or any(item.probability is not None for item in findings.summary.hazards):
        caption = (
            "How the probability changes with the threshold. The band is the 95 % interval at each value, "
            "and a dot is the answer at a threshold of the case. Each power of ten down is ten times rarer."
        )
        parts.append(Gallery([panel(study, "exceedance", "Exceedance curve")], caption))
        label = words.level_label(hazard, study.quantity)
        parts.append(_export("exceedance", findings, label))
        if study.prior:
            parts.append(_export("exceedance-prior", study.prior.findings, label))
    else:
        parts.append("There is no exceedance curve yet: the run has not begun to look for the hazard.")
    return PageSection(_TITLE, parts)


def picture(sections: Sequence[PageSection]) -> Gallery | None:
    """Return the curve that `section` has drawn, for a first page that has nothing else to show."""
    parts = (part for section in sections if section.title == _TITLE for part in section.parts)
    caption = "The probability at each threshold, with its 95 % interval."
    return next((Gallery(part.panels, caption) for part in parts if isinstance(part, Gallery)), None)
