"""The distinct ways in which the hazard can happen, where there are several."""

import numpy as np

from postrisk_mpi.report import words
from postrisk_mpi.report.parts import Cell, Export, PageTable, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.results import Realisations
from postrisk_mpi.store.summary import Way

_UNUSUAL = 2.0  # posterior standard deviations
_MOST_NAMED = 3


def mark(study: Study, realisation: int) -> str:
    """Return what to write after a realisation's number."""
    ways = study.summary.ways
    numbers = [number for number, way in enumerate(ways, 1) if realisation in way.realisations]
    return f", way {numbers[0]}" if numbers and len(ways) > 1 else ""


def _unusual(study: Study, shown: Realisations, way: Way) -> str:
    """Return the scalar parameters in which the way's realisations are furthest from the posterior."""
    setting = study.setting
    posterior = study.run.posterior
    rows = [number - 1 for number in way.realisations if number <= len(shown.quantity)]
    if posterior is None or not rows:
        return ""
    offsets = setting.scalars(shown.parameters[rows].mean(axis=0) - posterior.mean)
    shifts = offsets / np.maximum(setting.scalars(posterior.std), 1e-300)
    order = np.argsort(-np.abs(shifts), kind="stable")[:_MOST_NAMED]
    named = (index for index in order if abs(shifts[index]) > _UNUSUAL)
    return ", ".join(f"{'high' if shifts[index] > 0.0 else 'low'} {setting.names[index]}" for index in named)


def parts(study: Study, shown: Realisations) -> list[Part]:
    ways = study.summary.ways
    if len(ways) < 2:
        return []
    header = ["way", "share", "probability", "realisations"]
    if study.setting.names:
        header.append("unusual in it")
    rows: list[list[Cell]] = []
    exported: list[list[Cell]] = []
    for number, way in enumerate(ways, 1):
        share = words.chance(way.share, percent=True)
        probability = words.number(way.probability, 2)
        numbers = ", ".join(map(str, way.realisations))
        row: list[Cell] = [number, share, probability, numbers, _unusual(study, shown, way)]
        rows.append(row[: len(header)])
        exported.append([number, way.share, way.probability, way.realisations[0], way.realisations[-1]])
    caption = "The shares are those of the hazard particles, and are rough where they are small."
    return [
        f"The cases in which it happens fall into {len(ways)} groups, with no cases between them. Each group "
        "is a distinct way to the hazard, so a remedy or a measurement that deals with one may leave the "
        "others.",
        PageTable(header, rows, caption),
        Export("ways", ["way", "share", "probability", "first_realisation", "last_realisation"], exported),
    ]
