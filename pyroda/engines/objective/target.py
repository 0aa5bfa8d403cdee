"""What a chain samples: a density over flat vectors, evaluated for ``C`` of them at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyroda.devices import is_host
from pyroda.engines.objective.charts import Form
from pyroda.engines.objective.fused import Formula, Fused, Values
from pyroda.engines.objective.parameters import Parameters, is_invalid_point
from pyroda.results.divergence import DivergenceError

_LARGEST_FUSED_BATCH = 512  # beyond it, vector instructions across the batch are faster
_SHRINKAGES = (1.0, 1.0, 1.0, 0.3, 0.1, 0.01)


class Target:
    """A density and its starting points.

    Attributes:
        form, size: The coordinates, as ``pyroda.engines.objective.charts`` describes them, and
            their number.
        spread: For the form "centered", each coordinate's unit in unconstrained space.
        noisy: Whether the density is only an unbiased estimate.
        is_placed_by_start: Whether ``start`` sets the origin and the units of the coordinates.
        leaves: The ``pyro.param`` tensors that a gradient is wanted for too.
        fused: The compiled density, of the vector and then the leaves, once there is one.
    """

    form: Form
    size: int
    spread: Tensor
    device = torch.device("cpu")
    noisy = is_placed_by_start = False
    leaves: Sequence[Tensor] = ()
    fused: Fused | None = None

    def evaluate(self, points: Tensor, values: bool = True) -> tuple[Tensor, Values]:
        """Log densities ``(C,)``, minus infinity where the model is invalid, and what to record.

        Except for "centered", the density is relative to the standard normal.
        """
        fused, tracked = self.fused, torch.is_grad_enabled() and points.requires_grad
        if fused is None or (tracked and not fused.gradient) or len(points) > _LARGEST_FUSED_BATCH:
            return self._evaluate(points, values)
        if (found := fused(self._with_leaves(points), self._noise())) is not None:
            return found[0], found[1] if values else {}
        if len(points) == 1:
            return self._evaluate(points, values)
        return joined_results([self.evaluate(point, values) for point in points.split(1)])

    def fuse(self, point: Tensor, gradient: bool, only_if_familiar: bool = False) -> None:
        """Compile the density whole, if that can be done. ``point`` should be valid."""
        formula = self._formula() if (len(point) or self.leaves) and is_host(self.device) else None
        if formula is None or (not formula.is_familiar() and only_if_familiar):
            return

        @torch.no_grad()
        def is_valid() -> bool:
            return bool(self._evaluate(point[None], False)[0].isfinite())

        whole = self._with_leaves(point[None])[0]
        self.fused = Fused.of(formula, whole, self._noise(), gradient, is_valid)

    def _with_leaves(self, points: Tensor) -> Tensor:
        parts = [leaf.reshape(1, -1).to(points).expand(len(points), -1) for leaf in self.leaves]
        return torch.cat([points, *parts], -1) if parts else points

    def _evaluate(self, points: Tensor, values: bool) -> tuple[Tensor, Values]:
        """``evaluate`` by the plain route."""
        raise NotImplementedError

    def _formula(self) -> Formula | None:
        return None

    def _noise(self) -> Tensor:
        """The random numbers that the formula takes at present."""
        return torch.zeros(0)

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


def joined_results(results: Sequence[tuple[Tensor, Values]]) -> tuple[Tensor, Values]:
    """One batch from several. Where the model is invalid, any values serve."""
    if len(results) == 1:
        return results[0]
    totals, found = zip(*results, strict=True)
    some: Values = next(filter(None, found), {})
    return torch.cat(totals), {k: torch.cat([(own or some)[k] for own in found]) for k in some}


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

    def __init__(self, parameters: Parameters, joint: bool = False) -> None:
        self.parameters, self.form, self.joint = parameters, parameters.form, joint
        self.size, self.spread = parameters.size, parameters.spread
        self._last_error: Exception | None = None

    def density(self, point: Tensor) -> tuple[Tensor, Values]:
        """The log density of one vector, and the values. It raises where the model does."""
        return self.parameters.evaluate(point, self.joint)

    def _evaluate(self, points: Tensor, values: bool) -> tuple[Tensor, Values]:
        return joined_results([self._evaluate_one(point, values) for point in points])

    def _evaluate_one(self, point: Tensor, values: bool) -> tuple[Tensor, Values]:
        try:
            total, found = self.density(point)
        except Exception as error:
            if not is_invalid_point(error):
                raise
            self._last_error = error
            return point.new_full((1,), -math.inf), {}
        found = {name: value.detach()[None] for name, value in found.items() if values}
        return total.where(total.isfinite(), -math.inf)[None], found

    def start(
        self, count: int, given: Mapping[str, Tensor] | None = None, effort: int = 0
    ) -> Tensor:
        points = pick_starts(self, count, tries=8)
        if given:
            return torch.stack([self.parameters.locate(point, given) for point in points])
        return points

    def failure(self) -> Exception:
        if self._last_error is None:
            self._evaluate_one(self.parameters.start, False)  # compiled code gives no reasons
        return self._last_error or DivergenceError(
            "No draw from the prior has a finite density. Check the data against the support of "
            "their distributions, and that the priors allow only valid parameters."
        )
