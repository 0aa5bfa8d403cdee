"""Whether Markov chains can be trusted."""

from __future__ import annotations

import math
from typing import Any

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

from pyroda.errors import warn

_WORST_R_HAT = 1.1
_FEWEST_EFFECTIVE_DRAWS = 50


def summarize(draws: dict[str, Tensor]) -> dict[str, Any]:
    """Split R-hat and effective sample size of ``(chain, draw, ...)`` tensors, by name."""
    r_hat, ess = {}, {}
    for name, values in draws.items():
        values = values.double()
        r_hat[name] = ess[name] = values.new_full(values.shape[2:], math.nan)
        if values.shape[1] >= 4:
            r_hat[name] = split_gelman_rubin(values)
            ess[name] = effective_sample_size(values)
    return {"r_hat": r_hat, "ess": ess}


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
        name: float(torch.where(value.isnan(), -math.inf, sign * value).max())
        for name, value in values.items()
        if value.numel()
    }
    name = max(scores, key=scores.__getitem__, default="")
    return name, sign * scores.get(name, -math.inf)
