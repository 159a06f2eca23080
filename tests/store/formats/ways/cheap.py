import model


def forward(x):
    return 1.1 * model.forward(x) + 0.1


def quantity(x):
    return 0.9 * model.quantity(x) - 0.2
