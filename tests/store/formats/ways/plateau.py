import model
import numpy as np


def quantity(x):
    return np.clip(model.quantity(x), 2.4, 3.2)
