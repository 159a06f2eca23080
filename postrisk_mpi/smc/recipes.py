"""The methods as lists of phases, and the choice among them. `engine` says how a list is run."""

from typing import Literal

from postrisk_mpi.smc import phases
from postrisk_mpi.smc.baseline import phases as chains
from postrisk_mpi.smc.baseline.recipe import McmcRecipe
from postrisk_mpi.smc.baseline.schedule import Schedule
from postrisk_mpi.smc.engine import Engine
from postrisk_mpi.smc.execution.runner import ChainRunner
from postrisk_mpi.smc.guided import phases as twin
from postrisk_mpi.smc.guided.draws import phases as draws
from postrisk_mpi.smc.guided.plan import why_unused
from postrisk_mpi.smc.guided.recipe import GuidedRecipe
from postrisk_mpi.smc.guided.steps import Steps
from postrisk_mpi.smc.plain import PlainRecipe
from postrisk_mpi.smc.state import Context


def choose(context: Context, method: Literal["run", "mcmc"] = "run") -> Engine:
    """Return the engine for one repeat. `why_unused` says why a run is not guided."""
    if method == "mcmc":
        return mcmc(context)
    if why_unused(context.problem, context.settings) is None:
        return guided(context)
    return plain(context)


def plain(context: Context) -> Engine:
    """Return the engine without a twin. It adds to the paper's method what the settings leave open."""
    problem = context.problem
    if context.settings.allows_search(problem) or context.settings.allows_bridge(problem):
        return automatic(context)
    return paper(context)


def paper(context: Context) -> Engine:
    """PostRisk-SMC as Friedli and Linde give it; see `algorithm`."""
    runner = ChainRunner(context)
    recipe = [
        phases.Draw(runner),
        phases.Temper(runner),
        phases.Quantify(runner),
        phases.Climb(runner),
    ]
    return Engine(PlainRecipe(runner, recipe))


def automatic(context: Context) -> Engine:
    """The paper's method, checked at the posterior and at each threshold by a search and by a bridge."""
    runner = ChainRunner(context)
    bridge = phases.Bridge(runner)
    search = phases.Search(runner, then=bridge)
    recipe = [
        phases.Draw(runner),
        phases.Temper(runner),
        search,
        phases.Quantify(runner, then=[bridge]),
        phases.Climb(runner, then=[search, bridge]),
        bridge,
    ]
    return Engine(PlainRecipe(runner, recipe))


def guided(context: Context) -> Engine:
    """A twin explores and the model decides; see `guided`. If the twin does not help, `plain` goes on."""
    steps = Steps(context)
    recipe = [
        draws.FindAnchor(steps),
        draws.RuleOutModes(steps),
        draws.DrawWithWeights(steps),
        draws.CheckDraws(steps),
        draws.WeighDraws(steps),
        twin.DrawOnTwin(steps),
        twin.TemperOnTwin(steps),
        twin.SearchModes(steps),
        twin.FitTwin(steps),
        twin.CorrectTwin(steps),
        twin.QuantifyPosterior(steps),
        twin.WalkPilot(steps),
        twin.CheckPilot(steps),
        twin.SearchTwin(steps),
        twin.SearchModel(steps),
        twin.Settle(steps),
        twin.WalkLevel(steps),
        twin.WeighLevel(steps),
        twin.NextMode(steps),
        twin.PoolHazards(steps),
    ]
    return Engine(GuidedRecipe(steps, recipe), fallback=plain(context))


def mcmc(context: Context) -> Engine:
    """The paper's baseline: Metropolis-Hastings chains; see `baseline`."""
    schedule = Schedule(context)
    recipe = [
        chains.StartChains(schedule),
        chains.BurnIn(schedule),
        chains.TakeSamples(schedule),
    ]
    return Engine(McmcRecipe(schedule, recipe))
