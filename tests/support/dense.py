"""The joint Gaussian of all states and observations, conditioned by dense algebra in NumPy.

There is no recursion here, so it shares no mistake with a Kalman filter. A random vector is an
array of shape ``(size, 1 + NUM_NOISES)``: its mean, then its loadings on independent standard
normals. Sums, and products with a matrix on the left, therefore work as they read.
"""

from collections import defaultdict

import numpy as np
from scipy import linalg

NUM_NOISES = 512


class JointGaussian:
    def __init__(self):
        self.initial = {}  # name -> random vector
        self.sites = defaultdict(list)  # name -> one random vector per row
        self.observed = defaultdict(list)  # the same, for observed sites
        self.observations = {}  # name -> array with time first; NaN is missing
        self._noises_used = 0

    def constant(self, value):
        vector = np.zeros((np.size(value), 1 + NUM_NOISES))
        vector[:, 0] = np.ravel(value)
        return vector

    def noise(self, root):
        """Fresh noise with covariance ``root @ root.T``; a scalar or vector is a diagonal."""
        root = root if np.ndim(root) == 2 else np.diag(np.atleast_1d(root))
        start = 1 + self._noises_used
        self._noises_used += root.shape[1]
        assert self._noises_used <= NUM_NOISES
        vector = np.zeros((len(root), 1 + NUM_NOISES))
        vector[:, start : start + root.shape[1]] = root
        return vector

    def site(self, name, vector):
        self.sites[name].append(vector)
        return vector

    def observe(self, name, vector):
        self.observed[name].append(vector)

    def draw_observations(self, generator, missing=0.25):
        """Draws observations from the model, then drops some components and all of row 2."""
        point = np.append(1.0, generator.normal(size=NUM_NOISES))
        for name, vectors in self.observed.items():
            values = np.stack(vectors) @ point
            values[generator.random(values.shape) < missing] = np.nan
            values[2] = np.nan
            self.observations[name] = values

    @property
    def num_rows(self):
        return len(next(iter(self.observed.values())))

    def _whitened(self, num_rows):
        """Loadings and residuals of the first rows' observations, scaled to unit covariance."""
        vectors = np.concatenate(
            [
                np.stack(rows)[:num_rows].reshape(-1, 1 + NUM_NOISES)
                for rows in self.observed.values()
            ]
        )
        values = np.concatenate(
            [np.ravel(self.observations[name][:num_rows]) for name in self.observed]
        )
        seen = ~np.isnan(values)
        loadings, residuals = vectors[seen, 1:], values[seen] - vectors[seen, 0]
        root = np.linalg.cholesky(loadings @ loadings.T)
        return linalg.solve(root, loadings), linalg.solve(root, residuals), np.diag(root)

    def condition(self, vector, num_rows=None):
        """Mean and covariance of ``vector`` given the first ``num_rows`` rows, or all."""
        loadings, residuals, _ = self._whitened(num_rows)
        cross = vector[:, 1:] @ loadings.T
        unexplained = vector[:, 1:] - cross @ loadings
        return vector[:, 0] + cross @ residuals, unexplained @ unexplained.T

    def log_likelihood(self, num_rows=None):
        _, residuals, scales = self._whitened(num_rows)
        return -0.5 * np.sum(residuals**2 + np.log(2 * np.pi * scales**2))

    def log_likelihoods(self):
        return np.diff([self.log_likelihood(rows) for rows in range(self.num_rows + 1)])

    def _marginals(self, name, rows_known):
        vectors = self.sites.get(name) or self.observed[name]
        pairs = [self.condition(vector, rows_known(row)) for row, vector in enumerate(vectors)]
        return tuple(np.stack(part) for part in zip(*pairs, strict=True))

    def predicted(self, name):
        """Means ``(time, size)`` and covariances ``(time, size, size)``, like the next two."""
        return self._marginals(name, lambda row: row)

    def filtered(self, name):
        return self._marginals(name, lambda row: row + 1)

    def smoothed(self, name):
        return self._marginals(name, lambda row: None)


def scalar_joint(y, *, factor=1.0, drift=1.0, gain=1.0, noise=1.0, prior=(0.0, 1.0)):
    """The oracle for ``models.scalar``; ``factor`` and ``gain`` may vary in time."""
    joint = JointGaussian()
    x = joint.initial["x"] = joint.constant(prior[0]) + joint.noise(prior[1])
    factors, gains = np.broadcast_to(factor, len(y)), np.broadcast_to(gain, len(y))
    for factor_t, gain_t in zip(factors, gains, strict=True):
        x = joint.site("x", factor_t * x + joint.noise(drift))
        joint.observe("y", gain_t * x + joint.noise(noise))
    joint.observations["y"] = np.asarray(y, dtype=float)
    return joint
