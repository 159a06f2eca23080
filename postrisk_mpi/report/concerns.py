"""The run's warnings for a reader who knows no sampler. The appendix keeps their own words and remedies."""

from collections.abc import Iterable

from postrisk_mpi.report.parts import PageSection
from postrisk_mpi.report.study import Study
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.records import CodedWarning

_TOO_SHORT = (
    "The run was too short to explore the cases that fit the data, so the probability may be wrong by orders "
    "of magnitude."
)
_INTERVAL_TOO_NARROW = "The interval may be too narrow, because the run's cases are too much alike."
_NOT_FOUND = "The run found no case with the hazard. It may be impossible, or rarer than the run could reach."

# With any of these, the probability may be wrong by far more than its interval says.
_GRAVE = {
    "chains-stuck": _TOO_SHORT,
    "chains-slow": _TOO_SHORT,
    "unconverged": _TOO_SHORT,
    "input-left-out": (
        "Part of what the project says about its prior or its errors could not be used, so the probability "
        "may be wrong by orders of magnitude."
    ),
    "misfit": "The model cannot match the measurements within their stated errors.",
    "prior-conflict": (
        "The model matches the measurements only with inputs that the assumptions all but rule out."
    ),
    "unmeasured-way": (
        "The run came upon a further way to the hazard and could not measure it, so the probability may be "
        "far too low."
    ),
    "fails-nearby": (
        "The model gives no result in some cases that seem likelier than the hazard. They are left out, and "
        "may be hazardous."
    ),
    "few-hazard-runs": "The probability rests on very few runs of the model, and may be too low.",
    "twin-lacks-pathway": (
        "The model seems to have a way to the hazard that the run did not follow, so the probability may be "
        "too low."
    ),
}
_MILD = {
    "few-ancestors": _INTERVAL_TOO_NARROW,
    "twin-slow": _INTERVAL_TOO_NARROW,
    "twin-stiff": _INTERVAL_TOO_NARROW,
    "estimates-disagree": "Two ways of working out the probability differ by more than their errors allow.",
    "rough-region": (
        "One group of cases was measured only roughly, so the probability may lie outside its interval."
    ),
    "unexplained-hit": (
        "The run met an extreme case with the hazard that it could not explain. The probability may be too "
        "low."
    ),
    "many-modes": "The data allow many separate explanations, and the run may have missed some of them.",
    "rough": "The probability is known only to an order of magnitude.",
    "target-missed": "The probability is less precise than was asked for.",
    "few-posterior-runs": "The maps rest on few runs of the model, and are rough.",
    "twin-given-up": "A fast copy of the model proved a poor guide, so the run went on without it.",
    "twin-fails": (
        "Some cases with extreme inputs could not be explored. If they are hazardous, the probability is too "
        "low."
    ),
    "model-jumps": (
        "Near the hazard the model changes abruptly, as when a well goes dry, and no longer matches the "
        "measurements. Such cases do not count, which lowers the probability."
    ),
    "no-hits": _NOT_FOUND,
    "twin-never-reached": _NOT_FOUND,
    "particles-died": _NOT_FOUND,
    "below-floor": _NOT_FOUND,
    "plateau": _NOT_FOUND,
    "budget-spent": _NOT_FOUND,
}


def is_grave(warning: CodedWarning) -> bool:
    return warning.code in _GRAVE


def _plain(warning: CodedWarning) -> str:
    """A warning about the case or about failed runs has plain words already."""
    words = (_GRAVE | _MILD).get(warning.code)
    return warnings.repeats_said(warning) + words if words else warning


def in_plain_words(stored: Iterable[CodedWarning]) -> list[str]:
    """The grave ones first."""
    return list(dict.fromkeys(map(_plain, sorted(stored, key=is_grave, reverse=True))))


def section(study: Study) -> PageSection | None:
    stored = study.summary.warnings
    return (
        PageSection("The warnings in full, with their remedies", [*stored], in_appendix=True)
        if stored
        else None
    )
