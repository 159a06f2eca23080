"""The particles of results.nc, streamed a block at a time, so that they are never all in memory.

The posterior is the group that ArviZ looks for, with the dimensions (chain, draw). The hazard particles stand
in the root group, under the same names after `hazard_`. Means and spreads are summed while the blocks pass.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from postrisk_mpi.arrays import Floats, Ints
from postrisk_mpi.models.base import Label
from postrisk_mpi.parallel.blockwise import blocks
from postrisk_mpi.store.definitions import Group, create, put
from postrisk_mpi.store.grids import attributes, axes, put_axes, suffix
from postrisk_mpi.store.results import Chain, Ensemble, Particles, Setting
from postrisk_mpi.store.variables import field_variables, get_parameters, put_parameters

MOST_REPEATS = 50  # whose particles results.nc holds
MOST_BYTES = 256 << 20  # of one ensemble; the first repeat is always whole
Opener = Callable[[], AbstractContextManager[Group]]


def has_room(repeats: int, size: int) -> bool:
    """Whether an ensemble takes this many repeats, of `size` bytes in all."""
    return repeats <= 1 or (repeats <= MOST_REPEATS and size <= MOST_BYTES)


def choose(chains: Sequence[Chain], setting: Setting) -> list[Chain]:
    """The chains that go into the file: the first repeats that fit, of those that got to the rarest level."""
    chains = [chain for chain in chains if chain.count]
    if chains and setting.hazard and not math.isnan(chains[0].level):
        sign = setting.hazard.sign
        rarest = max(sign * chain.level for chain in chains)
        chains = [chain for chain in chains if sign * chain.level == rarest]
    chosen: list[Chain] = []
    for repeat, number in enumerate(dict.fromkeys(chain.repeat for chain in chains), 1):
        more = [*chosen, *(chain for chain in chains if chain.repeat == number)]
        if not has_room(repeat, sum(chain.count for chain in more) * setting.prior_mean.nbytes):
            break
        chosen = more
    return chosen


class _Moments:
    """The mean and the sum of squares about it, merged block by block (Chan, Golub and LeVeque 1979)."""

    def __init__(self, size: int) -> None:
        self.count, self.mean, self.squares = 0, np.zeros(size), np.zeros(size)

    def add(self, block: Floats) -> None:
        mean, total = block.mean(axis=0), self.count + len(block)
        shift = mean - self.mean
        self.squares += np.square(block - mean).sum(axis=0) + shift**2 * (self.count * len(block) / total)
        self.mean += shift * (len(block) / total)
        self.count = total


def _thinned(chain: Chain, draws: int) -> Iterator[tuple[slice, Particles]]:
    """`draws` evenly spaced particles of a chain, with their places."""
    kept, first = np.arange(draws) * chain.count // draws, 0
    for block in chain.blocks():
        place = slice(*np.searchsorted(kept, [first, first + len(block)]).tolist())
        if place.stop > place.start:
            yield place, block if draws == chain.count else block[kept[place] - first]
        first += len(block)


def _define(group: Group, prefix: str, setting: Setting) -> None:
    along, description = (f"{prefix}chain", f"{prefix}draw"), setting.description
    scalars = "scalar" if prefix else "parameter"
    if not prefix:  # a group is opened on its own, so it needs its own coordinates
        for field in setting.fields:
            put_axes(group, field)
        if setting.names:
            put(group, scalars, (scalars,), setting.names, Label("name of the scalar parameter"))
        if setting.observed:
            put(
                group,
                "observation_name",
                ("observation",),
                setting.observed.names,
                Label("name of the observation"),
            )
    for field in setting.fields:
        name, label = f"{prefix}field{suffix(field.name)}", setting.label(field)
        create(group, name, (*along, *axes(field)), np.float64, label, **attributes(field))
    if setting.names:
        create(group, f"{prefix}scalars", (*along, scalars), np.float64, Label("scalar parameters"))
    if setting.observed:
        label = Label(f"predicted {description.observation.name}", description.observation.units)
        create(group, f"{prefix}predictions", (*along, "observation"), np.float64, label)
        create(group, f"{prefix}log_likelihood", along, np.float64, Label("log likelihood"))
    if setting.hazard:
        create(group, f"{prefix}quantity", along, np.float64, description.quantity)


def _home(root: Group, name: str) -> tuple[Group, str]:
    """The group that holds an ensemble, and what its names begin with there."""
    return (root.groups[name], "") if name in root.groups else (root, f"{name}_")


def put_ensemble(root: Group, name: str, chains: Sequence[Chain], setting: Setting) -> None:
    """Write the chains, thinned evenly to the length of the shortest."""
    draws, moments = min(chain.count for chain in chains), _Moments(len(setting.prior_mean))
    if name == "posterior":
        root.createGroup(name)
    else:
        put(
            root,
            f"{name}_level",
            (),
            chains[0].level,
            Label("level of the hazard particles", setting.description.quantity.units),
        )
    group, prefix = _home(root, name)
    rows, columns = f"{prefix}chain", f"{prefix}draw"
    repeats = [chain.repeat for chain in chains]
    put(
        group, rows, (rows,), np.arange(len(chains)), Label("repeat or Markov chain, from 0"), repeats=repeats
    )
    put(group, columns, (columns,), np.arange(draws), Label("particle, from 0"))
    _define(group, prefix, setting)
    for row, chain in enumerate(chains):
        for place, block in _thinned(chain, draws):
            moments.add(block.parameters)
            fields = {f"field{suffix(one.name)}": one.of(block.parameters) for one in setting.fields}
            for key, values in {
                **vars(block),
                **fields,
                "scalars": setting.scalars(block.parameters),
            }.items():
                if prefix + key in group.variables:
                    group[prefix + key][row, place] = values
    std = np.sqrt(moments.squares / moments.count)
    put_parameters(root, f"{name}_mean", f"{name} mean of {{}}", setting, moments.mean)
    put_parameters(root, f"{name}_std", f"{name} standard deviation of {{}}", setting, std)


def _read_parameters(root: Group, name: str, chain: int, part: slice) -> Floats:
    group, prefix = _home(root, name)
    keys = (*field_variables(root, f"{prefix}field"), f"{prefix}scalars")
    parts = [group[key][chain, part] for key in keys if key in group.variables]
    return np.concatenate([values.reshape(len(values), -1) for values in parts], axis=1)


def get_ensemble(root: Group, name: str, reopen: Opener) -> Ensemble | None:
    """Read all but the parameters, for which `reopen` opens the file again."""
    group, prefix = _home(root, name)
    has = {
        key.removeprefix(prefix): value for key, value in group.variables.items() if key.startswith(prefix)
    }
    if "chain" not in has:
        return None
    mean, level = (
        get_parameters(root, f"{name}_mean"),
        float(has["level"][...]) if "level" in has else math.nan,
    )
    draws, total = len(has["draw"]), len(has["chain"]) * len(has["draw"])
    predictions = has["predictions"][...].reshape(total, -1) if "predictions" in has else np.empty((total, 0))
    log_likelihood, quantity = (
        has[key][...].ravel() if key in has else np.full(total, np.nan)
        for key in ("log_likelihood", "quantity")
    )

    def parameters(particles: Ints) -> Floats:
        out = np.empty((len(particles), len(mean)))
        with reopen() as again:
            for row, (chain, draw) in enumerate(divmod(int(particle), draws) for particle in particles):
                out[row] = _read_parameters(again, name, chain, slice(draw, draw + 1))[0]
        return out

    def read(chain: int) -> Iterator[Particles]:
        with reopen() as again:
            for part in blocks(draws, mean.nbytes):
                rows = slice(chain * draws + part.start, chain * draws + part.stop)
                values = _read_parameters(again, name, chain, part)
                yield Particles(values, predictions[rows], log_likelihood[rows], quantity[rows])

    repeats = np.atleast_1d(has["chain"].repeats).tolist()
    chains = tuple(Chain(repeat, draws, level, partial(read, row)) for row, repeat in enumerate(repeats))
    std = get_parameters(root, f"{name}_std")
    return Ensemble(level, mean, std, predictions, log_likelihood, quantity, chains, parameters)
