"""Whether Markov chains can be trusted."""

from __future__ import annotations

import math
from typing import Any

import torch
from pyro.ops.stats import autocovariance, split_gelman_rubin
from torch import Tensor

from pyroda.errors import warn

_CHUNK_NUMBERS = 2**20
_WORST_R_HAT = 1.1
_FEWEST_EFFECTIVE_DRAWS = 50


def quality(values: Tensor) -> tuple[Tensor, Tensor]:
    """Split R-hat and the effective sample size of each element of ``(chain, draw, ...)``."""
    if values.is_complex():
        by_part = quality(torch.view_as_real(values))
        return by_part[0].amax(-1), by_part[1].amin(-1)
    flat, shape = values.reshape(*values.shape[:2], -1), values.shape[2:]
    if values.shape[1] < 4 or not flat.shape[-1]:
        unknown = torch.full(shape, math.nan, dtype=torch.float64, device=values.device)
        return unknown, unknown
    r_hat, ess = [], []
    for part in flat.split(max(1, _CHUNK_NUMBERS // flat.shape[:2].numel()), -1):
        part = (part - part[:1, :1]).double() if part.is_floating_point() else part.double()
        varies = (part != part[:1, :1]).flatten(0, 1).any(0)
        r_hat.append(torch.where(varies, split_gelman_rubin(part), math.nan))
        # Antithetic draws can make the estimate of the autocorrelation time zero or negative.
        most = part.shape[:2].numel() * max(1.0, math.log10(part.shape[:2].numel()))
        size = _effective_size(part)
        ess.append(torch.where(varies, torch.where(size < 0, most, size.clamp(max=most)), math.nan))
    return torch.cat(r_hat).reshape(shape), torch.cat(ess).reshape(shape)


def _effective_size(values: Tensor) -> Tensor:
    """Geyer's initial monotone sequence. Pyro's own takes memory quadratic in the draws."""
    chains, count = values.shape[:2]
    within = values.var(1).mean(0)
    pooled = within * (count - 1) / count + (values.mean(1).var(0) if chains > 1 else 0)
    within = within if chains > 1 else pooled
    correlations = 1 - (within - autocovariance(values, 1).mean(0)) / pooled
    correlations[0] = 1
    pairs = correlations[: count // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    later = pairs[1:].clamp(min=0).cummin(0).values.sum(0)
    return chains * count / (2 * (pairs[0] + later) - 1)


def summarize(draws: dict[str, Tensor]) -> dict[str, Any]:
    """The ``quality`` of draws by name."""
    found = {name: quality(values) for name, values in draws.items()}
    return {key: {k: v[i] for k, v in found.items()} for i, key in enumerate(("r_hat", "ess"))}


def review(diagnostics: dict[str, Any]) -> None:
    """Warn once about everything that looks bad."""
    problems = []
    name, r_hat = _extreme(diagnostics["r_hat"], 1)
    if r_hat > _WORST_R_HAT:
        problems.append(f"R-hat is {r_hat:.2f} for '{name}'")
    name, ess = _extreme(diagnostics["ess"], -1)
    if ess < _FEWEST_EFFECTIVE_DRAWS:
        problems.append(f"the effective sample size is {ess:.0f} for '{name}'")
    if (acceptance := float(diagnostics["acceptance"].min())) < 0.01:
        problems.append(f"a chain has an acceptance rate of {acceptance:.1%}")
    if divergences := int(diagnostics["divergences"].sum()):
        problems.append(f"{divergences} transitions diverged")
    if problems:
        warn(
            f"The chains may not have converged: {'; '.join(problems)}. Draw more samples, warm "
            "up for longer, or try another kernel; see posterior.diagnostics."
        )


def _extreme(values: dict[str, Tensor], sign: int) -> tuple[str, float]:
    """The largest (sign 1) or smallest (-1) entry and its name, passing over NaN."""
    scores = {
        name: float((sign * _real(value)).nan_to_num(-math.inf, math.inf).max())
        for name, value in values.items()
        if value.numel()
    }
    name = max(scores, key=scores.__getitem__, default="")
    return name, sign * scores.get(name, -math.inf)


def _real(value: Tensor) -> Tensor:
    return torch.view_as_real(value) if value.is_complex() else value
