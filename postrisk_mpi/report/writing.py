"""Put the report together and write it: report.html, and its figures and tables in report/ beside it."""

import os
import re
from datetime import date
from pathlib import Path

from postrisk_mpi.report import (
    answer,
    canvas,
    exceedance,
    fields,
    fit,
    forecasts,
    history,
    page,
    provenance,
    realisations,
    scalars,
)
from postrisk_mpi.report.exports import write_csv
from postrisk_mpi.report.parts import Export, Gallery, Section
from postrisk_mpi.report.study import Study
from postrisk_mpi.store import files
from postrisk_mpi.store.folder import Folder
from postrisk_mpi.store.reading import read_results, read_status

_TOPICS = (exceedance, fields, scalars, realisations, fit, history, provenance)
_CONTENTS = ".contents"  # the files of the last report, so that the next removes those and no others


def _write(path: Path, content: bytes) -> None:
    with files.replacing(path, durable=False) as partial:
        partial.write_bytes(content)


def _write_files(folder: Path, sections: list[Section]) -> None:
    folder.mkdir(exist_ok=True)
    contents, names = folder / _CONTENTS, []
    for part in (part for section in sections for part in section.parts):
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


def write_report(folder: str | os.PathLike[str], prior_folder: str | os.PathLike[str] | None = None) -> Path:
    """Report on the run in `folder`, finished or not, and return the path of the page.

    `prior_folder` holds a run of the same model and hazard without data, to compare with.
    """
    folder = Path(folder)
    study = Study.read(folder, None if prior_folder is None else Path(prior_folder))
    with canvas.styled():
        sections = [section for topic in _TOPICS if (section := topic.section(study))]
    summary = read_status(folder).summary if Folder(folder).identity.exists() else study.summary
    if summary.forecasts:
        quantities = {summary.forecasts[0].name: study.setting.description.quantity}
        for forecast in summary.forecasts[1:]:
            if (own := Folder(folder / forecast.folder)).results.exists():
                quantities[forecast.name] = read_results(own.path).setting.description.quantity
                write_report(own.path)
        sections.insert(0, forecasts.section(summary, quantities))
    try:
        _write_files(folder / "report", sections)
    except OSError as error:
        raise files.write_error(folder / "report", error) from error
    title = "Probability of a groundwater hazard" if study.setting.hazard else "What the data say"
    subtitle = f"Case {study.setting.case_name}, run {folder.resolve().name}, reported on {date.today()}"
    text = page.render(title, subtitle, answer.opening(study), sections)
    _write(folder / "report.html", text.encode(errors="replace"))
    return folder / "report.html"
