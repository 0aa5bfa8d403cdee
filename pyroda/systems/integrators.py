"""Time stepping for use inside a step. The time step may be a tensor from the scan's row."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from pyroda.errors import ModelError
from pyroda.options import check_count
from pyroda.systems._arguments import Scalar
from pyroda.systems._roots import square_root
from pyroda.systems._sites import standard_normal

Field = Callable[[Tensor], Tensor]


def rk4(tendency: Field, x: Tensor, dt: Scalar, *, substeps: int = 1) -> Tensor:
    """Advance ``dx/dt = tendency(x)`` by ``dt`` with the classical Runge-Kutta method.

    Args:
        tendency: Maps a state to a tensor of the same shape.
        x: The state.
        dt: A number, or one time step for each leading entry of ``x``: ``(time,)`` for states
            ``(time, ...)``.
        substeps: How many equal steps make up ``dt``.
    """
    h = _substep(dt, x, substeps)
    for _ in range(substeps):
        first = _slope(tendency, x)
        second = tendency(x + h / 2 * first)
        third = tendency(x + h / 2 * second)
        fourth = tendency(x + h * third)
        x = x + h / 6 * (first + 2 * (second + third) + fourth)
    return x


def euler_maruyama(
    tendency: Field,
    diffusion: Field | Scalar,
    x: Tensor,
    dt: Scalar,
    *,
    substeps: int = 1,
    name: str = "noise",
) -> Tensor:
    """Advance the Itô equation ``dx = tendency(x) dt + diffusion(x) dW`` by ``dt``.

    The noise of all substeps is one standard normal site. Name the result with
    ``pyro.deterministic``. A complex state gets circular noise with ``E|dW|² = dt``.

    Args:
        tendency, x, dt, substeps: As for ``rk4``.
        diffusion: A constant or a function of the state. A number, or the shape of ``x``, gives
            each component its own noise; ``(*x.shape, k)`` mixes ``k`` noises.
        name: The name of the noise site.
    """
    h = _substep(dt, x, substeps)
    root = square_root(h) if isinstance(h, Tensor) else math.sqrt(h) if h >= 0 else None
    if root is None:
        raise ModelError(f"euler_maruyama cannot step back in time, but dt is {dt}.")

    def amplitude(x: Tensor) -> Scalar:
        return diffusion(x) if callable(diffusion) else diffusion

    scale = amplitude(x)
    shape = tuple(getattr(scale, "shape", ()))
    mixes = len(shape) == x.dim() + 1 and shape[:-1] == x.shape
    if not mixes and shape not in ((), x.shape):
        raise ModelError(
            f"diffusion must be a number, or have the state's shape {tuple(x.shape)} with or "
            f"without one more dimension, but it has shape {shape}."
        )
    shape = (substeps, *(shape[:-2] + shape[-1:] if mixes else x.shape))
    white = standard_normal(name, shape + (2,) * x.is_complex(), x)
    if x.is_complex():
        white = torch.complex(white[..., 0], white[..., 1]) * math.sqrt(0.5)
    for number in range(substeps):
        scale = amplitude(x) if number else scale
        noise = white[number]
        kick = scale * (noise.unsqueeze(-2) if mixes and x.dim() else noise)
        x = x + h * _slope(tendency, x) + root * (kick.sum(-1) if mixes else kick)
    return x


def _substep(dt: Scalar, x: Tensor, substeps: int) -> Scalar:
    check_count("substeps", substeps)
    if isinstance(dt, Tensor) and dt.dim():
        if dt.shape != x.shape[: dt.dim()]:
            raise ModelError(
                f"dt has shape {tuple(dt.shape)}, which is not how the state's shape "
                f"{tuple(x.shape)} begins. Pass one time step, or one for each state."
            )
        dt = dt.reshape(dt.shape + (1,) * (x.dim() - dt.dim()))
    return dt / substeps


def _slope(tendency: Field, x: Tensor) -> Tensor:
    slope = tendency(x)
    if getattr(slope, "shape", None) != x.shape:
        found = tuple(slope.shape) if isinstance(slope, Tensor) else type(slope).__name__
        raise ModelError(f"tendency must return a tensor of shape {tuple(x.shape)}, not {found}.")
    return slope
