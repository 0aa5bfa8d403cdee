"""What the programs import: code of the kinds that users write, which a recording may not see."""

import warnings

import pyro.distributions as dist
import torch


class OldStyle(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 0.9 * x

    @staticmethod
    def backward(ctx, grad):
        return 0.9 * grad


class NewStyle(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return 0.7 * x + 0.1

    @staticmethod
    def setup_context(ctx, inputs, output):
        pass

    @staticmethod
    def backward(ctx, grad):
        return 0.7 * grad


class StraightThrough(torch.autograd.Function):
    """Its derivative says that it is linear."""

    @staticmethod
    def forward(ctx, x):
        return x.round()

    @staticmethod
    def backward(ctx, grad):
        return grad


with warnings.catch_warnings(action="ignore"):  # TorchScript is deprecated

    @torch.jit.script
    def scripted_line(x):
        return 0.8 * x + 0.1

    @torch.jit.script
    def scripted_kink(x):
        return 0.8 * x - torch.relu(x - 3.5)  # linear wherever a placeholder is likely to be


class Sharpened(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) - 0.3 * (value - self.loc).abs()


class Renamed(dist.Normal):
    """A subclass that changes nothing."""
