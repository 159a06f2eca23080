"""Counts of model runs, failures and accepted proposals, and the one policy on failed runs.

A failed run's parameter set is left out, so the probability is that among the sets for which the model works.
The summary also gives it with the failures taken as hazardous. The job stops when too large a share fails.
The search goes far into the prior's tails on purpose, so its failures are not counted.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Literal, NamedTuple

from postrisk_mpi.errors import RunError
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.records import Evaluations

Kind = Literal["forward", "quantity"]
KINDS: tuple[Kind, ...] = ("forward", "quantity")
_CAUSE = "cause: "


class ModelFails(RunError):
    """Too many runs have failed for the job to go on."""


class Counts(Counter[str]):
    """One rank's counts since they were last added up. The keys are stored in checkpoints."""

    def add_runs(self, kind: Kind, count: int, causes: tuple[str, ...]) -> None:
        self[kind] += count
        for cause in causes:
            self[f"{kind} failed"] += 1
            self[_CAUSE + cause] += 1

    def add_proposals(self, label: str, tried: int, taken: int) -> None:
        self[f"{label} tried"] += tried
        self[f"{label} taken"] += taken

    def absorb_screen(self, screen: "Counts") -> None:
        """Move a screen's counts here. Its runs count apart, and its failures cost only time."""
        self["screen"] += sum(screen[kind] for kind in KINDS)
        self.update({key: count for key, count in screen.items() if key.endswith((" tried", " taken"))})
        screen.clear()


class Allowance(NamedTuple):
    """The share of a step's runs that may fail, together with some `earlier` ones."""

    share: float
    earlier: Mapping[str, int]


def allowance(max_failed: float | None, earlier: Mapping[str, int], in_tail: bool = False) -> Allowance:
    """Return the share that may fail. Unless `max_failed` is given, levels may go up to a failing region."""
    if max_failed is None and in_tail:
        return Allowance(h.MAX_FAILED_IN_TAIL, {})
    return Allowance(h.MAX_FAILED if max_failed is None else max_failed, earlier)


def added(first: Mapping[str, int], second: Mapping[str, int]) -> dict[str, int]:
    return dict(sorted((Counter(first) + Counter(second)).items()))


def acceptance(counts: Mapping[str, int], *labels: str) -> float | None:
    """Return the share of the proposals with these labels that were taken; None if none was tried."""
    tried = sum(counts.get(f"{label} tried", 0) for label in labels)
    return sum(counts.get(f"{label} taken", 0) for label in labels) / tried if tried else None


def evaluations(counts: Mapping[str, int]) -> Evaluations:
    forward = counts.get("forward", 0)
    quantity = counts.get("quantity", 0)
    failures = {key.removeprefix(_CAUSE): count for key, count in counts.items() if key.startswith(_CAUSE)}
    # With data, the quantity is only ever computed for a set that has been through forward.
    return Evaluations(
        forward=forward,
        quantity=quantity,
        runs=forward or quantity,
        screen=counts.get("screen", 0),
        failures=failures,
        search=counts.get("search", 0),
        twin=counts.get("twin", 0),
        further=counts.get("further", 0),
    )


def too_many_failed(counts: Mapping[str, int], max_failed: float, to_come: int = 0) -> Kind | None:
    """Return the kind of run that has failed too often even if `to_come` more all succeed, if any has."""
    for kind in KINDS:
        runs = counts.get(kind, 0)
        failed = counts.get(f"{kind} failed", 0)
        # A model that has never worked is not waited for: each run may take its whole time limit.
        if failed > max_failed * (runs + to_come) or (failed == runs and max_failed**runs < 1e-6):
            return kind
    return None


def stop_if_too_many_failed(counts: Mapping[str, int], max_failed: float, to_come: int, hosts: str) -> None:
    if kind := too_many_failed(counts, max_failed, to_come):
        causes = commonest_causes(evaluations(counts).failures)
        raise ModelFails(
            f"{counts[f'{kind} failed']} of {counts[kind]} {kind} runs of the model failed, more than "
            f"model.max_failed = {max_failed:g} allows ({causes}). The job ran on {hosts}. Mend the model "
            "or narrow the prior; or raise max_failed, and read the probability with the failures counted as "
            "hazardous too."
        )


def commonest_causes(failures: Mapping[str, int]) -> str:
    return "; ".join(f"{count} x {cause}" for cause, count in Counter(failures).most_common(5))
