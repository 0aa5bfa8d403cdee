"""Moments and path draws from the square-root Kalman filter in torch: float64, no gradients.

Each filtered state is ``mean + L u`` with ``u`` standard normal, and each factorisation says::

    u_{t-1} = Theta_11 e_t + Theta_12 u_t + Theta_13 w_t

The observations fix ``e`` and say nothing of ``w``, so smoothing is this recursion run backward. It
inverts nothing, and never amplifies, because Theta is orthogonal.
"""

import math

import torch
from torch import Tensor

from pyroda.ops.kalman.factor import has_settled, triangularise
from pyroda.ops.kalman.filter import filter_steps
from pyroda.ops.kalman.system import LinearSystem, Moments, apply, forecast_covariances, square


def _empty(system: LinearSystem, *shape: int) -> Tensor:
    """Room for ``(B, T, *shape)``."""
    return system.drift.new_empty(*system.drift.shape[:2], *shape, dtype=torch.float64)


def _spoil(field: Tensor, failed: Tensor) -> None:
    """Write NaN where ``failed``, which covers the leading dimensions."""
    field.masked_fill_(failed.reshape(*failed.shape, *[1] * (field.dim() - failed.dim())), math.nan)


def log_likelihoods(system: LinearSystem, used: Tensor | None = None) -> Tensor:
    """``(B, T)``. If given, ``used``, ``(B, T, m)``, is set for the observations that counted."""
    values = _empty(system)
    for t, step in enumerate(filter_steps(system)):
        values[:, t] = step.log_likelihood
        if used is not None:
            used[:, t] = step.factors.used
    return values


def moments(
    system: LinearSystem, *, smooth: bool, covariances: bool, used: Tensor | None = None
) -> Moments:
    """Filtered or smoothed marginals; NaN wherever they depend on a failed step."""
    size, _, n = system.drift.shape
    m = system.bias.shape[-1]
    values = _empty(system)
    fields = [_empty(system, length) for length in (n, n, n, n, m, m)]
    roots = _empty(system, n, n) if covariances else None
    last_root, kept = values.new_zeros(size, n, n), []
    for t, step in enumerate(filter_steps(system, n if smooth else 0)):
        factors = step.factors
        values[:, t], last_root = step.log_likelihood, factors.root
        forecasts = factors.predicted_variance, step.observation_mean, factors.observation_variance
        for field, row in zip(fields, (*step[1:4], *forecasts), strict=True):
            field[:, t] = row
        if used is not None:
            used[:, t] = factors.used
        if roots is not None:
            roots[:, t] = factors.root
        if smooth:
            kept.append((factors.root, factors.theta, step.whitened))
    dense = [] if roots is None else [square(roots), *forecast_covariances(system, roots)]

    centre = values.new_zeros(size, n)
    spread = torch.diag_embed(torch.ones_like(centre))
    current, settled = None, False
    for t, (root, theta, whitened) in reversed(list(enumerate(kept))):
        carried = theta[..., m : m + n]
        if theta is not current or not settled:
            smoothed = root @ spread
            earlier, _ = triangularise(torch.cat([carried @ spread, theta[..., m + n :]], -1))
            current, settled, spread = theta, has_settled(earlier, spread), earlier
        fields[0][:, t] += apply(root, centre)
        fields[1][:, t] = smoothed.square().sum(-1)
        if covariances:
            dense[0][:, t] = square(smoothed)
        centre = apply(theta[..., :m], whitened) + apply(carried, centre)

    broken = values.isnan()
    failed = broken.any(1)
    for field in (*fields, *dense):
        _spoil(field, broken)
    if smooth:
        for field in (*fields[:2], *dense[:1]):
            _spoil(field, failed)
    fields += [last_root.masked_fill(failed[:, None, None], math.nan), *dense]
    return Moments(values, *fields)


def sample_paths(system: LinearSystem, noise: Tensor) -> Tensor:
    """Smoothing draws ``(S, B, T, n)`` from standard normals ``(B, T, k + m, S)``.

    The noise stands for ``(eps, eta)`` and is rotated into ``w`` on the way forward, so that the
    draws do not depend on which basis a factorisation happens to choose.
    """
    size, _, n = system.drift.shape
    m, num_samples = system.bias.shape[-1], noise.shape[-1]
    paths = _empty(system, n, num_samples)
    state, failed, kept = paths.new_zeros(size, n, num_samples), system.present.new_zeros(size), []
    for t, step in enumerate(filter_steps(system, n + noise.shape[-2])):
        theta = step.factors.theta
        rotated = theta.mT @ torch.cat([state, noise[:, t].double()], 1)
        state = rotated[:, m : m + n]
        paths[:, t] = theta[:, :n, m + n :] @ rotated[:, m + n :]
        paths[:, t] += theta[:, :n, :m] @ step.whitened.unsqueeze(-1)
        kept.append((step.mean, step.factors.root, theta[:, :n, m : m + n]))
        failed = step.log_likelihood.isnan()
    for t, (mean, root, carried) in reversed(list(enumerate(kept))):
        earlier = paths[:, t] + carried @ state
        paths[:, t] = mean.unsqueeze(-1) + root @ state
        state = earlier
    _spoil(paths, failed)
    return paths.permute(3, 0, 1, 2)
