"""Keeps what Markov chains draw: all of it, or running moments only."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from pyroda.engines.sampling import convergence

_BATCHES = 16  # of each chain; an even number, so that they split in halves


class Draws:
    """Every draw, ``(chain, draw, ...)``."""

    def __init__(self, num_chains: int, num_samples: int, like: Tensor) -> None:
        self.values = like.new_empty(num_chains, num_samples, *like.shape[1:])

    def add(self, chains: slice, first: int, values: Tensor) -> None:
        self.values[chains, first : first + values.shape[1]] = values

    def trim(self, num_chains: int, num_samples: int) -> Draws:
        """Drop what was never drawn."""
        self.values = self.values[:num_chains, :num_samples]
        return self

    def moments(self) -> tuple[Tensor, Tensor]:
        flat = self.values.flatten(0, 1)
        return flat.mean(0), flat.var(0, correction=int(len(flat) > 1))

    def quality(self) -> tuple[Tensor, Tensor]:
        """Split R-hat and the effective sample size of each element."""
        return convergence.quality(self.values)


class BatchMoments:
    """The mean and variance of each of a few consecutive batches of each chain."""

    def __init__(self, num_chains: int, num_samples: int, like: Tensor) -> None:
        self.num_samples, self.dtype = num_samples, like.dtype
        self.batches = max(1, min(_BATCHES, num_samples // 2 * 2))
        shape = (num_chains, self.batches, *like.shape[1:])
        self.means, self.squares = like.new_zeros(2, *shape, dtype=torch.float64)
        self.counts = like.new_zeros(*shape[:2], *[1] * (like.dim() - 1), dtype=torch.float64)

    def add(self, chains: slice, first: int, values: Tensor) -> None:
        for draw, value in enumerate(values.unbind(1), first):
            self._add_one(chains, draw, value)

    def _add_one(self, chains: slice, draw: int, value: Tensor) -> None:
        place = chains, draw * self.batches // self.num_samples
        self.counts[place] += 1
        shift = value - self.means[place]
        self.means[place] += shift / self.counts[place]
        self.squares[place] += shift * (value - self.means[place])

    def trim(self, num_chains: int, num_samples: int) -> None:
        """Drop the chains that were never drawn. Unfinished ones are of unknown quality."""
        self.counts, self.means, self.squares = (
            tensor[:num_chains] for tensor in (self.counts, self.means, self.squares)
        )
        self.num_samples = num_samples if num_samples == self.num_samples else 0

    def _pooled(self, groups: int) -> tuple[Tensor, Tensor]:
        """The means and variances of so many equal runs of batches."""
        counts, means, squares = (
            tensor.flatten(0, 1).unflatten(0, (groups, -1))
            for tensor in (self.counts, self.means, self.squares)
        )
        mean = (counts * means).sum(1, keepdim=True) / counts.sum(1, keepdim=True)
        total = (squares + counts * (means - mean).square()).sum(1)
        return mean.squeeze(1), total / (counts.sum(1) - 1).clamp(min=1)

    def moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self._pooled(1)
        return mean[0].to(self.dtype), variance[0].to(self.dtype)

    def quality(self) -> tuple[Tensor, Tensor]:
        """Split R-hat, and the effective sample size by batch means."""
        variance = self._pooled(1)[1][0]
        if self.num_samples < 4:
            return variance * math.nan, variance * math.nan
        means, variances = self._pooled(2 * len(self.means))
        within = variances.mean(0)
        r_hat = ((within * (1 - 2 / self.num_samples) + means.var(0)) / within).sqrt()
        # Batches shorter than the chain's memory would flatter it, so the halves count too.
        errors = [own.var(0) / len(own) for own in (self.means.flatten(0, 1), means)]
        error = torch.maximum(*errors) if len(means) >= 8 else errors[0]
        return r_hat, variance / error
