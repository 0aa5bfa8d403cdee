"""EM's expected log density of the states and observations, from smoothed sufficient statistics.

Both relations of a ``LinearSystem`` say that a residual, ``offset + M z``, is ``root`` times
standard normals. For the observations, ``z`` is the state. For the dynamics it is the previous
state and the step's noise, which hold what the lag-one covariance holds. Written in those, the
residual's variance is not a difference of large numbers when the noise is small.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyroda.kernels.kalman import solver
from pyroda.ops.kalman.system import LinearSystem, apply, square

#: A direction has no noise below this many roundings of the root's rows.
_NULL_ROUNDINGS = 16


class _Relation(NamedTuple):
    """One relation for ``K`` groups of steps that share their matrices."""

    matrix: Tensor  #: ``M``, ``(K, d, z)``
    root: Tensor  #: ``(K, d, k)``
    offset: Tensor  #: ``(B, T, d)``


class _Residuals:
    """The smoothed law of one relation's ``z``, and the directions in which it has noise."""

    def __init__(
        self, root: Tensor, group: Tensor, mean: Tensor, covariance: Tensor, epsilon: float
    ) -> None:
        """``group`` is ``(B, T)``; the moments of ``z`` are ``(B, T, z)``, ``(B, T, z, z)``."""
        self.group, self.mean = group, mean
        flat = group.flatten()
        self.counts = torch.bincount(flat, minlength=len(root)).double()
        self.scatter = covariance.new_zeros(len(root), *covariance.shape[2:])
        self.scatter.index_add_(0, flat, covariance.flatten(0, 1))
        size = root.shape[-2]
        scale = torch.linalg.vector_norm(root, dim=-1, keepdim=True)
        scale = scale.where(scale > 0, 1.0)
        basis, spread, _ = torch.linalg.svd(pad(root / scale, (0, size)), full_matrices=False)
        tolerance = max(_NULL_ROUNDINGS * epsilon, 1e-12)
        self.noisy = spread > tolerance
        self.null = basis.mT.where(~self.noisy[..., None] & (basis.mT.abs() > tolerance), 0.0)
        self.null = self.null / scale.mT
        self.whiten = (basis.mT / spread[..., None] / scale.mT).where(self.noisy[..., None], 0.0)

    def log_density(self, relation: _Relation) -> Tensor:
        """``(B, T)``, up to a constant; a group's covariance terms are shared among its steps."""
        covariance = square(self.whiten @ relation.root) + torch.diag_embed((~self.noisy).double())
        lower, failed = torch.linalg.cholesky_ex(covariance)
        whiten = torch.linalg.solve_triangular(lower, self.whiten, upper=False)
        loading = whiten @ relation.matrix
        trace = (loading @ self.scatter * loading).sum((-2, -1)) / self.counts
        shared = -0.5 * trace - lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        residual = relation.offset + apply(relation.matrix[self.group], self.mean)
        own = apply(whiten[self.group], residual).square().sum(-1)
        return shared.where(failed == 0, -math.inf)[self.group] - 0.5 * own

    def exact_part(self, relation: _Relation) -> Tensor:
        """A random sum of the relation's noise-free rows, and that sum without cancellation."""
        generator = torch.Generator().manual_seed(0)
        total = self.null.new_zeros(2)
        nulls = self.null, self.null, self.null[self.group]
        parts = relation.matrix, relation.root, relation.offset.unsqueeze(-1)
        for null, part in zip(nulls, parts, strict=True):
            weights = 1 + torch.rand(part.shape, generator=generator, dtype=part.dtype).to(part)
            total = total + (torch.stack([null, null.abs()]) @ part * weights).flatten(1).sum(1)
        return total


class Statistics:
    """The E-step at one system. Missing observations are no part of the complete data.

    Attributes:
        log_likelihoods: ``(B, T)``, in float64. The rest is there only if these are all finite.
    """

    @torch.no_grad()
    def __init__(self, system: LinearSystem, fast: bool) -> None:
        epsilon = torch.finfo(system.observations.dtype).eps
        # A field may be a view of a parameter that the M-step will overwrite.
        self._old = old = LinearSystem(*(field.detach().clone() for field in _double(system)))
        found = solver.moments(_with_causes(old), smooth=True, covariances=True, fast=fast)
        self.log_likelihoods = found.log_likelihoods
        if not self.log_likelihoods.isfinite().all():
            return
        size, num_steps, n = old.drift.shape
        series = torch.arange(size, device=old.which.device).unsqueeze(-1)
        keys = series * old.transition.shape[1] + old.which
        # Steps are grouped by series, matrices and pattern of missing observations.
        for column in old.present.unbind(-1):
            keys = 2 * keys.unique(return_inverse=True)[1] + column
        distinct, group = keys.unique(return_inverse=True)
        places = torch.arange(keys.numel(), device=keys.device)
        first = torch.zeros_like(distinct).scatter_reduce(0, group.flatten(), places, "amax")
        self._series, steps = first // num_steps, first % num_steps
        self._set, self._present = old.which[steps], old.present[self._series, steps, :, None]
        assert found.covariance is not None
        self._residuals = [
            _Residuals(own.root, group, found.mean[..., z], found.covariance[..., z, z], epsilon)
            for own, z in zip(self._relations(old), (slice(n, None), slice(n)), strict=True)
        ]

    def log_density(self, system: LinearSystem) -> Tensor:
        """``(B, T)``: terms that sum to a series' expected log density under ``system``."""
        dynamics, observations = map(
            _Residuals.log_density, self._residuals, self._relations(system)
        )
        return dynamics + observations

    def exact_part(self, system: LinearSystem) -> Tensor:
        """``(2,)``: a number that moves with the noise-free relations, and one to compare it to."""
        dynamics, observations = map(
            _Residuals.exact_part, self._residuals, self._relations(system)
        )
        return dynamics + observations

    def _grouped(self, matrix: Tensor) -> Tensor:
        return matrix[self._series % len(matrix), self._set]

    def _relations(self, system: LinearSystem) -> tuple[_Relation, _Relation]:
        old, new = self._old, _double(system)
        transition, process_root, observation, observation_root = map(self._grouped, new[:4])
        change = self._grouped(old.transition) - transition
        dynamics = torch.cat([change, self._grouped(old.process_root)], -1)
        return _Relation(dynamics, process_root, old.drift - new.drift), _Relation(
            -observation.where(self._present, 0.0),
            observation_root.where(self._present, 0.0),
            (new.observations - new.bias).where(old.present, 0.0),
        )


def _double(system: LinearSystem) -> LinearSystem:
    return LinearSystem(*(f.double() if f.is_floating_point() else f for f in system))


def _with_causes(system: LinearSystem) -> LinearSystem:
    """The same system with the state ``(x_t, x_{t-1}, eps_t)``."""
    n, k = system.process_root.shape[-2:]
    unit = torch.eye(n + k, dtype=torch.float64, device=system.drift.device)

    def over(top: Tensor, bottom: Tensor) -> Tensor:
        return torch.cat([top, bottom.expand(*top.shape[:-2], -1, -1)], -2)

    return system._replace(
        transition=pad(over(system.transition, unit[:, :n]), (0, n + k)),
        process_root=over(system.process_root, unit[:, n:]),
        observation=pad(system.observation, (0, n + k)),
        drift=pad(system.drift, (0, n + k)),
    )
