"""What `check` prints about the data: the rows that fit worst, and whether the prior can give them."""

from pathlib import Path

import numpy as np

from postrisk_mpi.amounts import counted
from postrisk_mpi.job.comparison import Comparison, likely_causes

_MOST_ROWS = 10
_USUAL_CAUSES = (
    "The usual causes are the units of the values, their datum, the layer, and the dates or the model's "
    "start. If those are right, the prior is too narrow or std too small."
)


def reading_lines(comparison: Comparison, file: Path) -> list[str]:
    misfits = np.abs(comparison.misfits)
    placement = comparison.placement
    worst = np.argsort(-np.nan_to_num(misfits, nan=np.inf), kind="stable")[:_MOST_ROWS]
    which = "The data" if len(worst) == len(misfits) else f"The {len(worst)} largest misfits"
    against = "the model as it stands" if placement else "the model at the centre of the prior"
    return [
        *([placement.summary] if placement else []),
        f"{which}, against {against} (misfit is model less value, in standard errors):",
        *_table(comparison, worst.tolist()),
        f"{np.count_nonzero(misfits <= 2):,} of {len(misfits):,} lie within 2 standard errors. All are in "
        f"{file}.",
        *_against_prior(comparison),
    ]


def _printable(name: str) -> str:
    """Return the whole name, however long: those that programs make up differ only in a few characters."""
    return "".join(filter(str.isprintable, name))


def _table(comparison: Comparison, rows: list[int]) -> list[str]:
    """Return these rows as aligned lines under a header. Empty columns are left out."""
    seen = comparison.observations
    times = comparison.times
    cells = comparison.cells
    misfits = comparison.misfits
    kinds = comparison.kinds
    signs = np.array(["", ">", "<"])[comparison.sides]
    missing = "dry" if comparison.placement else "failed"
    cell_header = "layer,row,col" if cells is None or cells[:, 1].any() else "layer,cell"
    columns = {
        "name": [_printable(seen.names[row]) for row in rows],
        "kind": [_printable(kinds[row]) for row in rows],
        cell_header: [] if cells is None else [",".join(map(str, filter(None, cells[row]))) for row in rows],
        "time": [] if times is None else [f"{times[row]:.10g}" for row in rows],
        "value": [f"{signs[row]}{seen.values[row]:.7g}" for row in rows],
        "std": [f"{seen.stds[row]:.4g}" for row in rows],
        "model": [f"{comparison.predicted[row]:.7g}".replace("nan", missing) for row in rows],
        "misfit": ["" if np.isnan(misfits[row]) else f"{misfits[row]:+.2f}" for row in rows],
    }
    filled = [[header, *texts] for header, texts in columns.items() if any(texts)]
    widths = [max(map(len, column)) for column in filled]
    return [
        "  " + "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])])
        for line in zip(*filled, strict=True)
    ]


def _against_prior(comparison: Comparison) -> list[str]:
    if not len(comparison.drawn):
        return []
    seen = comparison.observations
    (low, high) = comparison.prior_range
    far = comparison.far_outside.any()
    rows = np.flatnonzero(comparison.far_outside if far else comparison.outside)
    draws = f"what {counted(len(comparison.drawn), 'draw')} from the prior give"
    if not len(rows):
        return [f"Misfits are expected before sampling. No value lies outside {draws}."]
    distances = np.abs(np.clip(seen.values, low, high) - seen.values) / seen.stds
    worst = rows[distances[rows].argmax()]
    count = f"{len(rows):,} of {counted(len(low), 'value')}"
    verdict = f"Warning: {count} lie far outside" if far else f"{count} lie outside"
    return [
        f"{verdict} {draws} ({seen.table.line_list(rows)}).",
        f"  For example, {seen.names[worst]!r} is {seen.values[worst]:.7g}, and the draws give "
        f"{low[worst]:.7g} to {high[worst]:.7g}.",
        *(f"  {cause}" for cause in likely_causes(comparison)),
        *([] if far else ["  So few draws miss the prior's tails, so this need not be a mistake."]),
        f"  {_USUAL_CAUSES}",
    ]
