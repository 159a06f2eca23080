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
from postrisk_mpi.report.parts import Export, FirstPage, Gallery, Part
from postrisk_mpi.report.study import Study
from postrisk_mpi.store import files
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.reading import read_results, read_status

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
    contents, names = folder / _CONTENTS, []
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
    """With names that tell the two runs apart."""
    if folder.resolve() == other_folder.resolve():
        raise InputError(f"--compare {other_folder} is the run itself. Name another.")
    other = Study.read(other_folder, None)
    if other.name != study.name:
        return study, other
    return replace(study, name=str(folder)), replace(other, name=str(other_folder))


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
    with canvas.styled():
        sections = [section for topic in _TOPICS if (section := topic.section(study))]
        if other_folder is not None:
            sections.insert(0, comparison.section(*_pair(study, folder, Path(other_folder))))
        picture = causes.overview(study)
    summary = read_status(folder).summary if Folder(folder).identity.exists() else study.summary
    if summary.forecasts:
        quantities = {summary.forecasts[0].name: study.setting.description.quantity}
        for forecast in summary.forecasts[1:]:
            if (own := Folder(folder / forecast.folder)).results.exists():
                quantities[forecast.name] = read_results(own.path).setting.description.quantity
                write_report(own.path, maps=maps, crs=crs)
        sections.insert(0, forecasts.section(summary, quantities))
    try:
        _write_files(
            folder / "report", [*filter(None, [picture]), *(part for one in sections for part in one.parts)]
        )
    except OSError as error:
        raise files.write_error(folder / "report", error) from error
    if maps:
        gis.write_maps(folder / "report" / "maps.gpkg", study, crs)
    first = FirstPage(
        question.sentence(study),
        answer.opening(study),
        verdict.of(study.summary),
        picture,
        assumptions.brief(study),
    )
    title = "Probability of a groundwater hazard" if study.setting.hazard else "What the data say"
    subtitle = f"Case {study.setting.case_name}, run {study.name}, reported on {date.today()}"
    text = page.render(title, subtitle, first, sections)
    _write(folder / "report.html", text.encode(errors="replace"))
    return folder / "report.html"
