"""The turns that kernels take within a level, and the tuning of their step sizes between levels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.counts import acceptance
from postrisk_mpi.smc.kernels.base import SCREENED, Kernel, Tuning
from postrisk_mpi.smc.kernels.pcn import Pcn


class Turn(NamedTuple):
    kernel: Kernel
    step: float
    screened: bool = False

    @property
    def label(self) -> str:
        return SCREENED + self.kernel.label if self.screened else self.kernel.label


def turns(kernel: Kernel, chains: int, level: int, has_screen: bool) -> tuple[Turn, ...]:
    """Return what the steps of a level do, repeated for as many steps as there are."""
    cycle = kernel.cycle(chains)
    if has_screen:
        cycle = cycle * max(h.CYCLE // len(cycle), 1)
    # Some steps do without the screen, and most do if it has been proposing badly.
    helps = kernel.tuning.acceptance.get("screened", 1.0) > h.SCREEN_ACCEPTANCE
    planned = []
    for number, member in enumerate(cycle, 1):
        screened = has_screen and (number % h.UNSCREENED_EVERY == 0) != helps
        if has_screen and not screened and member.needs_jacobian:  # which only the screen provides
            member = member.sibling(Pcn)
        turn = Turn(member, member.step, screened)
        planned.append(turn._replace(step=kernel.tuning.steps.get(turn.label) or turn.step))
    first = h.CYCLE_OFFSET * level % len(planned)
    return (*planned[first:], *planned[:first])


def independent_draws(kernel: Kernel) -> tuple[Turn, ...]:
    """Return turns that propose a fresh draw from the prior at every step."""
    return (Turn(kernel.sibling(Pcn), 1.0),)


def tuned(kernel: Kernel, taken: Sequence[Turn], counts: Mapping[str, int], stage: str) -> Kernel:
    """Return the kernel with the step sizes for the next level, from the acceptance at this one."""
    settings = kernel.settings
    steps = dict(kernel.tuning.steps)
    rates = dict(kernel.tuning.acceptance)
    decay = settings.stage(stage).step_decay
    if (rate := acceptance(counts, "screened")) is not None:
        rates["screened"] = rate
    # Posterior steps that go too far only leave the subset, so its test limits the step size too.
    admitted = None if settings.move and kernel.from_paper else acceptance(counts, "subset")
    for label, (member, step, _) in {turn.label: turn for turn in taken}.items():
        if (rate := acceptance(counts, member.label, SCREENED + member.label)) is not None:
            rates[member.label] = rate
        if decay is not None:
            step *= decay
        elif (rate := acceptance(counts, label)) is not None:
            wanted = settings.acceptance or member.target_acceptance
            factor = step_factor(rate, wanted) ** member.tuning_power
            step *= factor if admitted is None else min(factor, step_factor(admitted, h.ACCEPTANCE))
        if decay is None:
            step = max(step, member.shortest_step)
        steps[label] = min(max(step, 1e-12), member.longest_step)
    return replace(kernel, tuning=Tuning(steps, rates))


def step_factor(rate: float, wanted: float) -> float:
    """Return the factor on the step that turns one acceptance into another, if it goes as 2 Phi(-c step)."""
    quantile = NormalDist().inv_cdf
    least, most = h.STEP_FACTORS
    return min(max(quantile(wanted / 2.0) / quantile(min(max(rate, 1e-3), 0.99) / 2.0), least), most)


def summary(taken: Sequence[Turn], counts: Mapping[str, int]) -> tuple[float, float]:
    """Return the acceptance and the median step size of a level; NaN if nothing was moved."""
    if not taken:
        return math.nan, math.nan
    steps = [turn.step for turn in taken if turn.kernel.reports_step]
    return acceptance(counts, *{turn.label for turn in taken}) or 0.0, float(np.median(steps or math.nan))
