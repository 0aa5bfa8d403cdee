"""L-BFGS that survives points where the objective is undefined, and says whether it arrived."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

# Takes a float64 vector; gives the value and the gradient, or None where it is undefined.
Objective = Callable[[Tensor], tuple[float, Tensor] | None]


@dataclass
class Minimum:
    point: Tensor
    value: float
    gradient: Tensor
    converged: bool = False
    evaluations: int = 0
    rejected: int = 0


def minimize(objective: Objective, start: Tensor, max_iterations: int) -> Minimum:
    """Descend from ``start``. The objective's round-off is taken to be the default dtype's."""
    best = Minimum(start, math.inf, torch.full_like(start, math.nan))
    point = start.clone().requires_grad_()

    def closure() -> float:
        best.evaluations += 1
        found = objective(point.detach()) if point.isfinite().all() else None
        if found is None or not (math.isfinite(found[0]) and found[1].isfinite().all()):
            best.rejected += 1
            # A finite wall, rising along the step, sends the line search back.
            step = point.detach() - best.point
            rise = 1 + abs(best.value) + float(best.gradient.norm() * step.norm())
            point.grad = (2 * rise * step / step.square().sum()).nan_to_num(0.0, 0.0, 0.0)
            return best.value + rise
        value, point.grad = found[0], found[1].clone()
        if value < best.value:
            best.point, best.value, best.gradient = point.detach().clone(), value, found[1]
        return value

    closure()
    remaining = max_iterations
    while remaining > 0 and math.isfinite(best.value) and len(start):
        # Restarting drops a curvature estimate that has gone stale, and tests the stop.
        before = best.value
        with torch.no_grad():
            point.copy_(best.point)
        optimizer = torch.optim.LBFGS(
            [point],
            max_iter=remaining,
            max_eval=25 * remaining,
            tolerance_grad=1e-10,
            tolerance_change=1e-14,
            history_size=30,
            line_search_fn="strong_wolfe",
        )
        optimizer.step(closure)
        remaining -= max(optimizer.state[point]["n_iter"], 1)
        if before - best.value <= 100 * _resolution(best.value):
            best.converged = is_stationary(objective, best)
            break
    best.converged = best.converged or (not len(start) and math.isfinite(best.value))
    return best


def _resolution(value: float) -> float:
    return torch.finfo(torch.get_default_dtype()).eps * max(1.0, abs(value))


def is_stationary(objective: Objective, best: Minimum) -> bool:
    """Whether a Newton step along the gradient would gain next to nothing."""
    slope = float(best.gradient.norm())
    if slope < 1e-6:
        return True
    direction, length = best.gradient / slope, 1e-8
    while length < 1:
        found = objective(best.point - length * direction)
        if found is None:
            return False
        if float(found[1] @ direction) <= 0:  # the minimum along this line lies within reach
            return slope * length <= max(1e-4, 1e3 * _resolution(best.value))
        length *= 10
    return False
