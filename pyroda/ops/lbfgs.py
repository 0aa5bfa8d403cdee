"""L-BFGS with a line search for the strong Wolfe conditions (Nocedal and Wright, 2006).

Vectors are NumPy arrays or tensors. torch's own spends more on an iteration than a compiled
objective does on a hundred, and its first use imports a compiler, which takes seconds.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

Vector = Any
Function = Callable[[Vector], tuple[float, Vector]]

_MEMORY, _MOST_TRIALS = 20, 25
_SUFFICIENT, _FLATTER = 1e-4, 0.9
_LEAST_GRADIENT, _LEAST_CHANGE = 1e-10, 1e-14


class _Trial(NamedTuple):
    length: float
    value: float
    slope: float
    gradient: Vector


def descend(function: Function, point: Vector, iterations: int, resolution: float) -> int:
    """Go downhill from ``point``, and return how many iterations that took.

    ``resolution`` is the relative round-off of the function's values.
    """
    pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=_MEMORY)
    value, gradient = function(point)
    for iteration in range(1, iterations + 1):
        if not _largest(gradient) > _LEAST_GRADIENT:
            return iteration
        direction = _direction(gradient, pairs)
        slope = float(gradient @ direction)
        if not -slope > _LEAST_CHANGE:
            return iteration
        length = 1.0 if iteration > 1 else min(1.0, 1 / float(abs(gradient).sum()))
        start, noise = _Trial(0.0, value, slope, gradient), resolution * max(1.0, abs(value))
        end = _search(function, point, direction, start, length, noise)
        step, change = end.length * direction, end.gradient - gradient
        if not (end.value < value - _LEAST_CHANGE and _largest(step) > _LEAST_CHANGE):
            return iteration
        if (curvature := float(step @ change)) > 1e-10 * end.length * -slope:
            pairs.append((step, change, curvature))
        point, value, gradient = point + step, end.value, end.gradient
    return iterations


def _largest(vector: Vector) -> float:
    return float(abs(vector).max())


def _direction(gradient: Vector, pairs: deque[tuple[Vector, Vector, float]]) -> Vector:
    direction, weights = -gradient, []
    for step, change, curvature in reversed(pairs):
        weights.append(float(step @ direction) / curvature)
        direction -= weights[-1] * change
    if pairs:
        _, change, curvature = pairs[-1]
        direction *= curvature / max(float(change @ change), 1e-300)
    for (step, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
        direction += (weight - float(change @ direction) / curvature) * step
    return direction


def _search(
    function: Function, point: Vector, direction: Vector, start: _Trial, length: float, noise: float
) -> _Trial:
    """Stride out until a minimum is bracketed, then close in. ``low`` is the best so far."""
    low, high = start, None
    for _ in range(_MOST_TRIALS):
        value, gradient = function(point + length * direction)
        trial, before = _Trial(length, value, float(gradient @ direction), gradient), low
        if not value <= start.value + _SUFFICIENT * length * start.slope or value >= low.value:
            high = trial
        elif abs(trial.slope) <= -_FLATTER * start.slope:
            return trial
        else:
            if trial.slope * (trial.length - low.length) >= 0:
                high = low
            low = trial
        if high is None:
            length = _cubic_minimum(before, low, 1.1 * length, 10 * length)
            continue
        near, far = sorted((low.length, high.length))
        if (far - near) * -start.slope < noise:  # what is left to gain would not show
            break
        margin = 0.1 * (far - near)
        length = _cubic_minimum(low, high, near + margin, far - margin)
    return low


def _cubic_minimum(one: _Trial, other: _Trial, least: float, most: float) -> float:
    """Where the cubic through two trials is lowest, within the bounds."""
    gap = other.length - one.length
    bend = one.slope + other.slope - 3 * (other.value - one.value) / gap
    square = bend * bend - one.slope * other.slope
    if square >= 0:
        root = math.copysign(math.sqrt(square), gap)
        if divisor := other.slope - one.slope + 2 * root:
            place = other.length - gap * (other.slope + root - bend) / divisor
            if math.isfinite(place):
                return min(max(place, least), most)
    return (least + most) / 2
