"""One small chain with known answers, and the ways of writing it that the tests vary."""

import pyro
import torch
from pyro.distributions import Normal

import pyroda

DATA = (0.3, 1.2, 2.1, 1.4, -0.2, 0.8)
LOG_LIKELIHOOD, FIRST_MEAN, LAST_MEAN = -8.255754, 0.492286, 0.608702


def data():
    return torch.tensor(DATA)


def start():
    return pyro.sample("x", Normal(0.0, 1.0))


def chain(mean=lambda x: 0.8 * x, *, also=None, sensor=lambda x: Normal(x, 0.5)):
    """As a scan. ``also(x)`` runs in each step."""

    def step(x, y_t):
        x = pyro.sample("x", Normal(mean(x), 0.7))
        if also is not None:
            also(x)
        pyro.sample("y", sensor(x), obs=y_t)
        return x

    return lambda y: pyroda.scan(step, start, y)


def looped(mean=lambda x: 0.8 * x, *, also=None):
    """As a loop that returns its last state. ``also(x, t)`` runs in each step."""

    def model(y):
        x = pyro.sample("x_0", Normal(0.0, 1.0))
        for t in range(1, len(y) + 1):
            x = pyro.sample(f"x_{t}", Normal(mean(x), 0.7))
            if also is not None:
                also(x, t)
            pyro.sample(f"y_{t}", Normal(x, 0.5), obs=y[t - 1])
        return x

    return model


def row_by_row(mean):
    def step(x, y_t):
        x = pyro.sample("x", Normal(mean(x), 0.7))
        if not y_t.isnan():
            pyro.sample("y", Normal(x, 0.5), obs=y_t)
        return x

    return lambda y: pyroda.scan(step, start, y)


def log_density(model, *args):
    return pyro.poutine.trace(model).get_trace(*args).log_prob_sum()
