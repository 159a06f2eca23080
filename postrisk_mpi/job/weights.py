"""For `check`: signs that the weights of a PEST project were not chosen as 1 / standard error.

Weights are often set so that each group adds as much to the objective function phi, or a round amount. Taken
as errors, they then make the posterior too narrow or too wide, and the probability wrong with it.
"""

import itertools

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.job.comparison import Comparison

_MOST_GROUPS = 12  # that are listed
_FEWEST = 5  # observations, from which anything can be told
_ALIKE = 0.01  # the relative range of the groups' phis, below which chance does not explain it
_ROUND = 2e-4  # likewise, a phi's distance from a round number
_TOO_CLOSE = 0.25  # this and the next two are root-mean-square misfits, in standard errors
_TOO_FAR = 3.0
_CALIBRATED = 1.5
_UNCALIBRATED = 4.0  # the draws' misfit over the centre's
_REMEDY = (
    "  A weight counts as 1 / standard error here, and the answer depends on it. Give each group's real "
    "error, the model's own included, as in model.std = {{ {} = 0.1 }}."
)


def _is_round(value: float) -> bool:
    return value > 0.0 and abs(float(f"{value:.1e}") / value - 1.0) < _ROUND


def _signs(groups: list[str], counts: Floats, phis: Floats, unexplained: Floats) -> list[str]:
    """Return a phrase for each sign. The arrays are those of `_by_group`."""
    signs = []
    used = phis[phis > 0.0]
    if len(used) > 1 and np.ptp(used) < _ALIKE * used.max():
        signs.append(f"each group adds the same to phi, {used.mean():.4g}, as if they had been balanced")
    elif counts.sum() >= _FEWEST and len(used) and all(map(_is_round, used)):
        signs.append("each group's phi is a round number, as if the weights had been scaled to it")
    many = counts >= _FEWEST
    suspects = {
        "far smaller than 1 / weight": phis < _TOO_CLOSE**2 * counts,
        "far larger than 1 / weight, wherever the prior reaches": unexplained > _TOO_FAR**2 * counts,
    }
    for text, flagged in suspects.items():
        if names := list(itertools.compress(groups, many & flagged)):
            signs.append(f"the misfits of {', '.join(names[:_MOST_GROUPS])} are {text}")
    return signs


def _by_group(comparison: Comparison) -> tuple[list[str], Floats, Floats, Floats]:
    """Return the groups, and for each its size, its phi, and the phi beyond the draws' range."""
    groups, places = np.unique(comparison.kinds, return_inverse=True)
    terms = (comparison.sides == 0, comparison.misfits**2, np.nan_to_num(comparison.unexplained) ** 2)
    counts, phis, unexplained = np.array([np.bincount(places, term) for term in terms])
    return groups.tolist(), counts, phis, unexplained


def weight_doubts(comparison: Comparison) -> list[str]:
    if not comparison.observations.weighted or np.isnan(comparison.misfits).any():
        return []
    groups, *sums = _by_group(comparison)
    lines = [f"Warning: the weights may be no errors: {sign}." for sign in _signs(groups, *sums)]
    return [*lines, _REMEDY.format(groups[0])] if lines else []


def group_lines(comparison: Comparison) -> list[str]:
    """Return the misfit by group, and what it says of the weights and of the prior's centre."""
    if np.isnan(comparison.misfits).any():
        return []
    groups, counts, phis, _ = _by_group(comparison)
    width = max(map(len, ["group", *groups]))
    lines = ["The objective function at the centre of the prior, by group:"]
    lines.append(f"  {'group':{width}}  measured         phi")
    for at in np.argsort(-phis, kind="stable")[:_MOST_GROUPS]:
        lines.append(f"  {groups[at]:{width}}  {counts[at]:8,.0f}  {phis[at]:10.5g}")
    lines += weight_doubts(comparison)
    if len(comparison.drawn) and counts.sum() >= _FEWEST:
        typical_phi = np.median(np.square(comparison.misfits_of(comparison.drawn)).sum(axis=1))
        centre_fits = phis.sum() < _CALIBRATED**2 * counts.sum()
        if centre_fits and typical_phi > _UNCALIBRATED**2 * max(phis.sum(), counts.sum()):
            lines.append(
                "Warning: the centre of the prior fits the data far better than its draws do. If parval1 "
                "holds calibrated values, the data count twice. Use the values from before the calibration."
            )
    return lines
