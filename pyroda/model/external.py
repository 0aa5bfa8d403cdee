"""``external``: call a NumPy, SciPy or compiled simulator from a step."""

from __future__ import annotations

import functools
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from pyroda.errors import ModelError
from pyroda.model.opaque import opaque_call
from pyroda.tracing.graph import Template, freeze, thaw
from pyroda.tracing.snapshot import OPAQUE


def external(fn: Callable[..., Any] | None = None, *, batched: bool = False) -> Callable[..., Any]:
    """Wrap a function of NumPy arrays so that a step can call it with tensors.

    Ensemble filters, particle filters and gradient-free samplers can run the result. Nothing can
    differentiate through it. It also works as a decorator.

    Args:
        fn: Takes arrays where the step passes tensors, and returns an array or a tuple of them.
            The arrays are copies. Pass whatever varies as an argument.
        batched: Call ``fn`` once for the whole ensemble. Its first argument and its results then
            have a leading dimension of members.
    """
    if fn is None:
        return functools.partial(external, batched=batched)
    if not callable(fn):
        raise ValueError(f"external wraps a function, not a {type(fn).__name__}.")

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        tensors: list[Tensor] = []
        template = freeze((args, kwargs), tensors)
        if not tensors:
            raise ModelError(f"The external function {_title(fn)} must be given a tensor.")
        first: list[Tensor] = []
        freeze(args[:1], first)
        simulator = Simulator(fn, template, len(first) if batched else 0)
        if has_torch_function(tensors):
            return handle_torch_function(run_external, tensors, simulator, *tensors)
        return run_external(simulator, *tensors)

    setattr(wrapped, OPAQUE, True)
    return wrapped


def run_external(simulator: Simulator, *tensors: Tensor) -> Any:
    return opaque_call(simulator, *tensors)


setattr(run_external, OPAQUE, True)


class Simulator:
    """One call of an external function. Equal calls compare equal, so that steps can too."""

    def __init__(self, fn: Callable[..., Any], template: Template, num_batched: int) -> None:
        self.fn, identity = _snapshot(fn)
        self.template, self.num_batched = template, num_batched
        self.title = _title(fn)
        self._key = (identity, template, num_batched)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Simulator) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __call__(self, lead: tuple[int, ...], tensors: Sequence[Tensor]) -> Any:
        count, rank = int(np.prod(lead)), len(lead)
        arrays = [t.detach().cpu().numpy().reshape(count, *t.shape[rank:]) for t in tensors]
        states, others = arrays[: self.num_batched], arrays[self.num_batched :]
        if states and all(np.array_equal(a, a[[0] * count], equal_nan=True) for a in others):
            results = [self._call([*states, *(a[0] for a in others)], count)]
        elif states:  # a further argument differs between members
            results = [
                self._call([*(a[i : i + 1] for a in states), *(a[i] for a in others)], 1)
                for i in range(count)
            ]
        else:
            results = [self._call([a[i] for a in arrays], None) for i in range(count)]
        like = next((t for t in tensors if t.is_floating_point()), torch.zeros(()))
        joined = tuple(
            self._as_tensor(np.concatenate(parts), lead, like, tensors)
            for parts in zip(*[arrays for arrays, _ in results], strict=True)
        )
        return joined if results[0][1] else joined[0]

    def _call(self, arrays: list[Any], count: int | None) -> tuple[list[Any], bool]:
        """The results with a leading dimension of members, and whether they were a tuple."""
        args, kwargs = thaw(self.template, (np.array(array) for array in arrays))
        result = self.fn(*args, **kwargs)
        parts = [np.array(part) for part in (result if isinstance(result, tuple) else [result])]
        for part in parts:
            if part.dtype.kind not in "biufc":
                raise ModelError(
                    f"The external function {self.title} must return an array of numbers, or a "
                    f"tuple of them, not {type(result).__name__}."
                )
            if count is not None and part.shape[:1] != (count,):
                raise ModelError(
                    f"The external function {self.title} is batched and got {count} members, but "
                    f"returned shape {part.shape}. Keep members as the first dimension."
                )
        return [part[None] if count is None else part for part in parts], isinstance(result, tuple)

    def _as_tensor(
        self, array: Any, lead: tuple[int, ...], like: Tensor, sources: Sequence[Tensor]
    ) -> Tensor:
        value = torch.from_numpy(array).reshape(lead + array.shape[1:]).to(sources[0].device)
        if not value.is_floating_point():
            return value
        return _NoDerivative.apply(self.title, value.to(like.dtype), *sources)


class _NoDerivative(torch.autograd.Function):
    """Fails in the backward pass, where silence would give a wrong gradient."""

    @staticmethod
    def forward(ctx: Any, title: str, value: Tensor, *sources: Tensor) -> Tensor:
        ctx.title = title
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise ModelError(
            f"A gradient is needed through the external function {ctx.title}, which has none. "
            "Use a gradient-free engine, such as MCMCSmoother with RandomWalk or PCN, or write "
            "the function in torch."
        )


def _title(fn: Any) -> str:
    return f"'{getattr(fn, '__name__', type(fn).__name__)}'"


def _snapshot(fn: Any) -> tuple[Callable[..., Any], Any]:
    """The function with its closure frozen as it is now, and a key for what it computes."""
    if isinstance(fn, functools.partial):
        inner, key = _snapshot(fn.func)
        bound = (*map(_identity, fn.args), *[(k, _identity(v)) for k, v in fn.keywords.items()])
        return functools.partial(inner, *fn.args, **fn.keywords), (key, bound)
    if not isinstance(fn, types.FunctionType):
        return fn, fn if isinstance(fn, types.MethodType) else id(fn)
    contents = [cell.cell_contents for cell in fn.__closure__ or ()]
    cells = tuple(types.CellType(content) for content in contents)
    frozen = types.FunctionType(fn.__code__, fn.__globals__, fn.__name__, fn.__defaults__, cells)
    frozen.__kwdefaults__ = fn.__kwdefaults__
    held = (*contents, *(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values())
    return frozen, (fn.__code__, id(fn.__globals__), *map(_identity, held))


def _identity(value: Any) -> Any:
    plain = isinstance(value, float | int | str | None)
    return (type(value), value) if plain else id(value)
