"""Format version 1 of a sampler's state and outcome: the stored names, and the attributes that they hold.

The stored names never change. If an attribute is renamed, change its entry here from "name" to
name="new_attribute". A new attribute needs an entry, and a default for the files that lack it.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from postrisk_mpi.smc import budget
from postrisk_mpi.smc import state as smc
from postrisk_mpi.smc.baseline.chain_sums import ChainSums
from postrisk_mpi.smc.baseline.schedule import Schedule
from postrisk_mpi.smc.baseline.state import BaselineState, SampleShares
from postrisk_mpi.smc.engine import RunState
from postrisk_mpi.smc.genealogy import Genealogy
from postrisk_mpi.smc.guided import state as guided
from postrisk_mpi.smc.guided.correction import Correction
from postrisk_mpi.smc.guided.draws.anchor import Anchor
from postrisk_mpi.smc.guided.frame import Frame
from postrisk_mpi.smc.guided.pathways import Pathways, Plane
from postrisk_mpi.smc.guided.scales import Level, NormalScores, Pairs, Progress
from postrisk_mpi.smc.guided.target import Aim, Territories
from postrisk_mpi.smc.kernels import registry
from postrisk_mpi.smc.kernels.base import Tuning
from postrisk_mpi.smc.particles import Chains, Particles
from postrisk_mpi.smc.problem import Target
from postrisk_mpi.smc.records import Evaluations, Outcome, Point, Record, Way
from postrisk_mpi.smc.surrogates.emulator import Quadratic
from postrisk_mpi.smc.surrogates.screen import ScreenFit
from postrisk_mpi.store import warning_codes
from postrisk_mpi.store.checkpoint import Snapshot


def _names(same: str = "", **renamed: str) -> dict[str, str]:
    return {name: name for name in same.split()} | renamed


# For each class, from the stored name to the attribute.
NAMES: dict[type, dict[str, str]] = {
    Record: _names(
        "stage index exponent level log_evidence log_probability particles ess resampled acceptance "
        "step_size moved ancestors forward quantity failed progress milestone seconds steps twin busiest",
        memory="autocorrelation",
        score_memory="score_autocorrelation",
    ),
    Point: _names("level log_probability variance upper_bound shared_variance", freedom="dof"),
    Evaluations: _names("forward quantity runs screen failures search twin further"),
    Way: _names("share particles"),
    Outcome: _names(
        "finished hazards curve log_evidence evaluations history warnings hazard_level diagnostics rules_out "
        "failing ways rank_seconds"
    ),
    Target: _names("exponent score log_tie", fringe="soft_edge"),
    Tuning: _names("steps acceptance"),
    smc.Shape: _names("chains steps", kept="states_per_chain"),
    smc.Step: _names(
        "shape stage index levels_left ess resampled milestone ending keeps_quantities",
        log_cap="log_weight_cap",
    ),
    smc.Work: _names("counts seconds phase"),
    smc.Evidence: _names(log_evidence="log_value", evidence_error="error", evidence_unseen="shared_variance"),
    smc.Tail: _names(
        "log_probability curve reached upper_bound log_plateau ways",
        unseen="shared_variance",
        searched="plateau_chains",
    ),
    smc.Budget: _names("spent last_runs runs_per_step enough_steps", budget="total"),
    smc.Pass: _names("weight goals ending outcome"),
    smc.History: _names(
        "counts warnings quantity_counts rank_seconds",
        number="pass_number",
        attempts="passes",
        history="records",
    ),
    smc.Searched: _names("goal rules_out drawn_share"),
    smc.Search: _names("curved drawn_evidence thresholds failing warnings runs bridge_variance"),
    SampleShares: _names("scores curve r_hat"),
    guided.SharedState: _names(
        "step work history aim moves chosen waiting steps_put_off training posterior pilot tail diagnostics "
        "modes findings rules_out draws"
    ),
    guided.Choice: _names("chosen states outputs"),
    guided.Training: _names("states outputs error"),
    guided.Moves: _names("frame rank step count retries ess"),
    guided.Differences: _names("coordinates differences log_ratios unevenness predictions"),
    guided.Posterior: _names(
        "log_evidence reached mismatches last_round runs effective_runs evidence_variance log_weights "
        "log_ratio failing"
    ),
    guided.Ladder: _names("levels traces log_weights"),
    guided.Draws: _names("mode particles climbs anchors goals lowest expected rows chosen"),
    Anchor: _names("frame weights offsets slopes gain cost score"),
    guided.Pilot: _names("starts ladder steps pairs frame"),
    guided.WideDraws: _names("goal count scale unexplained"),
    guided.Hits: _names("states levels goals tried"),
    guided.Probe: _names(
        "goal level functionals components offset features scores rounds kept plane is_settled"
    ),
    guided.PathwayFindings: _names("planes surveys hits probe rounds"),
    guided.Mode: _names("frame log_weight"),
    guided.ModeResult: _names("outcome evidence_variance posterior hazardous"),
    guided.Modes: _names("found territories results spent_before runs gradients floor posterior"),
    Plane: _names("kind functional origin goal distance edge width"),
    Pathways: _names("planes gains top own_scale own_gain"),
    Territories: _names("functionals offsets"),
    guided.Design: _names("levels score_scale masses goals probabilities mismatch steps gradients runs"),
    guided.Tail: _names("design traces runs curve hazards hazard_level ways failing beyond is_repeated"),
    Aim: _names(
        "exponent correction from_posterior earlier functionals progress level coefficients "
        "start territories territory pathways"
    ),
    Correction: _names("offset slopes measures directions patterns gains"),
    Frame: _names("functionals directions variances mean"),
    Level: _names("scale edge width"),
    NormalScores: _names("values scores"),
    Pairs: _names("twin real"),
    Progress: _names("origins distances"),
    # The arrays of these classes; their other attributes are stored by the functions below.
    Particles: _names("states predictions log_likelihood quantity"),
    Chains: _names("ticks seconds totals"),
    smc.Population: _names("log_weights", probes="start_values"),
    smc.AliveDraws: _names("usable", origins="parents", draws="draw_counts", finds="found_parents"),
    Genealogy: _names("founders variances", freedoms="dofs"),
    Quadratic: _names("origin", quadratic="coefficients"),
    ChainSums: _names("moments hits"),
}
_POSITION = ("stage", "index", "levels_left")  # the part of a step that is stored even when it is finished
_LEARNED = "learnt."
_MODE = "mode."
_OUTPUTS = "outputs."


def write(value: Any, prefix: str = "") -> Any:
    """A record as a dict with the stored names."""
    if names := NAMES.get(type(value)):
        stored = {prefix + name: write(getattr(value, attribute)) for name, attribute in names.items()}
        return stored | warning_codes.stored(value.warnings) if "warnings" in names else stored
    return [write(item) for item in value] if isinstance(value, tuple) else value


def read(kind: type, stored: dict[str, Any], prefix: str = "", **others: Any) -> Any:
    """A record from its names among `stored`, and its `others` attributes."""
    for name, attribute, convert in _converters(kind):
        if prefix + name in stored:
            value = stored[prefix + name]
            others[attribute] = value if convert is None or value is None else convert(value)
    if "warnings" in NAMES[kind]:
        others["warnings"] = warning_codes.restored(stored)
    return kind(**others)


@functools.cache
def _converters(kind: type) -> list[tuple[str, str, Callable[[Any], Any] | None]]:
    def converter(hint: Any) -> Callable[[Any], Any] | None:
        if get_origin(hint) in (Union, UnionType):  # with None
            return converter(get_args(hint)[0])
        if get_origin(hint) is tuple:
            each = converter(get_args(hint)[0])
            return tuple if each is None else lambda items: tuple(item and each(item) for item in items)
        return functools.partial(read, hint) if hint in NAMES else None

    hints = get_type_hints(kind)
    return [(name, attribute, converter(hints[attribute])) for name, attribute in NAMES[kind].items()]


def pack(state: RunState) -> Snapshot:
    """The arrays of the snapshot are those of the state, not copies."""
    if isinstance(state, guided.GuidedState):
        return _pack_guided(state)
    assert isinstance(state, smc.State | BaselineState)
    learned = state.kernel.arrays | (write(state.screen.quadratic) or {})
    if state.screen.calibration is not None:
        learned["calibration"] = state.screen.calibration
    shared = {_LEARNED + name: array for name, array in learned.items()}
    progress = write(state.history) | {"tuning": write(state.kernel.tuning), "underway": write(state.work)}
    if isinstance(state, smc.State):
        return _pack_smc(state, progress, shared)
    rows = _pack_chains(state.chains) | write(state.stored, "stored.") | write(state.sums, "sums.")
    return Snapshot(
        {"progress": progress | write(state.estimates) | {"surveying": state.walked}}, shared, rows
    )


def _pack_chains(chains: Chains) -> dict[str, Any]:
    return write(chains) | write(chains.particles) | (write(chains.last_admitted, "anchors.") or {})


def _pack_guided(state: guided.GuidedState) -> Snapshot:
    """Each array of the findings is stored under its place among them, which stands in the header."""
    shared: dict[str, Any] = {}

    def without_arrays(value: Any, place: str) -> Any:
        if isinstance(value, np.ndarray):
            shared[place] = value
            return {"array": place}
        if isinstance(value, dict):
            return {key: without_arrays(item, f"{place}.{key}") for key, item in value.items()}
        if isinstance(value, list):
            return [without_arrays(item, f"{place}.{at}") for at, item in enumerate(value)]
        return value

    findings = {
        name: write(getattr(state, attribute)) for name, attribute in NAMES[guided.SharedState].items()
    }
    return Snapshot({"guided": without_arrays(findings, "guided")}, shared, _pack_chains(state.chains))


def _unpack_guided(snapshot: Snapshot, chains: Chains) -> guided.GuidedState:
    def with_arrays(value: Any) -> Any:
        if isinstance(value, dict) and list(value) == ["array"]:
            return snapshot.shared[value["array"]]
        if isinstance(value, dict):
            return {key: with_arrays(item) for key, item in value.items()}
        return [with_arrays(item) for item in value] if isinstance(value, list) else value

    return guided.GuidedState(
        **vars(read(guided.SharedState, with_arrays(snapshot.header["guided"]))), chains=chains
    )


def _pack_smc(state: smc.State, progress: dict[str, Any], shared: dict[str, Any]) -> Snapshot:
    tree = state.genealogy
    alive = state.alive
    progress |= write(state.evidence) | write(state.tail) | write(state.budget)
    step = write(state.step)
    progress |= {key: step.pop(key) for key in _POSITION}
    if state.work:
        progress["underway"] |= step
    progress.update(ending=state.ending, move=state.kernel.name, target=write(state.target))
    progress.update(log_working=state.log_working, kept=state.particles.per_chain)
    shared |= write(tree, "family.")
    shared["family.sizes"] = np.array([len(parents) for parents in tree.parents], np.int64)
    shared["family.parents"], shared["family.errors"] = map(np.concatenate, (tree.parents, tree.errors))
    search = state.search
    progress["search"] = write(search) | {"shares": [mode.share for mode in search.modes]}
    shared |= {f"{_MODE}{number}": mode.sample for number, mode in enumerate(search.modes)}
    shared |= {_OUTPUTS + name: table for name, table in search.outputs.items()}
    rows = _pack_chains(state.population.chains) | write(state.population)
    if alive:
        shared |= write(alive, "ledger.")
        rows |= write(alive.survivors, "survivors.") | write(alive.found, "found.")
    return Snapshot({"progress": progress, "reserves": ["survivors", "found"] if alive else []}, shared, rows)


def unpack(snapshot: Snapshot, context: smc.Context) -> RunState:
    """Return the stored state. Collective."""
    state = _unpack(snapshot, context)
    if state.work is None or state.work.phase:
        return state
    return replace(state, work=replace(state.work, phase=_earlier_phase(state, context)))


def _earlier_phase(state: smc.State | guided.GuidedState | BaselineState, context: smc.Context) -> str:
    """Return the name of the phase under way, which checkpoints from before version 0.2 do not hold."""
    if isinstance(state, guided.GuidedState):
        return state.step
    if isinstance(state, BaselineState):
        if not state.stretches_done:
            return "start"
        return "burn-in" if Schedule(context).present(state).first_sample is None else "samples"
    if state.search.runs is not None:
        return "search"
    return state.step.stage if state.step.log_weight_cap is None else "bridge"


def _unpack(snapshot: Snapshot, context: smc.Context) -> smc.State | guided.GuidedState | BaselineState:
    shared = snapshot.shared
    team = context.team
    rows = {name: np.require(array, requirements=["C", "W"]) for name, array in snapshot.rows.items()}
    particles = read(Particles, rows)
    bounds = team.bounds(len(rows["states"]))
    admitted = read(Particles, rows, "anchors.") if "anchors.states" in rows else None
    slots = np.arange(bounds[team.rank], bounds[team.rank + 1])
    chains = read(Chains, rows, particles=particles, slots=slots, last_admitted=admitted)
    if "guided" in snapshot.header:
        return _unpack_guided(snapshot, chains)
    progress = snapshot.header["progress"]
    common = _unpack_common(context, progress, shared)
    if "surveying" in progress:
        stored = read(Particles, rows, "stored.")
        sums = read(ChainSums, rows, "sums.")
        estimates = read(SampleShares, progress)
        walked = progress["surveying"]
        return BaselineState(chains, stored, sums, walked=walked, estimates=estimates, **common)

    cuts = np.cumsum(shared["family.sizes"])[:-1]
    alive = None
    parents, errors = (tuple(np.split(shared[name], cuts)) for name in ("family.parents", "family.errors"))
    if snapshot.header["reserves"]:
        survivors = read(Particles, rows, "survivors.")
        found = read(Particles, rows, "found.")
        alive = read(smc.AliveDraws, shared, "ledger.", survivors=survivors, found=found)
    shape = smc.Shape(int(bounds[-1]), particles.per_chain)
    return smc.State(
        population=read(smc.Population, rows, chains=chains),
        target=read(Target, progress["target"]),
        step=read(smc.Step, progress | (progress["underway"] or {}), shape=shape),
        genealogy=read(Genealogy, shared, "family.", parents=parents, errors=errors),
        budget=read(smc.Budget, progress),
        evidence=read(smc.Evidence, progress),
        tail=read(smc.Tail, progress),
        log_working=progress["log_working"],
        alive=alive,
        search=_unpack_search(progress.get("search", {}), shared),
        **common,
    )


def _unpack_search(stored: dict[str, Any], shared: dict[str, Any]) -> smc.Search:
    modes = (
        smc.Mode(share, shared[f"{_MODE}{number}"]) for number, share in enumerate(stored.get("shares", ()))
    )
    outputs = {name.removeprefix(_OUTPUTS): shared[name] for name in shared if name.startswith(_OUTPUTS)}
    return read(smc.Search, stored, modes=tuple(modes), outputs=outputs)


def _unpack_common(context: smc.Context, progress: dict[str, Any], shared: dict[str, Any]) -> Any:
    """The attributes that both kinds of state have. The kernel's and the screen's arrays share a prefix."""
    learned = {name.removeprefix(_LEARNED): shared[name] for name in shared if name.startswith(_LEARNED)}
    arrays = {name: learned[name] for name in learned if name not in (*NAMES[Quadratic], "calibration")}
    quadratic = read(Quadratic, learned) if "quadratic" in learned else None
    problem = context.problem
    settings = context.settings if "surveying" in progress else budget.with_default_size(context.settings)
    kind = registry.KERNELS[progress.get("move") or registry.choose_for_mcmc(problem, settings).name]
    return {
        "kernel": kind(problem, settings, arrays, read(Tuning, progress["tuning"])),
        "screen": ScreenFit(quadratic, learned.get("calibration")),
        "history": read(smc.History, progress),
        "work": progress["underway"] and read(smc.Work, progress["underway"]),
    }
