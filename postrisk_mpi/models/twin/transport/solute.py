"""A transport model on a flow network, whichever program it was written for."""

from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Bools, Floats, Ints
from postrisk_mpi.formats.modflow.layout import Timeline
from postrisk_mpi.models.twin.formulas import Numbers


@dataclass(frozen=True, eq=False)
class Loads:
    """The sources of solute in one stress period of transport."""

    flow_period: int
    entering: Numbers  # the concentration of the inflow, for all rows of that period's boundaries in turn
    fixed_cells: Ints  # each occurs once
    fixed: Numbers  # their concentrations
    mass_cells: Ints
    mass: Numbers  # per time

    @property
    def any(self) -> bool:
        """Whether any solute enters."""
        return any((source.scales > 0).any() for source in (self.entering, self.fixed, self.mass))


@dataclass(frozen=True, eq=False)
class Solute:
    """Arrays are by cell, unless they are by stress period."""

    active: Bools
    start: Floats  # initial concentrations
    porosity: Numbers
    sorbed: Numbers  # bulk density times distribution coefficient
    decay: Numbers  # first-order rates, in the water and on the solids
    decay_sorbed: Numbers
    longitudinal: Numbers  # dispersivities
    transverse: Numbers
    transverse_vertical: Numbers
    diffusion: Numbers  # the coefficient, in the water
    loads: tuple[Loads, ...]
    timeline: Timeline
    upstream: bool  # see `Mesh`
    cross_terms: bool = True  # whether the model's dispersion has them
    own_steps: bool = False  # the model takes implicit steps, which are those of its timeline
    thickness: Floats | None = None  # of the water, where that is not NaN; else it is the flow model's
    approximations: tuple[str, ...] = ()
    # For particles, the water runs backwards, so that sinks are sources. Their flows count this many times.
    backward_sinks: float = 0.0

    @property
    def onset(self) -> float:
        """The time before which there is no solute."""
        if (self.start[self.active] > 0).any():
            return 0.0
        first = next((at for at, loads in enumerate(self.loads) if loads.any), 0)
        return float(np.append(0.0, self.timeline.period_ends)[first])

    def above(self, background: float, scale: float) -> "Solute":
        """Return the part of the solute that exceeds a background concentration, times a scale."""

        def excess(numbers: Numbers) -> Numbers:
            less = ~numbers.uncertain & (numbers.scales < background)
            return (numbers - background).replaced(less, 0.0) * scale

        loads = (
            replace(old, entering=excess(old.entering), fixed=excess(old.fixed), mass=old.mass * scale)
            for old in self.loads
        )
        return replace(self, start=scale * np.maximum(self.start - background, 0.0), loads=tuple(loads))


def flow_periods(flow: Timeline, transport: Timeline) -> list[int]:
    """Return the stress period of flow for each one of transport."""
    if len(flow.periods) == len(transport.periods):
        return list(range(len(flow.periods)))
    middles = transport.period_ends - [period.length / 2 for period in transport.periods]
    return [int(period) for period in np.searchsorted(flow.period_ends[:-1], middles)]
