"""The particles of results.nc: which go in, their variables, and reading them a block at a time.

The posterior is the group that ArviZ looks for, with the dimensions (chain, draw). The hazard particles stand
in the root group, under the same names after `hazard_`. `ensemble_writing` fills the variables.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.base import Label
from postrisk_mpi.parallel.blockwise import blocks
from postrisk_mpi.store.definitions import Group, get, put, reserve
from postrisk_mpi.store.grids import attributes, axes, put_axes, suffix
from postrisk_mpi.store.results import Chain, Ensemble, Extent, Particles, Setting
from postrisk_mpi.store.variables import field_variables, get_parameters, put_parameters

MOST_REPEATS = 50  # whose particles results.nc holds
MOST_BYTES = 256 << 20  # of one ensemble; the first repeat may be larger
LARGEST_BYTES = 1 << 30  # beyond which that is thinned
Opener = Callable[[], AbstractContextManager[Group]]


AnyChain = TypeVar("AnyChain", bound=Extent)


def has_room(repeats: int, size: int) -> bool:
    """Return whether an ensemble takes this many repeats, of `size` bytes in all."""
    return repeats <= 1 or (repeats <= MOST_REPEATS and size <= MOST_BYTES)


def choose(chains: Sequence[AnyChain], setting: Setting) -> list[AnyChain]:
    """Return the chains for the file: the first repeats that fit, of those at the rarest level."""
    chains = [chain for chain in chains if chain.count]
    if chains and setting.hazard and not math.isnan(chains[0].level):
        sign = setting.hazard.sign
        rarest = max(sign * chain.level for chain in chains)
        chains = [chain for chain in chains if sign * chain.level == rarest]
    chosen: list[AnyChain] = []
    for repeat, number in enumerate(dict.fromkeys(chain.repeat for chain in chains), 1):
        more = [*chosen, *(chain for chain in chains if chain.repeat == number)]
        if not has_room(repeat, sum(chain.count for chain in more) * setting.prior_mean.nbytes):
            break
        chosen = more
    return chosen


def draws_that_fit(chains: Sequence[Chain], setting: Setting, most_bytes: float) -> int:
    """Return the length to which all chains are thinned: the shortest one's, or less to save space."""
    fitting = min(most_bytes, LARGEST_BYTES) // (len(chains) * setting.prior_mean.nbytes)
    return max(min(*(chain.count for chain in chains), int(fitting)), 1)


def particle_variables(setting: Setting, block: Particles) -> dict[str, Floats]:
    """Return a block's values for each variable that `define_ensemble` makes."""
    values = {f"field{suffix(field.name)}": field.of(block.parameters) for field in setting.fields}
    if setting.names:
        values["scalars"] = setting.scalars(block.parameters)
    if setting.observed:
        values |= {"predictions": block.predictions, "log_likelihood": block.log_likelihood}
    return values | ({"quantity": block.quantity} if setting.hazard else {})


def _define(group: Group, prefix: str, setting: Setting) -> dict[str, str]:
    """Reserve the particles' variables. Return their paths, by the names of `particle_variables`."""
    along = (f"{prefix}chain", f"{prefix}draw")
    description = setting.description
    scalars = "scalar" if prefix else "parameter"
    if not prefix:  # a group is opened on its own, so it needs its own coordinates
        for field in setting.fields:
            put_axes(group, field)
        if setting.names:
            put(group, scalars, scalars, setting.names, "name of the scalar parameter")
        if setting.observed:
            put(group, "observation_name", "observation", setting.observed.names, "name of the observation")
    made = {}

    def make(name: str, dimensions: tuple[str, ...], label: Label, **more: Any) -> None:
        reserve(group, prefix + name, (*along, *dimensions), label, **more)
        made[name] = f"{group.path.rstrip('/')}/{prefix}{name}"

    for field in setting.fields:
        make(f"field{suffix(field.name)}", axes(field), setting.label(field), **attributes(field))
    if setting.names:
        make("scalars", (scalars,), Label("scalar parameters"))
    if setting.observed:
        label = Label(f"predicted {description.observation.name}", description.observation.units)
        make("predictions", ("observation",), label)
        make("log_likelihood", (), Label("log likelihood"))
    if setting.hazard:
        make("quantity", (), description.quantity)
    return made


def _home(root: Group, name: str) -> tuple[Group, str]:
    """Return the group that holds an ensemble, and what its names begin with there."""
    return (root.groups[name], "") if name in root.groups else (root, f"{name}_")


def define_ensemble(
    root: Group, name: str, chains: Sequence[Chain], draws: int, setting: Setting
) -> dict[str, str]:
    """Write all but the particles. Returns the path in the file of each of their variables."""
    if name == "posterior":
        root.createGroup(name)
    else:
        label = Label("level of the hazard particles", setting.description.quantity.units)
        put(root, f"{name}_level", (), chains[0].level, label)
    group, prefix = _home(root, name)
    rows, columns = f"{prefix}chain", f"{prefix}draw"
    repeats = [chain.repeat for chain in chains]
    put(group, rows, rows, np.arange(len(chains)), "repeat or Markov chain, from 0", repeats=repeats)
    put(group, columns, columns, np.arange(draws), "particle, from 0")
    return _define(group, prefix, setting)


def put_moments(root: Group, name: str, setting: Setting, mean: Floats, std: Floats) -> None:
    put_parameters(root, f"{name}_mean", f"{name} mean of {{}}", setting, mean)
    put_parameters(root, f"{name}_std", f"{name} standard deviation of {{}}", setting, std)


def _read_parameters(root: Group, name: str, chain: int, part: slice) -> Floats:
    group, prefix = _home(root, name)
    keys = (*field_variables(root, f"{prefix}field"), f"{prefix}scalars")
    parts = [group[key][chain, part] for key in keys if key in group.variables]
    return np.concatenate([values.reshape(len(values), -1) for values in parts], axis=1)


def get_ensemble(root: Group, name: str, reopen: Opener) -> Ensemble | None:
    """Return an ensemble, if the file has it. Its parameters are read later, through `reopen`."""
    group, prefix = _home(root, name)
    if f"{prefix}chain" not in group.variables:
        return None
    repeats = np.atleast_1d(group[f"{prefix}chain"].repeats).tolist()
    draws = len(group[f"{prefix}draw"])
    total = len(repeats) * draws
    mean = get_parameters(root, f"{name}_mean")
    level = float(get(group, f"{prefix}level", math.nan))
    predictions = get(group, f"{prefix}predictions", np.empty(0)).reshape(total, -1)
    log_likelihood = get(group, f"{prefix}log_likelihood", np.full(total, np.nan)).ravel()
    quantity = get(group, f"{prefix}quantity", np.full(total, np.nan)).ravel()

    def parameters(particles: Ints) -> Floats:
        out = np.empty((len(particles), len(mean)))
        with reopen() as again:
            for row, (chain, draw) in enumerate(divmod(int(particle), draws) for particle in particles):
                out[row] = _read_parameters(again, name, chain, slice(draw, draw + 1))[0]
        return out

    def read(chain: int, numbers: Ints) -> Particles:
        parts = []
        first = int(numbers[0])
        with reopen() as again:
            for block in blocks(int(numbers[-1]) + 1 - first, mean.nbytes):
                part = slice(first + block.start, first + block.stop)
                wanted = numbers[slice(*np.searchsorted(numbers, [part.start, part.stop]))]
                parts.append(_read_parameters(again, name, chain, part)[wanted - part.start])
        rows = chain * draws + numbers
        return Particles(np.concatenate(parts), predictions[rows], log_likelihood[rows], quantity[rows])

    chains = tuple(
        Chain(repeat, draws, level, len(mean), partial(read, row)) for row, repeat in enumerate(repeats)
    )
    std = get_parameters(root, f"{name}_std")
    return Ensemble(level, mean, std, predictions, log_likelihood, quantity, chains, parameters)
