"""The Kalman log-likelihood and its gradient in one C++ call, which compiled jobs can make too.

It serves small, well-conditioned systems. For any other it gives None, and ``solver`` takes over.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from pyroda import _private
from pyroda.compiler.graph import dense
from pyroda.compiler.native import SCRATCH, Address, Native, load
from pyroda.compiler.step import StepFailed
from pyroda.kernels.kalman import solver
from pyroda.ops.host import host_call, is_tracing
from pyroda.ops.kalman.system import LinearSystem

_WIDTH = 32
_ANY_SIZE = ("c.states", "c.noises", "c.sensors", _WIDTH)
# The powers of ten by which a state's variance may have exceeded a forecast's. A value loses half
# as many digits, and the slopes by the transition and the observation lose them all.
_DIGITS = {"by step": 8, "total": 12, "matrices": 9}


def by_step(system: LinearSystem, independent: bool) -> Tensor | None:
    """``(B, T)``, with no gradient. ``independent`` says that ``observation_root`` is diagonal."""
    fields = _fields(system, independent)
    call = fields and _call(fields, True, (False, False, False), specialised=True)
    try:
        return call(*fields)[0] if call and fields else None
    except StepFailed:
        return None


def total(system: LinearSystem, independent: bool) -> Tensor | None:
    """``(B,)``, in float64, and differentiable."""
    if (fields := _fields(system, independent)) is None:
        return None
    tracked = [torch.is_grad_enabled() and field.requires_grad for field in fields]
    call = _call(fields, False, (any(tracked), tracked[0], tracked[2]), is_tracing())
    if call is None:
        return None
    try:
        if any(tracked):
            return _Total.apply(call, *fields)
        return host_call(call, *fields)[0]
    except StepFailed:
        return None


def _fields(system: LinearSystem, independent: bool) -> list[Tensor] | None:
    """The kernel's operands: the system's fields, with scales in place of ``observation_root``."""
    (size, _, n), k, m = system.drift.shape, system.process_root.shape[-1], system.bias.shape[-1]
    if max(n, k) + m * (not independent) > _WIDTH or not (size and n and k and m):
        return None
    if not (is_tracing() or _private.are_plain(system)):
        return None
    transition, process_root, observation, root = (
        matrix.double().expand(size, -1, -1, -1) for matrix in system[:4]
    )
    drift, scale = system.drift.double(), root.diagonal(dim1=-2, dim2=-1)
    if not independent:  # the noise becomes m more states, which are observed exactly
        pad = torch.nn.functional.pad
        transition, drift = pad(transition, (0, m, 0, m)), pad(drift, (0, m))
        process_root = torch.cat([pad(process_root, (0, m)), pad(root, (k, 0))], -2)
        identity = torch.eye(m, dtype=root.dtype, device=root.device).expand_as(root)
        observation, scale = torch.cat([observation, identity], -1), root.new_zeros(scale.shape)
    by_step = drift, system.bias.double(), system.observations.double(), system.present
    return [transition, process_root, observation, scale, system.which, *by_step]


def _call(
    fields: list[Tensor], by_step: bool, wanted: tuple[bool, bool, bool], specialised: bool
) -> Native | None:
    """``wanted``: any gradient, that by the transition, and that by the observation."""
    (size, sets, n, k), (_, steps, m) = fields[1].shape, fields[-1].shape
    sizes = (n, k, m, max(n, k)) if specialised else _ANY_SIZE
    names = ("STATES", "NOISES", "SENSORS", "WIDTH")
    definitions = "".join(f"#define {a} {b}\n" for a, b in zip(names, sizes, strict=True))
    if (entry := load(__package__, "likelihood.h", "log_likelihood", definitions)) is None:
        return None
    gradient, of_transition, of_observation = wanted
    shapes: list[Any] = [(size, steps) if by_step else (size,)]
    if gradient:
        kept = (of_transition, True, of_observation, True, True, True)
        pairs = zip([*fields[:4], *fields[5:7]], kept, strict=True)
        shapes += [field.shape if keep else (1,) for field, keep in pairs]
    kind = "by step" if by_step else "matrices" if of_transition or of_observation else "total"
    arrays = [Address(i) for i in range(len(fields) + len(shapes))]
    arrays.insert(len(fields) + 1, SCRATCH)
    numbers = map(int, (size, steps, sets, n, k, m, by_step, *wanted, _DIGITS[kind]))
    words: list[int | Address] = [*numbers, *arrays, *[0] * (7 - len(shapes))]
    record = (n + 2) * (m + n * (of_transition + m * of_observation))
    results = [dense(shape, torch.float64) for shape in shapes]
    return Native(entry, words, results, scratch=8 * record * (steps if gradient else 1))


class _Total(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: Native, *fields: Tensor) -> Tensor:
        result, *ctx.slopes = host_call(call, *fields)
        ctx.save_for_backward(*fields)
        return result

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        if torch.is_grad_enabled():  # higher derivatives are wanted
            fields = [field.view_as(field) for field in ctx.saved_tensors]
            system = LinearSystem(*fields)._replace(observation_root=fields[3].diag_embed())
            again = solver.log_likelihoods(system, fast=True).sum(-1)
            inputs = [field for field, need in zip(fields, needed, strict=True) if need]
            found = iter(
                torch.autograd.grad(again, inputs, weights, create_graph=True, allow_unused=True)
            )
            return None, *[next(found) if need else None for need in needed]
        *matrices, drift, bias = ctx.slopes
        slopes: list[Any] = [*matrices, None, drift, bias, -bias if needed[7] else None, None]
        return None, *[
            weights.reshape(-1, *[1] * (slope.dim() - 1)) * slope if need else None
            for slope, need in zip(slopes, needed, strict=True)
        ]
