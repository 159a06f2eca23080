"""The model of model.py with its gradients, which make it its own twin."""

import numpy as np


def forward(x):
    return [x[0] + 0.3 * x[1] ** 2, x[2] - x[-1]]


def quantity(x):
    return x[1] + 0.5 * x[2] + 0.2 * x[0]


def forward_gradient(x, weights):
    gradient = np.zeros_like(x)
    gradient[:3] = weights[0], 0.6 * x[1] * weights[0], weights[1]
    gradient[-1] -= weights[1]
    return gradient


def quantity_gradient(x):
    gradient = np.zeros_like(x)
    gradient[:3] = 0.2, 1.0, 0.5
    return gradient
