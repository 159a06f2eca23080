"""The water mover of MODFLOW 6, where it passes a share of one reach's outflow to another reach."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from postrisk_mpi.models.modflow import blocks
from postrisk_mpi.models.modflow.flows.mf6 import budget_key
from postrisk_mpi.models.modflow.grid_model import period_blocks
from postrisk_mpi.models.modflow.mf6 import Modflow6
from postrisk_mpi.models.twin.modflow.mf6_grid import flow_exchanges
from postrisk_mpi.models.twin.network import Boundary

Packages = list[list[Boundary | None]]  # each by stress period


def with_movers(flow: Modflow6, packages: Packages) -> Packages:
    """The streams get a link for each mover of the type FACTOR, as in the last period that lists any."""
    routings = {own[0].key: own[0].routing for own in packages if own[0] and own[0].routing}
    firsts = dict(
        zip(routings, np.cumsum([0, *(len(one.labels) for one in routings.values())]), strict=False)
    )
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
    streams = {one for own in packages for one in own if one and one.routing}
    joined = {one: replace(one, routing=routings[one.key]) for one in streams}
    return [[one and joined.get(one, one) for one in own] for own in packages]


def _movers(flow: Modflow6) -> Iterator[tuple[str, int, str, int, float]]:
    """The key and the number of the provider and of the receiver, and the share."""
    stage, models = flow.stage, flow.group.models
    files = [
        (one.member.name, one.member.packages["MVR6"]) for one in models if "MVR6" in one.member.packages
    ]
    for exchange in flow_exchanges(flow):
        files += [("", file) for file in blocks.files_named(stage, stage.bundle.open(exchange.file), "MVR6")]
    for model, file in files:
        source = stage.bundle.open(file)
        named = "MODELNAMES" in blocks.settings(stage, source, "OPTIONS")
        for line in next((lines for _, lines in reversed(period_blocks(stage, source)) if lines), []):
            words = line if named else [model, *line[:2], model, *line[2:]]
            if words[6] == "FACTOR":
                first, second = (source.whole(words[at], "the mover") for at in (2, 5))
                share = source.value(words[7], "the mover's factor")
                yield budget_key(*words[:2]), first, budget_key(*words[3:5]), second, share
