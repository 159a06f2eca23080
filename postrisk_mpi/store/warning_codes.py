"""Warnings are stored as a list of texts, `warnings`, with a list of their codes, `warning_codes`.

Files from before version 0.2 have only the texts. There the codes follow from the words of that time.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from postrisk_mpi.smc.records import CodedWarning

ABOUT_THE_CASE = "input"  # the code of a warning that loading a case gives, unless it has its own
INPUT_LEFT_OUT = "input-left-out"
EXECUTABLES_CHANGED = "executables-changed"

# The first match counts.
_EARLIER_WORDS = {
    "Few ancestors survive": "few-ancestors",
    "The chains did not move": "chains-stuck",
    "The chains mix slowly": "chains-slow",
    "The model cannot fit the data": "misfit",
    "The data conflict with the prior": "prior-conflict",
    "Two ways of estimating the probability": "estimates-disagree",
    "The search found a way to the hazard": "unmeasured-way",
    "The search found a region": "rough-region",
    "The search found parameter sets for which the model fails": "fails-nearby",
    "The relative error is above": "rough",
    "The chains have not converged": "unconverged",
    "No sample reached the hazard": "no-hits",
    "The run stopped at its limit of model runs": "target-missed",
    "The run has not reached sampler.target_cov": "target-missed",
    "The twin was given up": "twin-given-up",
    "The twin fits the data differently": "few-posterior-runs",
    "A few model runs carry the probability": "few-hazard-runs",
    "The chains on the twin mix slowly": "twin-slow",
    "The model is far from linear": "twin-stiff",
    "The twin gave no result": "twin-fails",
    "On some states the model came much closer": "twin-lacks-pathway",
    "Near the hazard the model often fits": "model-jumps",
    "The model reached a threshold on none": "twin-never-reached",
    "All particles died": "particles-died",
    "No particle reached the hazard before": "below-floor",
    "No particle reached the hazard": "plateau",
    "sampler.budget ran out": "budget-spent",
    "model runs failed": "runs-failed",
}


def stored(warnings: Sequence[CodedWarning]) -> dict[str, list[str]]:
    """Return the two lists under their stored names."""
    return {
        "warnings": [str(warning) for warning in warnings],
        "warning_codes": [warning.code for warning in warnings],
    }


def restored(record: Mapping[str, Any]) -> tuple[CodedWarning, ...]:
    """Return the warnings of a stored record."""
    texts = record.get("warnings", ())
    codes = record.get("warning_codes") or map(_earlier_code, texts)
    return tuple(CodedWarning(code, text) for code, text in zip(codes, texts, strict=True))


def _earlier_code(text: str) -> str:
    return next((code for words, code in _EARLIER_WORDS.items() if words in text), ABOUT_THE_CASE)
