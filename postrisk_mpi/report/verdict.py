"""Whether the answer can be relied on, in one sentence, and what to do next."""

from postrisk_mpi.report import concerns, words
from postrisk_mpi.report.parts import Verdict
from postrisk_mpi.store.summary import Summary

_PRECISE_FACTOR = 3.0  # between the ends of an interval


def has_grave_warning(summary: Summary) -> bool:
    return any(map(concerns.is_grave, summary.warnings))


def of(summary: Summary) -> Verdict:
    if summary.status != "complete":
        return Verdict("bad", "Do not rely on this yet.", "Let the run finish.")
    if has_grave_warning(summary):
        text = "It may be wrong by far more than its interval says. The appendix says what to change."
        return Verdict("bad", "Do not rely on this result.", text)
    if any(not estimate.probability for estimate in summary.hazards):
        text = "Where the run found no case with the hazard, the bound is all that is known."
        return Verdict("doubtful", "Use the upper bound only.", text)
    if summary.warnings:
        return Verdict(
            "doubtful",
            "Use this result with care.",
            "The run's own checks raised these warnings. The appendix has their remedies.",
        )
    if any(estimate.caveat for estimate in summary.hazards):
        text = "The run could not rule out a further way to the hazard that is likelier than those it found."
        return Verdict("doubtful", "The probability may be too low.", text)
    ends = [estimate.interval for estimate in summary.hazards if estimate.interval]
    if (factor := max((high / max(low, 1e-300) for low, high in ends), default=1.0)) > _PRECISE_FACTOR:
        text = (
            f"An interval spans a factor of {words.number(factor, 2)}, and so wide an interval is itself "
            "unsure. More repeats would narrow it."
        )
        return Verdict("doubtful", "Use this result only as a rough guide.", text)
    text = "The run's own checks raised no warning. What remains to be judged are the assumptions."
    return Verdict("good", "The calculation can be relied on.", text)
