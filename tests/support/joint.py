"""The exact posterior of any linear Gaussian Pyro program, from Pyro's own trace.

Its log density is quadratic in the latent sites, so one Hessian describes it. Nothing here knows
about time, which makes it an independent check on how pyroda cuts a program into steps.
"""

import math

import pyro
import torch


class Joint:
    def __init__(self, model, *args):
        self.model, self.args = model, args
        trace = pyro.poutine.trace(model).get_trace(*args)
        latent = pyro.poutine.util.prune_subsample_sites(trace).stochastic_nodes
        self.shapes = {name: trace.nodes[name]["value"].shape for name in latent}
        zero = torch.zeros(sum(shape.numel() for shape in self.shapes.values()))
        precision = -torch.autograd.functional.hessian(self._log_density, zero)
        self.covariance = torch.linalg.inv(precision)
        self.mode = self.covariance @ torch.autograd.functional.jacobian(self._log_density, zero)
        volume = len(zero) * math.log(2 * math.pi) - precision.logdet()
        self.log_likelihood = self._log_density(self.mode) + volume / 2

    def _trace(self, flat):
        parts = flat.split([shape.numel() for shape in self.shapes.values()])
        data = {
            name: part.reshape(self.shapes[name])
            for name, part in zip(self.shapes, parts, strict=True)
        }
        return pyro.poutine.trace(pyro.condition(self.model, data)).get_trace(*self.args)

    def _log_density(self, flat):
        return self._trace(flat).log_prob_sum()

    def moments(self, names):
        """The means and variances of the named sites, stacked; ``_RETURN`` is the result."""

        def values(flat):
            nodes = self._trace(flat).nodes
            return torch.stack([nodes[name]["value"] for name in names])

        slope = torch.autograd.functional.jacobian(values, self.mode)
        return values(self.mode), ((slope @ self.covariance) * slope).sum(-1)
