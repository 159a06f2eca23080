"""The question that a run answers, as a sentence with its names, places, units and dates."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.report import words
from postrisk_mpi.report.study import Study

_MOST_NAMED = 3


def _cell(numbers: list[int]) -> str:
    names = {3: ("layer", "row", "column"), 2: ("layer", "cell")}.get(len(numbers), ("cell",))
    return ", ".join(f"{name} {number}" for name, number in zip(names, numbers, strict=False))


def cells(keys: Mapping[str, Any]) -> str:
    """Return the cells that a table of a MODFLOW case chooses; empty if it has no such key."""
    parts = []
    listed = [cell if isinstance(cell, list) else [cell] for cell in keys.get("cells", ())]
    if listed:
        few = len(listed) < _MOST_NAMED
        parts.append(" and ".join(map(_cell, listed)) if few else f"{len(listed):,} cells")
    for point in keys.get("points", ())[:_MOST_NAMED]:
        parts.append(f"the point x {words.number(point['x'], 9)}, y {words.number(point['y'], 9)}")
    if len(keys.get("points", ())) > _MOST_NAMED:
        parts.append("further points")
    parts += [f"{counted(len(keys['blocks']), 'block')} of cells"] if keys.get("blocks") else []
    parts += ["the cells within a polygon"] if keys.get("polygon") else []
    parts += [f"zone {keys['zone']} of {keys.get('zone_file')}"] if "zone" in keys else []
    phrases = [" and ".join(parts)] if parts else []
    if layers := np.ravel(keys.get("layers") or []).tolist():
        phrases.append(f"{'layers' if len(layers) > 1 else 'layer'} {', '.join(map(str, layers))}")
    return " of ".join(phrases)


def _time(value: float | str, units: str) -> str:
    if isinstance(value, str):
        return value.removesuffix("T00:00:00").replace("T", " ")
    return f"time {words.number(value, 9)} {words.units(units)}".strip()


def _detection(keys: Mapping[str, Any], units: str = "") -> str:
    limit = f"{words.number(keys['detection_limit'])} {units}".strip()
    return f"(with a detection limit of {limit})"


def _scope(study: Study) -> Iterator[str]:
    """Yield the phrases that say where and when the quantity is taken."""
    model = study.document.get("model", {})
    records = study.setting.site.records
    quantity = model.get("quantity")
    units = records.time_units if records else "1"
    transport = model.get("transport")
    if isinstance(transport, dict) and "detection_limit" in transport:
        yield f"at the receptor {_detection(transport)}"
    if model.get("kind") != "modflow" or not isinstance(quantity, dict):
        return
    if place := cells(quantity):
        yield f"{'from' if 'to' in quantity else 'in'} {place}"
    if place := cells(quantity.get("to") or {}):
        yield f"to {place}"
    if "detection_limit" in quantity:
        yield _detection(quantity, model.get("units", {}).get("concentration", ""))
    for key, word in (("since", "since"), ("release", "after a release at")):
        if key in quantity:
            yield f"{word} {_time(quantity[key], units)}"
    if during := quantity.get("during"):
        first, last = (_time(value, units) for value in during)
        yield f"at {first}" if first == last else f"from {first} to {last}"


def sentence(study: Study) -> str:
    hazard = study.setting.hazard
    quantity = study.quantity
    if hazard is None:
        return "What do the data say about the uncertain inputs?"
    thresholds = [hazard.thresholds] if hazard.kind == "between" else hazard.thresholds
    events = [words.condition(hazard.kind, threshold, quantity) for threshold in thresholds]
    if len(events) > _MOST_NAMED:
        events = [f"{events[0]}, and so on to {events[-1]}"]
    changed = study.keys.get("model.forecast.folder") or study.keys.get("model.forecast.changes")
    scenario = ", in the forecast scenario" if changed else ""
    subject = " ".join([quantity.name, *_scope(study)])
    return f"How likely is it that the {subject} is {', or '.join(events)}{scenario}?"
