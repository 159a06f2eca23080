"""For `check`: signs that the weights of a PEST project were not chosen as 1 / standard error.

Weights are often set so that each group adds as much to the objective function phi, or a round amount. Taken
as errors, they then make the posterior too narrow or too wide, and the probability wrong with it.
"""

import numpy as np

from postrisk_mpi.arrays import Floats
from postrisk_mpi.job.comparison import Comparison
from postrisk_mpi.models.censored import misfits

_MOST_GROUPS = 12  # that are listed
_ALIKE, _ROUND = 0.01, 2e-4  # relative differences in phi that chance does not explain
_FEWEST, _TOO_CLOSE, _TOO_FAR = 5, 0.25, 3.0  # observations; root-mean-square misfits in standard errors
_CALIBRATED, _UNCALIBRATED = 1.5, 4.0  # such misfits: of a good fit, and of the draws over the centre's
_REMEDY = (
    "  A weight counts as 1 / standard error here, and the answer depends on it. Give each group's real "
    "error, the model's own included, as in model.std = {{ {} = 0.1 }}."
)


def _is_round(value: float) -> bool:
    return value > 0.0 and abs(float(f"{value:.1e}") / value - 1.0) < _ROUND


def _signs(groups: list[str], counts: Floats, phis: Floats, unexplained: Floats) -> list[str]:
    found, used = [], phis[phis > 0.0]
    if len(used) > 1 and np.ptp(used) < _ALIKE * used.max():
        found.append(f"each group adds the same to phi, {used.mean():.4g}, as if they had been balanced")
    elif counts.sum() >= _FEWEST and len(used) and all(map(_is_round, used)):
        found.append("each group's phi is a round number, as if the weights had been scaled to it")
    many = counts >= _FEWEST
    for flagged, text in (
        (many & (phis < _TOO_CLOSE**2 * counts), "far smaller than 1 / weight"),
        (
            many & (unexplained > _TOO_FAR**2 * counts),
            "far larger than 1 / weight, wherever the prior reaches",
        ),
    ):
        if names := [group for group, is_flagged in zip(groups, flagged, strict=True) if is_flagged]:
            found.append(f"the misfits of {', '.join(names[:_MOST_GROUPS])} are {text}")
    return found


def _by_group(comparison: Comparison) -> tuple[list[str], Floats, Floats, Floats]:
    """The groups, and for each its size, its phi, and the phi that the draws' range does not explain."""
    seen, beyond = comparison.observations, np.nan_to_num(comparison.unexplained)
    groups, places = np.unique(comparison.kinds, return_inverse=True)
    measured = np.ones(len(places)) if seen.censoring is None else 1.0 * (seen.censoring == 0)
    sums = np.zeros((len(groups), 3))
    np.add.at(sums, places, np.column_stack([measured, comparison.misfits**2, beyond**2]))
    return groups.tolist(), sums[:, 0], sums[:, 1], sums[:, 2]


def weight_doubts(comparison: Comparison) -> list[str]:
    if not comparison.observations.weighted or np.isnan(comparison.misfits).any():
        return []
    groups, *sums = _by_group(comparison)
    lines = [f"Warning: the weights may be no errors: {sign}." for sign in _signs(groups, *sums)]
    return [*lines, _REMEDY.format(groups[0])] if lines else []


def group_lines(comparison: Comparison) -> list[str]:
    """The misfit by group, and what it says of the weights and of the prior's centre."""
    if np.isnan(comparison.misfits).any():
        return []
    seen, (groups, counts, phis, _) = comparison.observations, _by_group(comparison)
    width, shown = max(map(len, ["group", *groups])), np.argsort(-phis, kind="stable")[:_MOST_GROUPS]
    lines = [f"  {'group':{width}}  measured         phi"]
    lines += [f"  {groups[at]:{width}}  {counts[at]:8,.0f}  {phis[at]:10.5g}" for at in shown]
    lines = [
        "The objective function at the centre of the prior, by group:",
        *lines,
        *weight_doubts(comparison),
    ]
    if len(comparison.drawn) and counts.sum() >= _FEWEST:
        drawn = np.square(misfits(comparison.drawn, seen.values, seen.stds, seen.censoring)).sum(axis=1)
        if phis.sum() < _CALIBRATED**2 * counts.sum() and np.median(drawn) > _UNCALIBRATED**2 * max(
            phis.sum(), counts.sum()
        ):
            lines.append(
                "Warning: the centre of the prior fits the data far better than its draws do. If parval1 "
                "holds calibrated values, the data count twice. Use the values from before the calibration."
            )
    return lines
