"""A job's density and its gradient as one compiled function of a flat vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyroda import _private
from pyroda.compiler.compilation import Draft
from pyroda.compiler.program import Bound, Program
from pyroda.compiler.step import Arguments, NotCompilable, StepFailed, Tensors

Values = dict[str, Tensor]
_HOPELESS = -1e100  # a log density whose gradient may well overflow


class Formula(NamedTuple):
    """``function(vector, noise, constants)`` gives a log density and the values to record.

    It may branch on tensors. Its compiled form then fails where it would go the other way.

    Attributes:
        key: All else that it depends on, if that can be known.
    """

    function: Callable[[Tensor, Tensor, Sequence[Tensor]], tuple[Tensor, Values]]
    constants: Sequence[Tensor]
    cache: dict[Any, Any]
    key: Hashable | None

    def is_familiar(self) -> bool:
        """Whether an earlier job has asked the same. Work that has come twice will come again."""
        seen = self.key is not None and ("asked", self.key) in self.cache
        self.cache["asked", self.key] = True
        return seen


class _Compiled(NamedTuple):
    program: Program
    names: list[str]


class Fused:
    """A compiled ``Formula``. Where it gives None, the plain route has to decide."""

    def __init__(self, compiled: _Compiled, example: Arguments, gradient: bool) -> None:
        self.program, self._names = compiled
        self._example, self.gradient = example, gradient
        self._own = self.bind()
        self._point, self._noise = (row.numpy() for row in self._own.inputs[:2])
        self._results = [result.numpy() for result in self._own.results]

    @staticmethod
    def of(
        formula: Formula, point: Tensor, noise: Tensor, gradient: bool, is_valid: Callable[[], bool]
    ) -> Fused | None:
        """Compile at ``point``, if ``is_valid`` says that the plain density is finite there."""
        constants = tuple([tensor.detach().contiguous() for tensor in formula.constants])
        example = Arguments((), (point.detach(), noise), constants)
        if not _private.are_plain(example.flat()):
            return None
        forms = [(tensor.shape, tensor.dtype) for tensor in example.flat()]
        key = ("fused", formula.key, gradient, torch.get_default_dtype(), *forms)
        cache = {} if formula.key is None else formula.cache
        if cache.get(key) is not None:
            fused = Fused(cache[key], example, gradient)
            # Other data may take other branches.
            if not fused._own.fails() or not is_valid():
                return fused
        elif key in cache or not is_valid():
            return None
        cache[key] = compiled = _compile(formula, example, gradient)
        return compiled and Fused(compiled, example, gradient)

    def bind(self) -> Bound:
        """A call of its own, from its first input to a density and a gradient."""
        rows = tuple([row[None].clone() for row in self._example.rows])
        return Bound(self.program, self._example._replace(rows=rows))

    def slope(self, point: Tensor) -> tuple[float, Tensor] | None:
        """Minus the log density and its gradient, with the latest noise, at the least cost."""
        self._point[:] = point.numpy()
        if self._own.fails():
            return None
        return -self._results[0].item(), torch.from_numpy(-self._results[1][0])

    def __call__(self, points: Tensor, noise: Tensor) -> tuple[Tensor, Values] | None:
        """Log densities ``(C,)``, which are differentiable if it has a gradient, and values."""
        if (results := self._run(points.detach(), noise)) is None:
            return None
        total, *rest = results
        if self.gradient:
            slopes = rest.pop(0)
            total = _WithSlopes.apply(points, total, slopes) if points.requires_grad else total
        return total, dict(zip(self._names, rest, strict=True))

    def _run(self, points: Tensor, noise: Tensor) -> Sequence[Tensor] | None:
        if len(points) == 1:
            self._point[:], self._noise[:] = points.numpy(), noise.numpy()
            return (
                None if self._own.fails() else [torch.from_numpy(x.copy()) for x in self._results]
            )
        rows = points, noise.expand(len(points), -1)
        try:
            return self.program.run(self._example._replace(rows=rows), len(points))
        except StepFailed:
            return None


def _compile(formula: Formula, example: Arguments, gradient: bool) -> _Compiled | None:
    names: list[str] = []

    def step(_: Tensors, row: Tensors, constants: Tensors) -> tuple[Tensors, Tensors]:
        point = row[0].detach().requires_grad_(gradient)
        with torch.set_grad_enabled(gradient):
            total, values = formula.function(point, row[1], constants)
        names[:], finite, slopes = values, total.detach().isfinite(), []
        if gradient:
            if not total.requires_grad:
                raise NotCompilable("it has no gradient")
            (slope,) = _private.pull_back([total], [torch.ones_like(total)], [point], False)
            if slope is None or not (slope.isfinite().all() | ~(total > _HOPELESS)):
                raise NotCompilable("its gradient is not finite")
            slopes.append(slope.where(finite, 0.0))
        total = total.detach().double().where(finite, -math.inf)
        return (), (total, *slopes, *(value.detach() for value in values.values()))

    try:
        draft = Draft(step, example, backward=gradient, guarded=True)
        return _Compiled(draft.finish(step, example), names)
    except NotCompilable:
        return None


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, points: Tensor, total: Tensor, slopes: Tensor) -> Tensor:
        ctx.slopes = slopes
        return total.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        return weights.unsqueeze(-1) * ctx.slopes, None, None
