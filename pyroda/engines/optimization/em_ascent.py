"""EM's M-step: L-BFGS whose memory lasts from one objective to the next.

Successive objectives have nearly the same curvature, so a later M-step takes a few evaluations.
"""

from __future__ import annotations

from collections import deque

import torch
from torch import Tensor

from pyroda.ops.minimize import Objective, equilibrate

_MEMORY = 100
_MAX_STEPS = 500
_MAX_HALVINGS = 40
#: Steps in a row whose gain is lost in round-off.
_MAX_IDLE_STEPS = 4
#: Up to this many coordinates, each one's curvature is measured on its own.
_MAX_PROBES = 200


class Maximizer:
    """Minimises one objective after another. Their round-off is the default dtype's.

    Attributes:
        scale: ``(size,)``: units in which the objective's curvature is about one.
    """

    def __init__(self) -> None:
        self._pairs: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=_MEMORY)
        self._calls = 0
        self.scale = torch.ones(0)

    def __call__(self, objective: Objective, point: Tensor) -> Tensor:
        if (found := objective(point)) is None:
            return point
        epsilon = torch.finfo(torch.get_default_dtype()).eps
        self._calls += 1
        if self._calls.bit_count() == 1:  # often at first, when the point moves most
            self.scale = _units(objective, point, found[1])
        idle = 0
        for _ in range(_MAX_STEPS):
            value, gradient = found
            direction = self._direction(gradient)
            slope = float(gradient @ direction)
            if not -slope > max(1e-15, 100 * epsilon**2 * abs(value)):
                break
            # A parameter is often a logarithm, in which a long stride overflows or lands on a flat.
            stride = float((direction.abs() / (1 + point.abs() + self.scale)).max())
            length, noise = min(1.0, 1 / stride), 8 * epsilon * (1 + abs(value))
            for _ in range(_MAX_HALVINGS):
                found = objective(point + length * direction)
                if found is not None and found[1].isfinite().all():
                    # Where round-off hides the fall in value, the slope still shows it.
                    flatter = abs(float(found[1] @ direction)) <= -0.9 * slope
                    if found[0] < value + 1e-4 * length * slope:
                        break
                    if flatter and found[0] <= value + noise:
                        break
                if -length * slope < 1e-3 * noise:
                    return point
                length /= 2
            else:
                self._pairs.clear()
                return point
            step, change = length * direction, found[1] - gradient
            point = point + step
            if (curvature := float(step @ change)) > 0:
                self._pairs.append((step, change, curvature))
            else:
                self._pairs.clear()
                self.scale = _units(objective, point, found[1])
            idle = idle + 1 if value - found[0] <= noise else 0
            if idle == _MAX_IDLE_STEPS:
                break
        return point

    def _direction(self, gradient: Tensor) -> Tensor:
        direction, weights = -gradient, []
        for step, change, curvature in reversed(self._pairs):
            weights.append(float(step @ direction) / curvature)
            direction = direction.add(change, alpha=-weights[-1])
        direction = direction * self.scale.square()
        for (step, change, curvature), weight in zip(self._pairs, weights[::-1], strict=True):
            direction = direction.add(step, alpha=weight - float(change @ direction) / curvature)
        return direction


def can_gain(objective: Objective, point: Tensor, scale: Tensor, amount: float) -> bool:
    """Whether the objective falls by ``amount`` downhill, or along one coordinate, near or far."""
    if (base := objective(point)) is None or not base[1].isfinite().all():
        return True
    noise = 8 * torch.finfo(torch.get_default_dtype()).eps * (1 + abs(base[0]))
    slope = scale * base[1]
    axes = slope.sign().diag() if len(point) <= _MAX_PROBES else ()
    for direction in (slope / slope.norm(), *axes):
        for power in range(-3, 10) if direction.norm() > 0 else ():
            found = objective(point - 3.0**power * scale * direction)
            if found is None or found[0] > base[0] + noise:
                break
            if found[0] < base[0] - max(amount, 4 * noise):
                return True
    return False


def _units(objective: Objective, point: Tensor, gradient: Tensor) -> Tensor:
    """One over the root of each coordinate's curvature, or one where it has none."""
    if len(point) > _MAX_PROBES:
        return equilibrate(objective, point)
    scale = torch.ones_like(point)
    lengths = torch.finfo(torch.get_default_dtype()).eps ** 0.25 * (1 + point.abs())
    for index, step in enumerate(lengths.diag()):
        if (found := objective(point + step)) is not None:
            curvature = ((found[1] - gradient)[index] / step[index]).abs()
            # On a straight slope, a unit is as far as it takes to gain one.
            curvature = curvature.maximum(gradient[index].abs() / (1 + point[index].abs()))
            scale[index] = curvature.rsqrt().nan_to_num(1.0, 1.0)
    return scale
