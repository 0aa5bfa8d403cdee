"""A plain covariance-form Kalman filter and smoother, for derivatives of any order.

Roots are not differentiable where a covariance is singular, but covariances are. This twin is less
accurate than the square-root pass, so its derivatives count only while its values agree.
"""

import math

import torch
from torch import Tensor

from pyroda.devices import any_true
from pyroda.ops.kalman.filter import find_exact
from pyroda.ops.kalman.system import LinearSystem, Moments, apply, matrices_at, set_indices, square

#: The relative error in a value beyond which its derivative is not trusted.
_AGREEMENT = 1e-5
#: A standard deviation is zero at this fraction of the terms that it was summed from.
_ZERO = 1e-13


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def _root_like(covariance: Tensor, root: Tensor) -> Tensor:
    """A differentiable root of ``covariance`` that equals ``root`` here, at constant rank."""
    root = root.detach().nan_to_num(0.0)
    scale = torch.linalg.vector_norm(root, dim=-1, keepdim=True)
    scale = scale.where(scale > 0, 1.0)
    whiten = torch.linalg.pinv(root / scale, rtol=1e-7) / scale.mT
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    inner, _ = torch.linalg.cholesky_ex(whiten @ covariance @ whiten.mT + identity - whiten @ root)
    return torch.linalg.solve_triangular(inner, whiten @ covariance, upper=False).mT


def twin_moments(
    system: LinearSystem, used: Tensor, *, smooth: bool, last_root: Tensor | None = None
) -> Moments:
    """All moments in float64, from the observations ``used``, ``(B, T, m)``, with ``T > 0``.

    The result's ``last_root`` follows the one given, and is zero if none is.
    """
    size, _, n = system.drift.shape
    mean = system.drift.new_zeros(size, n, dtype=torch.float64)
    covariance = mean.new_zeros(size, n, n)
    identity = torch.eye(n, dtype=mean.dtype, device=mean.device)
    # Unbinding once keeps the backward pass linear in T; indexing at each step would not.
    sets = list(zip(*(matrix.double().unbind(1) for matrix in system[:4]), strict=True))
    inputs = [field.double().unbind(1) for field in system[5:8]]
    rows, kept = [], []
    for index, mask, drift, bias, observations in zip(
        set_indices(system), used.unbind(1), *inputs, strict=True
    ):
        transition, process_root, observation, observation_root = sets[index]
        predicted_mean = apply(transition, mean) + drift
        predicted = transition @ covariance @ transition.mT + square(process_root)
        observation_mean = apply(observation, predicted_mean) + bias
        forecast = observation @ predicted @ observation.mT + square(observation_root)

        observation = observation.where(mask.unsqueeze(-1), 0.0)
        observation_root = observation_root.where(mask.unsqueeze(-1), 0.0)
        pairs = mask.unsqueeze(-1) & mask.unsqueeze(-2)
        lower, info = torch.linalg.cholesky_ex(forecast.where(pairs, torch.diag_embed(~mask * 1.0)))
        innovation = (observations - observation_mean).where(mask, 0.0).unsqueeze(-1)
        whitened = torch.linalg.solve_triangular(lower, innovation, upper=False).squeeze(-1)
        scaled = torch.linalg.solve_triangular(lower, observation, upper=False)
        gain = torch.linalg.solve_triangular(lower.mT, scaled @ predicted, upper=True).mT
        remainder = identity - gain @ observation
        mean = predicted_mean + (gain @ innovation).squeeze(-1)
        covariance = remainder @ predicted @ remainder.mT + square(gain @ observation_root)
        covariance = 0.5 * (covariance + covariance.mT)
        terms = -0.5 * (whitened.square() + math.log(2 * math.pi)) - _diagonal(lower).log()
        value = terms.where(mask, 0.0).sum(-1).where(info == 0, math.nan)
        rows.append(
            [value, mean, covariance, predicted_mean, predicted, observation_mean, forecast]
        )
        kept.append((transition, remainder, scaled, whitened))
    root = torch.zeros_like(covariance) if last_root is None else _root_like(covariance, last_root)

    if smooth:
        # Durbin and Koopman's r and N, taken back to the filtered state.
        score, information = torch.zeros_like(mean), torch.zeros_like(covariance)
        for row, (transition, remainder, scaled, whitened) in zip(
            rows[::-1], kept[::-1], strict=True
        ):
            row[1] = row[1] + apply(row[2], score)
            row[2] = row[2] - row[2] @ information @ row[2]
            score = apply(transition.mT, apply(scaled.mT, whitened) + apply(remainder.mT, score))
            information = square(scaled.mT) + remainder.mT @ information @ remainder
            information = transition.mT @ information @ transition

    values, *stacked = (torch.stack(column, 1) for column in zip(*rows, strict=True))
    means, dense = stacked[::2], stacked[1::2]
    marginals = [part for pair in zip(means, map(_diagonal, dense), strict=True) for part in pair]
    return Moments._make([values, *marginals, root, *dense])


def _zero_levels(system: LinearSystem, reference: Moments) -> tuple[Tensor, Tensor]:
    """Deviations, ``(B, 1, n)`` and ``(B, 1, m)``, below which a value is known exactly."""
    transition, _, observation, _ = matrices_at(system, system.which)
    deviation = reference.predicted_variance.nan_to_num(0.0).sqrt()
    previous = torch.cat([torch.zeros_like(deviation[:, :1]), deviation[:, :-1]], 1)
    states = torch.maximum(deviation, apply(transition.abs(), previous))
    exact = find_exact(system)[:, None, None]

    def level(sizes: Tensor) -> Tensor:
        # Only a noise-free observation can take a large variance to zero; a flat prior looks alike.
        smallest = sizes.where(sizes > 0, math.inf).amin(1, keepdim=True)
        return _ZERO * sizes.amax(1, keepdim=True).where(exact, smallest)

    return level(states), level(apply(observation.abs(), states))


def find_disagreement(
    system: LinearSystem,
    twin: Moments,
    reference: dict[str, Tensor],
    cotangents: dict[str, Tensor],
) -> str | None:
    """The name of a field in which the twin is materially wrong, if a gradient depends on one.

    ``reference`` holds the square-root values: the log-likelihoods alone, or all the moments.
    """
    values = reference["log_likelihoods"]
    checks = {"log_likelihoods": (1 + values.abs(), values.isfinite())}
    if len(reference) > 1:
        states, observations = _zero_levels(system, Moments(**reference))
        for prefix, level in (("", states), ("predicted_", states), ("observation_", observations)):
            deviation = reference[prefix + "variance"].sqrt()
            uncertain = deviation > level
            size = deviation + 1e-6 * reference[prefix + "mean"].abs()
            checks[prefix + "mean"] = size, uncertain
            checks[prefix + "variance"] = deviation.square(), uncertain
            if prefix + "covariance" in cotangents:
                pairs = uncertain.unsqueeze(-1) & uncertain.unsqueeze(-2)
                checks[prefix + "covariance"] = square(deviation.unsqueeze(-1)), pairs
        deviation = torch.linalg.vector_norm(reference["last_root"], dim=-1, keepdim=True)
        checks["last_root"] = deviation, deviation > states.mT

    for name, (size, matters) in checks.items():
        if name != "log_likelihoods":
            if name not in cotangents:
                continue
            matters = matters & (cotangents[name] != 0)
        agrees = (getattr(twin, name) - reference[name]).abs() <= _AGREEMENT * size
        if any_true(matters & ~agrees):
            return name
    return None
