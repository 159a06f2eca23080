import model
import numpy as np


def forward(x):
    return np.where(x[:, 1:2] < -1.0, np.nan, model.forward(x))


def quantity(x):
    return np.where(x[:, 0] > 1.2, np.nan, model.quantity(x))
