"""A small random site, and the choices by which its files are spelt. Both follow from one seed."""

import random
from dataclasses import dataclass

import numpy as np

LABELS = ("", "", "", "  # as calibrated", "  layer data", " ! from 2019", "   HK of the sand")


class Choices:
    """Each named choice has its own stream, so writing other values does not change any other choice."""

    def __init__(self, seed):
        self.seed = seed

    def pick(self, name, *options):
        return random.Random(f"{self.seed} {name}").choice(options)

    def chance(self, name, share):
        return random.Random(f"{self.seed} {name}").random() < share

    def word(self, name, text):
        return self.pick(f"case of {name}", text, text, text.lower(), text.capitalize())

    def label(self, name):
        return self.pick(f"label of {name}", *LABELS)

    def rows(self, name, values, by_row=False):
        """Lines for a list-directed read. If that is `by_row`, each row may be followed by its number."""
        numbered = by_row and self.chance(f"numbers after {name}", 0.25)
        style = self.pick(f"digits of {name}", "plain", "plain", "exponent", "fortran", "repeats")
        gap, wrap = (
            self.pick(f"gap in {name}", " ", "   ", ",", ", "),
            self.pick(f"wrap of {name}", 99, 99, 3),
        )
        lines = []
        for number, row in enumerate(np.atleast_2d(values), 1):
            words = [_number(value, style) for value in row]
            if style == "repeats" and len(set(words)) == 1:
                words = [f"{len(words)}*{words[0]}"]
            lines += [gap.join(words[at : at + wrap]) for at in range(0, len(words), wrap)]
            lines[-1] += f" {number}" * numbered
        lines[-1] += self.label(f"rows of {name}")
        return lines


def _number(value, style):
    if isinstance(value, np.integer):
        return str(value)
    return {"exponent": f"{value:.9E}", "fortran": f"{value:.9E}".replace("E", "D")}.get(
        style, f"{value:.10g}"
    )


def text(lines):
    return "".join(f"{line}\n" for line in lines).encode()


@dataclass
class Site:
    """Fixed heads in the first and the last column, a well, and a source of solute near the first column."""

    choices: Choices
    shape: tuple
    widths: np.ndarray
    heights: np.ndarray
    bottoms: np.ndarray  # by layer; the top is at 30
    k: np.ndarray
    bound: np.ndarray
    start: np.ndarray
    periods: list  # length, steps, multiplier, steady
    rates: list  # of the well, by period
    well: tuple
    convertible: bool  # the first layer
    background: float

    @staticmethod
    def draw(seed):
        rng, choices = np.random.default_rng(seed), Choices(seed)
        shape = layers, rows, columns = (
            int(rng.integers(1, 4)),
            int(rng.integers(1, 5)),
            int(rng.integers(5, 8)),
        )
        bound = np.ones(shape, int)
        bound[:, :, [0, -1]] = -1
        if rows > 2 and choices.chance("hole", 0.4):
            bound[:, -1, 2] = 0
        k = np.round(rng.uniform(2, 8, shape), 2)
        for layer in range(layers):
            if choices.chance(f"uniform layer {layer}", 0.3):
                k[layer] = k[layer, 0, 0]
        periods = [(choices.pick("first period", 100.0, 121.7, 36525.0), 1, 1.0, True)]
        for index in range(rng.integers(0, 3)):
            steady = choices.chance(f"steady {index}", 0.35)
            steps = 1 if steady else int(rng.integers(1, 4))
            periods.append(
                (choices.pick(f"length {index}", 30.0, 60.4, 121.7), steps, rng.choice([1, 1.5]), steady)
            )
        return Site(
            choices,
            shape,
            rng.choice([20.0, 30.0, 40.0], columns)
            if choices.chance("uneven", 0.5)
            else np.full(columns, 25.0),
            np.full(rows, 20.0),
            np.array([20.0, 10.0, 0.0][:layers]) - (10 if layers == 1 else 0),
            k,
            bound,
            np.broadcast_to(np.linspace(28, 26, columns), shape).copy(),
            periods,
            [-float(rng.integers(1, 6)) * rows for _ in periods],
            (layers - 1, 0, columns - 3),
            choices.chance("convertible", 0.5),
            choices.pick("background", 0.0, 0.0, 1000.0),
        )

    @property
    def transient(self):
        return not all(steady for *_, steady in self.periods)

    @property
    def source(self):
        return (0, 0, 1)

    def period_text(self, index):
        """As typed, or as FloPy writes it after rounding to single precision."""
        length = self.periods[index][0]
        return f"{np.float32(length):.6f}" if self.choices.chance("rounded periods", 0.5) else f"{length:g}"

    def cell_text(self, cell):
        return "".join(f"{index + 1:10d}" for index in cell)
