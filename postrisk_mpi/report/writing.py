"""Put the report together and write it: report.html, and its figures and tables in report/ beside it."""

import os
import re
from dataclasses import replace
from datetime import date
from pathlib import Path

from postrisk_mpi.errors import InputError
from postrisk_mpi.report import (
    answer,
    assumptions,
    canvas,
    causes,
    comparison,
    concerns,
    exceedance,
    fields,
    fit,
    forecasts,
    gis,
    history,
    page,
    provenance,
    question,
    realisations,
    scalars,
    sensitivity,
    verdict,
    worth,
)
from postrisk_mpi.report.exports import write_csv
from postrisk_mpi.report.parts import Advice, Export, FirstPage, Gallery, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store import files

# The sections, in their order. Each of these modules has `section(study)`, which returns one or None.
_TOPICS = (
    assumptions,
    exceedance,
    fit,
    causes,
    realisations,
    sensitivity,
    worth,
    fields,
    scalars,
    concerns,
    history,
    provenance,
)
Place = str | os.PathLike[str]
_CONTENTS = ".contents"  # the files of the last report, so that the next removes those and no others


def _write(path: Path, content: bytes) -> None:
    with files.replacing(path, durable=False) as partial:
        partial.write_bytes(content)


def _write_files(folder: Path, parts: list[Part]) -> None:
    folder.mkdir(exist_ok=True)
    contents = folder / _CONTENTS
    names = []
    for part in parts:
        if isinstance(part, Export):
            names.append(f"{part.name}.csv")
            write_csv(folder / names[-1], part)
        for panel in part.panels if isinstance(part, Gallery) else ():
            names.append(f"{panel.name}.png")
            _write(folder / names[-1], panel.png)
    for name in contents.read_text(errors="replace").split() if contents.exists() else ():
        if name not in names and re.fullmatch(r"[a-z0-9-]+\.(png|csv)", name):
            (folder / name).unlink(missing_ok=True)
    _write(contents, "\n".join(names).encode())


def _pair(study: Study, folder: Path, other_folder: Path) -> tuple[Study, Study]:
    """Return the two runs, with names that tell them apart."""
    if folder.resolve() == other_folder.resolve():
        raise InputError(f"--compare {other_folder} is the run itself. Name another.")
    other = Study.read(other_folder, None)
    if other.name != study.name:
        return study, other
    return replace(study, name=str(folder)), replace(other, name=str(other_folder))


def _advice(study: Study) -> Advice | None:
    findings = {topic.TITLE: text for topic in (causes, sensitivity, worth) if (text := topic.brief(study))}
    several = len(study.summary.hazards) > 1
    title = "What follows" + (f", for the case that {study.sampled_event}" if findings and several else "")
    return Advice(title, findings) if findings else None


def _write_page(
    folder: Path,
    study: Study,
    compared: tuple[Study, Study] | None,
    every: list[forecasts.Asked],
    asked: forecasts.Asked | None,
) -> None:
    """Of one forecast, with its figures and tables."""
    with canvas.styled():
        sections = [forecasts.section(every, asked)] if asked else []
        sections += [comparison.section(*compared)] if compared else []
        sections += [section for topic in _TOPICS if (section := topic.section(study))]
        picture = causes.overview(study) or exceedance.picture(sections)
    parts = [part for section in sections for part in section.parts]
    try:
        _write_files(folder / "report", [picture, *parts] if picture else parts)
    except OSError as error:
        raise files.write_error(folder / "report", error) from error
    first = FirstPage(
        question.sentence(study),
        answer.opening(study),
        verdict.of(study.summary),
        picture,
        assumptions.brief(study),
        forecasts.brief([other for other in every if other is not asked]),
        _advice(study),
    )
    title = "Probability of a groundwater hazard" if study.setting.hazard else "What the data say"
    run = f"run {study.name}" + (f', forecast "{asked.forecast.name}"' if asked else "")
    subtitle = f"Case {study.setting.case_name}, {run}, reported on {date.today()}"
    _write(folder / "report.html", page.render(title, subtitle, first, sections).encode(errors="replace"))


def write_report(
    folder: Place,
    prior_folder: Place | None = None,
    *,
    other_folder: Place | None = None,
    maps: bool = False,
    crs: str | None = None,
) -> Path:
    """Report on the run in `folder`, finished or not, and return the path of the page.

    `prior_folder` holds a run of the same model and hazard without data, and `other_folder` any other run, to
    compare with. `maps` also writes report/maps.gpkg, in the coordinate system `crs` or else the model's.
    """
    folder = Path(folder)
    if maps:
        gis.require_library()
    study = Study.read(folder, None if prior_folder is None else Path(prior_folder))
    pair = None if other_folder is None else _pair(study, folder, Path(other_folder))
    every = forecasts.read(folder)

    _write_page(folder, study, pair, every, every[0] if every else None)
    if maps:
        gis.write_maps(folder, study, crs)
    for asked in every[1:]:
        if asked.folder:
            further = replace(Study.read(asked.folder, None), name=study.name)
            _write_page(asked.folder, further, None, every, asked)
            if maps:
                gis.write_maps(asked.folder, further, crs)
    return folder / "report.html"
