"""The run's warnings for a reader who knows no sampler. The appendix keeps their own words and remedies."""

from collections.abc import Iterable

from postrisk_mpi.report.parts import Section
from postrisk_mpi.report.study import Study
from postrisk_mpi.smc.estimates import warnings

_TOO_SHORT = (
    "The run was too short to explore the cases that fit the data, so the probability may be wrong by orders "
    "of magnitude."
)
_INTERVAL_TOO_NARROW = "The interval may be too narrow, because the run's cases are too much alike."
_NOT_FOUND = "The run found no case with the hazard. It may be impossible, or rarer than the run could reach."
_LESS_PRECISE = "The probability is less precise than was asked for."

# With any of these, the probability may be wrong by far more than its interval says.
_GRAVE = {
    warnings.STUCK: _TOO_SHORT,
    warnings.SLOW: _TOO_SHORT,
    warnings.UNCONVERGED: _TOO_SHORT,
    warnings.MISFIT: "The model cannot match the measurements within their stated errors.",
    warnings.PRIOR_CONFLICT: (
        "The model matches the measurements only with inputs that the assumptions all but rule out."
    ),
    warnings.UNMEASURED_WAY: (
        "The run came upon a further way to the hazard and could not measure it, so the probability may be "
        "far too low."
    ),
    warnings.FAILS_NEARBY: (
        "The model gives no result in some cases that seem likelier than the hazard. They are left out, and "
        "may be hazardous."
    ),
    warnings.FEW_HAZARD_RUNS: "The probability rests on very few runs of the model, and may be too low.",
    warnings.TWIN_LACKS_PATHWAY: (
        "The model seems to have a way to the hazard that the run did not follow, so the probability may be "
        "too low."
    ),
}
_MILD = {
    warnings.FEW_ANCESTORS: _INTERVAL_TOO_NARROW,
    warnings.SLOW_TWIN: _INTERVAL_TOO_NARROW,
    warnings.STIFF_TWIN: _INTERVAL_TOO_NARROW,
    warnings.DISAGREEMENT: "Two ways of working out the probability differ by more than their errors allow.",
    warnings.ROUGH_REGION: (
        "One group of cases was measured only roughly, so the probability may lie outside its interval."
    ),
    warnings.ROUGH: "The probability is known only to an order of magnitude.",
    warnings.TARGET_MISSED: _LESS_PRECISE,
    warnings.TARGET_MISSED_WITH_TWIN: _LESS_PRECISE,
    warnings.FEW_POSTERIOR_RUNS: "The maps rest on few runs of the model, and are rough.",
    warnings.TWIN_GIVEN_UP: "A fast copy of the model proved a poor guide, so the run went on without it.",
    warnings.TWIN_FAILS: (
        "Some cases with extreme inputs could not be explored. If they are hazardous, the probability is too "
        "low."
    ),
    warnings.MODEL_JUMPS: (
        "Near the hazard the model changes abruptly, as when a well goes dry, and no longer matches the "
        "measurements. Such cases do not count, which lowers the probability."
    ),
    warnings.NO_HITS: _NOT_FOUND,
    warnings.TWIN_NEVER_REACHED: _NOT_FOUND,
    **dict.fromkeys(warnings.ENDINGS.values(), _NOT_FOUND),
}


def _start(known: str, warning: str) -> int:
    """Where a known warning begins in a stored one, or -1. Earlier releases share only its first clause."""
    return warning.find(warnings.first_clause(known))


def is_grave(warning: str) -> bool:
    return any(_start(known, warning) >= 0 for known in _GRAVE)


def _plain(warning: str) -> str:
    """What comes before it stays, such as the number of repeats. A warning about the case stays whole."""
    for known, plain in (_GRAVE | _MILD).items():
        if (start := _start(known, warning)) >= 0:
            return warning[:start] + plain
    return warning


def in_plain_words(stored: Iterable[str]) -> list[str]:
    """The grave ones first."""
    return list(dict.fromkeys(map(_plain, sorted(stored, key=is_grave, reverse=True))))


def section(study: Study) -> Section | None:
    stored = study.summary.warnings
    return (
        Section("The warnings in full, with their remedies", [*stored], in_appendix=True) if stored else None
    )
