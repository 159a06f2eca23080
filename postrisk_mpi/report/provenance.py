"""What was run, so that a reader can check the assumptions and run it again."""

from postrisk_mpi.models.versions import Executable
from postrisk_mpi.report import words
from postrisk_mpi.report.parts import Cell, PageSection, PageTable
from postrisk_mpi.report.study import Study

_LONGEST_VALUE = 600


def _diagnostic(name: str) -> str:
    return words.short(name.replace("r_hat", "R-hat").replace("_", " "), 60)


def _build(executable: Executable) -> str:
    return f"version {executable.version or 'unknown'}, SHA-256 {executable.sha256 or 'unknown'}"


def section(study: Study) -> PageSection:
    summary = study.summary
    runs = study.summary.evaluations
    screened = f"; {runs.screen:,} of the screen" if runs.screen else ""
    further = f"; {runs.further:,} further ones for the hazard alone" if runs.further else ""
    counts = (
        f"{runs.runs:,} parameter sets: {runs.forward:,} for the data, {runs.quantity:,} for the hazard"
        f"{further}{screened}. {runs.uncounted or ''}"
    )
    facts: list[tuple[str, Cell]] = [
        ("status", summary.status),
        ("repeats", f"{summary.finished_repeats:,} of {summary.repeats:,} finished"),
        ("seeds" if len(summary.seeds) > 1 else "seed", ", ".join(map(str, summary.seeds))),
        ("model runs", counts.strip()),
        ("log evidence", summary.log_evidence),
        *((_diagnostic(name), value) for name, value in summary.diagnostics.items()),
        ("software", study.setting.versions),
        *((executable.name, _build(executable)) for executable in summary.executables),
    ]
    keys = [
        (key, words.key_value(value, _LONGEST_VALUE)) for key, value in study.keys.items() if key != "seed"
    ]
    known = ((name, value) for name, value in facts if value is not None)
    rows = [(name, value if isinstance(value, str) else words.number(value)) for name, value in known]
    caption = f"The keys of {study.setting.case_name} as they were run, with any changes by --set."
    return PageSection("What was run", [PageTable((), rows), PageTable((), keys, caption)], in_appendix=True)
