"""What the searches for modes and for pathways share: their plan, their last step and their result."""

import math
from dataclasses import dataclass

from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.estimates import warnings
from postrisk_mpi.smc.records import CodedWarning
from postrisk_mpi.smc.search.measuring import Measured, measure
from postrisk_mpi.smc.search.regions import Regions
from postrisk_mpi.smc.state import Mode


@dataclass(frozen=True)
class SearchPlan:
    draws: int  # wide ones
    patience: int  # model runs for hits that lead to nothing new
    bridge_variance: float | None  # that bridge sampling promises, if it can follow

    @property
    def bridged(self) -> bool:
        return self.bridge_variance is not None


@dataclass(frozen=True)
class SearchFindings:
    measured: Measured | None = None  # None: the sampler's estimate stands
    modes: tuple[Mode, ...] = ()
    curved: bool = False  # the posterior is far from normal, even about one mode
    rules_out: float = 1.0
    failing: float | None = None  # the probability that the model fails
    warnings: tuple[CodedWarning, ...] = ()


def final_estimate(regions: Regions, plan: SearchPlan, most: int) -> Measured | None:
    """Measure with `most` runs, or fewer if a bridge will cover the new regions, as with few unknowns."""
    to_beat = math.inf if regions.taken or plan.bridge_variance is None else plan.bridge_variance
    small = regions.space.problem.prior.size <= h.FULL_RANK
    if not regions.take_up_confirmed(to_beat) and plan.bridged and small:
        most = min(int(h.INTERIM_SHARE * regions.space.runs.left), most)
    return measure(regions, most)


def warnings_about(measured: Measured | None) -> tuple[CodedWarning, ...]:
    if measured and measured.drawn_share > h.ROUGH_SHARE and measured.effective_draws < h.ROUGH_DRAWS:
        return (warnings.ROUGH_REGION,)
    return ()
