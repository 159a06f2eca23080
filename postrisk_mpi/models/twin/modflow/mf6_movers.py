"""The water mover of MODFLOW 6, where it passes a share of one reach's outflow to another reach."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from postrisk_mpi.formats.modflow.blocks import BlockFile
from postrisk_mpi.models.modflow.flows.mf6 import budget_key
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.twin.modflow.stresses import Periods


def with_movers(flow: Modflow6, packages: list[Periods]) -> list[Periods]:
    """The streams get a link for each mover of the type FACTOR, as in the last period that lists any."""
    routings = {
        package[0].key: package[0].routing for package in packages if package[0] and package[0].routing
    }
    counts = [len(routing.labels) for routing in routings.values()]
    firsts = dict(zip(routings, np.cumsum([0, *counts]), strict=False))
    for provider, number, receiver, other, share in _movers(flow):
        if provider in routings and receiver in routings:
            old = routings[provider]
            reach, to = old.labels.index((number,)), routings[receiver].labels.index((other,))
            routings[provider] = replace(
                old,
                upstream=np.append(old.upstream, reach),
                downstream=np.append(old.downstream, firsts[receiver] - firsts[provider] + to),
                shares=np.append(old.shares * np.where(old.upstream == reach, 1.0 - share, 1.0), share),
            )
    streams = {boundary for package in packages for boundary in package if boundary and boundary.routing}
    joined = {boundary: replace(boundary, routing=routings[boundary.key]) for boundary in streams}
    return [[boundary and joined.get(boundary, boundary) for boundary in package] for package in packages]


def _movers(flow: Modflow6) -> Iterator[tuple[str, int, str, int, float]]:
    """The key and the number of the provider and of the receiver, and the share."""
    members = [model.member for model in flow.group.models]
    files = [(member.name, member.packages["MVR6"]) for member in members if "MVR6" in member.packages]
    for exchange in flow.exchanges:
        files += [("", file) for file in BlockFile(flow.stage, exchange.file).files_named("MVR6")]
    for model, file in files:
        source = BlockFile(flow.stage, file)
        named = "MODELNAMES" in source.settings()
        for line in source.last_list():
            words = line if named else [model, *line[:2], model, *line[2:]]
            if words[6] == "FACTOR":
                first, second = (source.whole(words[at], "the mover") for at in (2, 5))
                share = source.value(words[7], "the mover's factor")
                yield budget_key(*words[:2]), first, budget_key(*words[3:5]), second, share
