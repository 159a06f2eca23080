"""Calibrate a screen: the cheap model that delayed acceptance proposes with.

To keep the acceptance up, the screen's outputs are shifted by their median error, and its subset is given a
soft edge as wide as the scatter of the quantity's error.
"""

from dataclasses import dataclass, replace

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.parallel.team import Team
from postrisk_mpi.smc import heuristics as h
from postrisk_mpi.smc.particles import Particles
from postrisk_mpi.smc.problem import Fit, Hazard, Problem, Simulator, Target
from postrisk_mpi.smc.surrogates.emulator import Emulator, Quadratic


@dataclass(frozen=True)
class ScreenFit:
    """What has been fitted for the present level."""

    quadratic: Quadratic | None = None  # if an emulator serves as the screen
    calibration: Floats | None = None  # the shift of each prediction, that of the quantity, and the soft edge

    @property
    def soft_edge(self) -> float:
        return 0.0 if self.calibration is None else float(self.calibration[-1])

    def simulator(self, problem: Problem) -> Simulator | None:
        """Return the screen, if there is one, with any calibration."""
        screen = problem.screen
        likelihood = problem.simulator.likelihood
        if self.quadratic is not None and likelihood is not None:
            emulator = Emulator(likelihood, self.quadratic)
            screen = Simulator(emulator, emulator)  # type: ignore[arg-type]
        if screen is None or self.calibration is None:
            return screen
        shifted = _Shifted(screen, self.calibration[:-2], float(self.calibration[-2]))
        return replace(screen, likelihood=screen.likelihood and shifted, quantity=screen.quantity and shifted)  # type: ignore[arg-type]

    def calibrated(
        self, team: Team, hazard: Hazard | None, target: Target, real: Particles, cheap: Particles
    ) -> "ScreenFit":
        """Calibrate from the real and the screen's outputs for a few particles. Collective."""
        with np.errstate(invalid="ignore"):
            errors = np.column_stack([real.predictions - cheap.predictions, real.quantity - cheap.quantity])
        finite = [column[np.isfinite(column)] for column in team.gather(errors).T]
        shifts = [np.median(column) if len(column) else 0.0 for column in finite]
        soft_edge = 0.0
        if hazard is not None and target.score is not None and len(finite[-1]):
            with np.errstate(invalid="ignore"):
                excess = np.median(hazard.score(team.gather(real.quantity))) - target.score
            widest = np.nan_to_num(excess, posinf=0.0) / h.SOFT_EDGE_SHARE
            soft_edge = min(np.median(np.abs(finite[-1] - shifts[-1])), widest)
        return replace(self, calibration=np.array([*shifts, soft_edge]))


@dataclass(frozen=True)
class _Shifted:
    """Serves as both the likelihood and the quantity."""

    plain: Simulator
    predictions: Floats
    quantity: float

    def fit(self, states: Floats, jacobian: bool = False) -> Fit:
        assert self.plain.likelihood is not None
        fit = self.plain.likelihood.fit(states, jacobian)
        shifted = fit.predictions + self.predictions
        log_likelihood = self.plain.likelihood.log_likelihood(shifted)
        quantity = None if fit.quantity is None else fit.quantity + self.quantity
        return replace(fit, predictions=shifted, log_likelihood=log_likelihood, quantity=quantity)

    def __call__(self, states: Floats, limit: float) -> tuple[Floats, tuple[str, ...]]:
        assert self.plain.quantity is not None
        values, causes = self.plain.quantity(states, limit - self.quantity)
        return values + self.quantity, causes
