"""A linear model on a ring, with sensors between its cells, for checking ensemble analyses."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyroda
from tests.support import naive
from tests.support.linear_examples import normal, random_root, standard_start


class Ring:
    """``noise`` is "independent", "correlated", or "exact" for a first sensor without any.

    A fifth of the observations ``y`` are missing, and all of row 1.
    """

    def __init__(self, size, num_sensors, noise="independent", num_steps=3):
        generator = np.random.default_rng(0)
        self.size, self.kind, self.cells = size, noise, np.arange(size)
        self.places = generator.uniform(0, size, num_sensors)
        self.sensors = np.exp(-(self.distances(self.places, self.cells) ** 2))
        self.root = random_root(generator, num_sensors)
        if noise != "correlated":
            self.root = np.diag(self.root.diagonal())
        self.y = generator.normal(size=(num_steps, num_sensors))
        self.y[:, 1:][generator.random((num_steps, num_sensors - 1)) < 0.2] = np.nan
        self.y[1] = np.nan
        if noise == "exact":
            self.root[0, 0] = 0

    @property
    def noise(self):
        return self.root @ self.root.T

    def model(self, y):
        sensors, root = torch.tensor(self.sensors).to(y), torch.tensor(self.root).to(y)

        def step(x, y_t):
            x = pyro.sample("x", normal(0.6 * x + 0.5 * x.roll(1, -1), 0.5))
            if self.kind == "correlated":
                pyro.sample("y", dist.MultivariateNormal(sensors @ x, scale_tril=root), obs=y_t)
            else:
                pyro.sample("y", normal(sensors @ x, root.diagonal()), obs=y_t)
            return x

        return pyroda.scan(step, standard_start("x", self.size), y)

    def run(self, engine):
        return engine.run(self.model, torch.tensor(self.y))

    def analyses(self, engine):
        """For each step, the members before and after it, and the observations."""
        posterior = self.run(engine)
        before, after = posterior.predicted["x"].members, posterior["x"].members
        return list(zip(before.numpy(), after.numpy(), self.y, strict=True))

    def distances(self, points, sources):
        gaps = np.abs(points[:, None] - sources) % self.size
        return np.minimum(gaps, self.size - gaps)

    def localization(self, half_width):
        return pyroda.Localization(half_width, self.cells, self.places, period=self.size)

    def taper(self, points, sources, half_width):
        return naive.gaspari_cohn(self.distances(points, sources) / half_width)
