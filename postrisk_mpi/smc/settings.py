"""How the sampler is to run. None leaves a choice to the program; anything else is obeyed."""

from dataclasses import dataclass

from postrisk_mpi.smc.problem import Problem


@dataclass(frozen=True)
class StageSettings:
    steps: int | None = None  # s_P or s_R: Metropolis steps of each chain at each level
    step_decay: float | None = None  # multiplies the step size at each level, in place of tuning


@dataclass(frozen=True)
class PosteriorSettings(StageSettings):
    cess: float = 0.6  # CESS* / N
    exponents: tuple[float, ...] | None = None  # rising to 1, in place of `cess`
    resample_below: float = 0.7  # ESS_res / N


@dataclass(frozen=True)
class RiskSettings(StageSettings):
    levels: tuple[float, ...] | None = None  # as scores: rising, with every threshold among them
    discard: float = 0.65  # gamma, for adaptive levels
    posterior_steps: int = 1  # ss_R
    alive: bool = False
    bridge: bool | None = None
    search: bool | None = None
    floor: float = 1e-15  # adaptive levels give up below this probability


@dataclass(frozen=True)
class McmcSettings:
    chains: int = 10
    steps: int = 100_000  # of each chain, burn-in included
    burn_in: int | None = None
    thin: int | None = None


@dataclass(frozen=True)
class Settings:
    particles: int | None = None  # N
    chains: int | None = None  # M, for waste-free SMC; with `particles` alone, each particle is a chain
    budget: int | None = None  # model runs of one repeat
    target_cov: float | None = None
    move: str | None = None  # the name of a kernel
    step: float | None = None  # the first step size
    scales: tuple[float, ...] | None = None  # of the random walk, one for each component
    acceptance: float | None = None  # that tuning aims at
    screen_steps: int = 20  # on the screen, before each run of the real model
    posterior: PosteriorSettings = PosteriorSettings()
    risk: RiskSettings = RiskSettings()
    mcmc: McmcSettings = McmcSettings()
    twin: bool | None = None  # whether a twin guides the run
    twin_budget: int | None = None  # its gradients in one repeat

    def stage(self, name: str) -> StageSettings:
        return {"posterior": self.posterior, "risk": self.risk}.get(name, StageSettings())

    def posterior_steps(self, problem: Problem) -> int:
        """Return the real model's posterior steps within each step of stage two. A screen takes them over."""
        return 1 if problem.screen else self.risk.posterior_steps

    def allows_search(self, problem: Problem) -> bool:
        """Return whether to search. Unless told, it does with a budget, or if stage two is left open."""
        risk = self.risk
        given = risk.steps or risk.levels or risk.posterior_steps > 1
        wanted = bool(self.budget or not given) if risk.search is None else risk.search
        return wanted and not risk.alive and problem.hazard is not None

    def allows_bridge(self, problem: Problem) -> bool:
        """Return whether bridge sampling may be used: only if the user has left stage two open."""
        risk = self.risk
        given = risk.steps or risk.levels or risk.posterior_steps > 1 or risk.bridge is False
        return not given and problem.screen is None and problem.hazard is not None
