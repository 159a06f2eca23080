"""How the run went, step by step, and what it cost.

The first repeat is drawn in full and some others faintly. A line breaks where a stage ends, also between a
pilot and the pass that follows it. A search or a bridge moves no particle, so it shows in the probability
alone.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from postrisk_mpi.amounts import SECONDS, counted, duration
from postrisk_mpi.arrays import Floats
from postrisk_mpi.models.base import Label
from postrisk_mpi.report import canvas, words
from postrisk_mpi.report.parts import Export, Gallery, PageSection, PageTable, Panel, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.results import History

_MOST_REPEATS = 10
_STAGES = {
    "posterior": ("fitting the data", canvas.POSTERIOR),
    "risk": ("seeking the hazard", canvas.HAZARD),
    "mcmc": ("Markov chains", canvas.POSTERIOR),
    "bridge": ("refined by a bridge", canvas.INK),
    "search": ("after the search", canvas.INK),
}
_REFINING = {"search": "s", "bridge": "D"}  # the steps that move no particle, and their markers


@dataclass(frozen=True)
class _Series:
    """A column of the history, and the stages in which it is drawn."""

    name: str
    title: str
    label: Label
    values: NDArray[Any]
    stages: tuple[str, ...]
    log: bool = False


def _series(study: Study) -> list[_Series]:
    history = study.run.findings.history
    setting = study.setting
    both = ("posterior", "risk")
    quantity = setting.description.quantity
    level = words.level_label(setting.hazard, quantity) if setting.hazard else quantity
    reached = np.where(np.isfinite(history.level), np.exp(history.log_probability), np.nan)
    exponent = Label("exponent of the likelihood")
    share = Label("share of the particles", "%")
    chance = Label("probability")
    accepted = Label("share of the proposals", "%")
    return [
        _Series("exponents", "Exponents", exponent, history.exponent, ("posterior",), True),
        _Series("levels", "Levels", level, history.level, ("risk",), canvas.wants_log(history.level)),
        _Series("probability", "Probability of the level", chance, reached, ("risk", *_REFINING), True),
        _Series("ess", "Effective sample size", share, 100 * history.ess, both),
        _Series("acceptance", "Acceptance", accepted, 100 * history.acceptance, (*both, "mcmc")),
        _Series("ancestors", "Ancestors", Label("distinct ancestors"), 1.0 * history.ancestors, both, True),
    ]


def _trace(history: History, series: _Series) -> Panel | None:
    """Return one column over the steps of the repeats; None if no step has a value for it."""
    known = np.isin(history.stage, series.stages) & np.isfinite(series.values)
    known &= series.values > 0.0 if series.log else True
    if not known.any():
        return None
    axes = canvas.start(series.title, 2.6)
    last = 1
    for place, repeat in enumerate(np.unique(history.repeat[known])[:_MOST_REPEATS]):
        of_repeat = history.repeat == repeat
        steps = np.arange(of_repeat.sum()) + 1
        last = max(last, of_repeat.sum())
        for stage in series.stages:
            if not (here := (known & (history.stage == stage))[of_repeat]).any():
                continue
            through = here | ~np.isin(history.stage[of_repeat], list(_REFINING))
            x, y = steps[through], np.where(here, series.values[of_repeat], np.nan)[through]
            name, colour = _STAGES[stage]
            if place:
                axes.plot(x, y, color=colour, alpha=0.25, linewidth=0.7, zorder=1)
            elif stage in _REFINING:
                axes.plot(x, y, _REFINING[stage], color=colour, markerfacecolor="none", label=name)
            else:
                axes.plot(x, y, ".-" if len(steps) < 120 else "-", color=colour, linewidth=1.1, label=name)
    axes.set_xlim(0, last + 1)
    if series.label.units == "%":
        axes.set_ylim(0, 103)
    canvas.count_axis(axes.xaxis, "step of the run")
    canvas.name_axis(axes.yaxis, series.label, series.log, letters=26)
    return canvas.finish(axes, f"run-{series.name}")


def section(study: Study) -> PageSection:
    history = study.run.findings.history
    panels = [panel for series in _series(study) if (panel := _trace(history, series))]
    parts: list[Part] = [Export.of_columns("history", vars(history))]
    caption = "Acceptance near zero means that the chains hardly move."
    if np.isin(history.stage, ("posterior", "risk")).any():
        caption = (
            "Exponents bring in the data gradually, and levels approach the hazard. A low effective sample "
            "size, acceptance near zero or only a few ancestors mean that the answer rests on few "
            "independent cases."
        )
    if max(Counter(history.repeat[history.stage == "prior"].tolist()).values(), default=0) > 1:
        caption += " The run made several passes, each starting again from the prior."
    if len(np.unique(history.repeat)) > 1:
        caption += " Faint lines are further repeats."
    if panels:
        parts.append(Gallery(panels, caption))
    elif "draws" in history.stage:
        parts.append("The run made independent draws and weighted them, so it has no exponents or levels.")
    elif study.summary.status == "complete":
        parts.append("The run drew independent cases from the prior, so it has no exponents or levels.")
    else:
        parts.append("The run has not completed a step that moves particles yet.")
    return PageSection("How the run went", [*parts, *_costs(study)], in_appendix=True)


def _ranks(seconds: Floats) -> Panel:
    units = "h" if seconds.max() > 7200 else "min" if seconds.max() > 120 else "s"
    size = SECONDS[units]
    axes = canvas.start("Time by rank", 2.6)
    if len(seconds) <= 64:
        axes.bar(np.arange(len(seconds)), seconds / size, color=canvas.POSTERIOR, width=0.7)
    else:
        axes.stairs(seconds / size, np.arange(len(seconds) + 1) - 0.5, fill=True, color=canvas.POSTERIOR)
    axes.set_xlim(-0.9, len(seconds) - 0.1)
    axes.grid(False, axis="x")
    canvas.count_axis(axes.xaxis, "rank")
    canvas.name_axis(axes.yaxis, Label("working time", units))
    return canvas.finish(axes, "run-time")


def _failures(history: History) -> Panel:
    steps = np.concatenate([np.arange(count) for count in Counter(history.repeat.tolist()).values()])
    runs = np.bincount(steps, np.maximum(history.forward, history.quantity))
    shares = 100 * np.bincount(steps, history.failed) / np.maximum(runs, 1)
    axes = canvas.start("Failed model runs", 2.6)
    axes.stairs(shares, np.arange(len(runs) + 1) + 0.5, fill=True, color=canvas.HAZARD)
    canvas.count_axis(axes.xaxis, "step of the run")
    canvas.name_axis(axes.yaxis, Label("share of the model runs", "%"))
    return canvas.finish(axes, "run-failures")


def _costs(study: Study) -> list[Part]:
    findings = study.run.findings
    runs = study.summary.evaluations
    seconds = findings.rank_seconds
    parts: list[Part] = []
    panels = []
    caption = ""
    if seconds.sum() > 0.0:
        panels.append(_ranks(seconds))
        parts.append(Export("ranks", ["rank", "seconds"], list(enumerate(seconds.tolist()))))
        caption = f"{counted(len(seconds), 'rank')} worked for {duration(seconds.sum())} in all."
        caption += " Bars of equal height mean that the work was shared evenly." if len(seconds) > 1 else ""
    if findings.history.failed.any():
        panels.append(_failures(findings.history))
        caption += (
            " Failures that grow towards the end of the run lie close to the hazard, where they matter most."
        )
    if panels:
        parts.append(Gallery(panels, caption.strip()))
    if not runs.failed:
        return [*parts, "No model run failed."]
    causes = Counter(study.summary.failures).most_common()
    note = f"The model failed on {runs.failed:,} of {counted(runs.runs - runs.search, 'parameter set')}."
    table = PageTable(["cause", "failed runs"], causes[:20], note)
    return [*parts, table, Export("failures", ["cause", "runs"], causes)]
