"""The answer in plain sentences, and the same in tables.

A sentence never claims more than the run found: a probability of 0 is given as its upper bound, a probability
of 1 as its lower bound, and an unfinished run says so first.
"""

import math

from postrisk_mpi.amounts import counted
from postrisk_mpi.report import concerns, words
from postrisk_mpi.report.parts import Cell, Export, Opening, PageTable, Part, Statement
from postrisk_mpi.report.study import Study
from postrisk_mpi.store.summary import Estimate

_MOST_STATEMENTS = 4
_STATES = {
    "running": "is still at work",
    "stopped": "stopped at a checkpoint",
    "killed": "was killed",
    "failed": "ended with an error",
}


def figure(estimate: Estimate) -> str:
    if estimate.probability is None:
        return "not known yet"
    if estimate.probability == 0.0:
        bound = estimate.upper_bound or 1.0
        return f"below {words.chance(bound, bound=True)}" if bound < 0.999 else "not known"
    if estimate.probability > 1.0 - 1e-12:
        low = estimate.interval[0] if estimate.interval else 1.0
        if low >= 1.0:
            return "close to 100 %"
        scale = 10 ** max(2, math.ceil(-math.log10(1.0 - low)))
        return f"above {words.chance(math.floor(low * scale) / scale, percent=True)}"
    both = 0.01 <= estimate.probability < 0.4  # so that it can be compared with a rarer one
    odds = f" ({words.chance(estimate.probability, percent=False)})" if both else ""
    return f"about {words.chance(estimate.probability)}{odds}"


def _details(study: Study, estimate: Estimate) -> str:
    if estimate.probability is None:
        return "The run has not reached this threshold."
    if estimate.probability == 0.0:
        text = "The run found no case in which this happens, so it gives an upper bound and no estimate."
        text += " The bound holds with 95 % confidence."
    elif estimate.probability > 1.0 - 1e-12:
        text = "The run found no case in which this does not happen."
    elif estimate.interval is None:
        text = "The run gives no interval."
    else:
        text = f"Its 95 % interval is {words.chances(estimate.probability, estimate.interval)}."
    if (other := study.without_data(estimate)) is not None:
        text += f" Without the data it is {figure(other)}{_change(estimate, other)}."
    return " ".join([text, *_beside_interval(study, estimate)])


def _beside_interval(study: Study, estimate: Estimate) -> list[str]:
    sentences = []
    ways = [way for way in study.summary.ways if way.threshold == estimate.threshold]
    if len(ways) > 1:
        share = words.chance(ways[0].share, percent=True)
        sentences.append(
            f"The run tells apart {len(ways)} distinct ways to it; the likeliest makes up {share}."
        )
    if estimate.caveat:
        sentences.append(estimate.caveat)
    hazard = study.setting.hazard
    if (
        hazard
        and hazard.kind != "between"
        and estimate.rarest_level is not None
        and estimate.rarest_probability
    ):
        event = words.condition(
            hazard.kind, float(f"{estimate.rarest_level:.4g}"), study.setting.description.quantity
        )
        chance = words.chance(estimate.rarest_probability)
        sentences.append(
            f"The furthest that the run got is {event}, which has a probability of about {chance}."
        )
    if estimate.with_failures:
        chance = words.chance(estimate.with_failures)
        sentences.append(f"If the cases in which the model fails are hazardous, it is about {chance}.")
    return sentences


def _change(estimate: Estimate, other: Estimate) -> str:
    if not (estimate.probability and other.probability and estimate.interval and other.interval):
        return ""
    if estimate.interval[0] <= other.interval[1] and other.interval[0] <= estimate.interval[1]:
        return "; the two intervals overlap"
    ratio = estimate.probability / other.probability
    factor = words.number(max(ratio, 1.0 / ratio), 2)
    return f", so the data {'raise' if ratio > 1.0 else 'lower'} it by a factor of about {factor}"


def _statements(study: Study) -> list[Statement]:
    setting = study.setting
    estimates = study.summary.hazards
    if setting.hazard is None:
        details = "The case has no hazard. This report shows what the data say about the parameters."
        return [Statement("This run estimates", "no probability", details)]
    known = [counted(len(setting.observed.names), "observation")] if setting.observed else []
    known += ["the direct measurements of the field"] if "prior.measurements" in study.keys else []
    basis = f"Given {' and '.join(known)}" if known else "Without data"
    if len(estimates) > _MOST_STATEMENTS:  # the table has them all
        estimates = (estimates[0], estimates[-1])
    quantity = setting.description.quantity
    statements = list[Statement]()
    for estimate in estimates:
        event = words.condition(setting.hazard.kind, estimate.threshold, quantity)
        before = (
            f"{'The' if statements else f'{basis}, the'} probability that the {quantity.name} is {event} is"
        )
        details = _details(study, estimate)
        if estimate.caveat and any(estimate.caveat in earlier.details for earlier in statements):
            details = details.replace(f" {estimate.caveat}", "")
        statements.append(Statement(before, figure(estimate), details))
    return statements


def opening(study: Study) -> Opening:
    summary = study.summary
    unfinished = None
    warnings = concerns.in_plain_words(study.summary.warnings)
    if summary.status != "complete":
        unfinished = (
            f"This run is not finished: it {_STATES[summary.status]}, with {summary.finished_repeats:,} of "
            f"{counted(summary.repeats, 'repeat')} done. All that follows is provisional."
        )
        if summary.status != "running":
            unfinished += " The command that started it resumes it."
    if study.prior:
        other = study.prior.findings.summary
        warnings += [
            f"In the run without data: {warning}" for warning in concerns.in_plain_words(other.warnings)
        ]
        if other.status != "complete":
            warnings.append(f"The run without data is not finished: it {_STATES[other.status]}.")
        if keys := study.differences:
            warnings.append(
                f"The two runs also differ in {', '.join(keys)}, so the data may not be the only cause of "
                "a difference between their probabilities."
            )
    scope = (
        "An interval shows how precisely the calculation has found the probability. It takes the model, the "
        "prior and any measurement errors to be as the case states them."
    )
    return Opening(unfinished, _statements(study), warnings, scope if summary.hazards else "")


def shown_cells(estimate: Estimate | None) -> list[Cell]:
    if estimate is None or estimate.probability is None:
        return ["not reached", None, None]
    if estimate.probability == 0.0:
        return ["none found", f"0 to {words.number(estimate.upper_bound or 1.0, 3)}", None]
    ends = [words.number(end, 3) for end in estimate.interval or ()]
    error = None if estimate.cov is None else words.chance(estimate.cov, percent=True)
    return [words.number(estimate.probability, 3), " to ".join(ends), error]


def exported_cells(estimate: Estimate | None) -> list[Cell]:
    if estimate is None:
        return [None] * 5
    return [estimate.probability, *(estimate.interval or (None, None)), estimate.cov, estimate.upper_bound]


def tables(study: Study) -> list[Part]:
    summary = study.summary
    quantity = study.setting.description.quantity
    kind = summary.hazard_kind or ""
    header = [quantity.name, "probability", "95 % interval", "relative standard error"]
    columns = ["probability", "low", "high", "cov", "upper_bound"]
    if study.prior:
        header.append("without the data")
        columns += [f"prior_{column}" for column in columns]
    shown = []
    exported = []
    for estimate in summary.hazards:
        other = study.without_data(estimate)
        threshold = estimate.threshold
        row: list[Cell] = [words.condition(kind, threshold, quantity), *shown_cells(estimate)]
        shown.append([*row, shown_cells(other)[0] if other else None][: len(header)])
        ends = threshold if isinstance(threshold, tuple) else (threshold, None)
        numbers = [*exported_cells(estimate), *exported_cells(other)][: len(columns)]
        row = [quantity.name, quantity.units, *(ends[::-1] if kind == "below" else ends), *numbers]
        exported.append([*row, summary.status])
    names = ["quantity", "units", "at_least", "at_most", *columns, "status"]
    return [PageTable(header, shown), Export("probabilities", names, exported)]
