"""What a chain samples: a density over flat vectors, evaluated for ``C`` of them at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from pyroda.engines.objective.charts import Form
from pyroda.engines.objective.parameters import Parameters, is_invalid_point
from pyroda.results.divergence import DivergenceError

Values = dict[str, Tensor]
_SHRINKAGES = (1.0, 1.0, 1.0, 0.3, 0.1, 0.01)


class Target:
    """A density and its starting points.

    Attributes:
        form, size: The coordinates, as ``pyroda.engines.objective.charts`` describes them, and
            their number.
        spread: For the form "centered", each coordinate's unit in unconstrained space.
        noisy: Whether the density is only an unbiased estimate.
    """

    form: Form
    size: int
    spread: Tensor
    device = torch.device("cpu")
    noisy = False

    def evaluate(self, points: Tensor, values: bool = True) -> tuple[Tensor, Values]:
        """Log densities ``(C,)``, minus infinity where the model is invalid, and what to record.

        Except for "centered", the density is relative to the standard normal.
        """
        raise NotImplementedError

    def start(
        self, count: int, given: Mapping[str, Tensor] | None = None, effort: int = 0
    ) -> Tensor:
        """Valid, dispersed vectors ``(count, size)``, with any ``given`` sites at those values.

        The search for good ones may take about ``effort`` evaluations of a batch.
        """
        raise NotImplementedError

    def failure(self) -> Exception:
        """The error to raise when no valid vector can be found."""
        raise NotImplementedError


def pick_starts(target: Target, count: int, tries: int) -> Tensor:
    """For each chain, one of ``tries`` standard normal vectors, drawn by its weight."""
    options: dict[str, Any] = {"dtype": torch.float64, "device": target.device}
    chosen, found = torch.zeros(count, target.size, **options), torch.zeros(count, **options) > 0
    for shrinkage in _SHRINKAGES:  # a vague prior may overflow everywhere but near its centre
        points = shrinkage * torch.randn(count, tries, target.size, **options)
        with torch.no_grad():
            weights = target.evaluate(points.flatten(0, 1), values=False)[0].reshape(count, tries)
        best, places = (weights - torch.empty_like(weights).exponential_().log()).max(-1)
        fresh = best.isfinite() & ~found
        chosen[fresh] = points[torch.arange(count), places][fresh]
        if (found := found | fresh).all():
            return chosen
    if not found.any():
        raise target.failure()
    return torch.where(found.unsqueeze(-1), chosen, chosen[found][0])


class ModelTarget(Target):
    """Any Pyro model, run once for each vector. It records the latent and deterministic sites."""

    def __init__(self, model: Callable[[], Any], form: Form, joint: bool = False) -> None:
        self.parameters, self.form, self.joint = Parameters(model, form), form, joint
        self.size, self.spread = self.parameters.size, self.parameters.spread
        self._last_error: Exception | None = None

    def evaluate(self, points: Tensor, values: bool = True) -> tuple[Tensor, Values]:
        totals, found = zip(*map(self._evaluate_one, points), strict=True)
        total = torch.stack(totals)
        total = torch.where(total.isfinite(), total, -math.inf)
        some: Values = next(filter(None, found), {}) if values else {}
        return total, {k: torch.stack([(own or some)[k].detach() for own in found]) for k in some}

    def _evaluate_one(self, point: Tensor) -> tuple[Tensor, Values]:
        try:
            return self.parameters.evaluate(point, self.joint)
        except Exception as error:
            if not is_invalid_point(error):
                raise
            self._last_error = error
            return point.new_full((), -math.inf), {}

    def start(
        self, count: int, given: Mapping[str, Tensor] | None = None, effort: int = 0
    ) -> Tensor:
        points = pick_starts(self, count, tries=8)
        if given:
            return torch.stack([self.parameters.locate(point, given) for point in points])
        return points

    def failure(self) -> Exception:
        return self._last_error or DivergenceError(
            "No draw from the prior has a finite density. Check the data against the support of "
            "their distributions, and that the priors allow only valid parameters."
        )
