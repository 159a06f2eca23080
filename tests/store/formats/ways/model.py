"""A curved model with two observations, vectorised. Other files here take their functions from it."""

import numpy as np


def forward(x):
    x = x.reshape(len(x), -1)
    return np.column_stack([x[:, 0] + 0.3 * x[:, 1] ** 2, x[:, 2] - x[:, -1]])


def quantity(x):
    x = x.reshape(len(x), -1)
    return x[:, 1] + 0.5 * x[:, 2] + 0.2 * x[:, 0]
