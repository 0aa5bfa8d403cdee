"""Reads and writes at indices that come from tensors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch

from pyroda.compiler.expressions import Index, checked
from pyroda.compiler.graph import Call, Layout, Scatter, View, dense, formula, full
from pyroda.compiler.rules.pointwise import apply, where
from pyroda.compiler.rules.registry import rule

#: From coordinates in the result of a read to coordinates in the array that is read.
Target = Callable[[Sequence[Index]], Sequence[Index]]


def _along(x: View, dim: int, places: View) -> Target:
    def target(index: Sequence[Index]) -> Sequence[Index]:
        moved = list(index)
        moved[dim] = checked(places.at(index), x.shape[dim])
        return moved

    return target


def _spread(x: View, dim: int, places: View) -> View:
    """A vector of indices along ``dim``, repeated over the other dimensions of ``x``."""
    shape, lone = list(x.shape), [1] * len(x.shape)
    shape[dim] = lone[dim] = places.size
    return places.reshape(lone).expand(shape)


def _advanced(x: View, indices: Sequence[View | None]) -> tuple[list[int], Target, list[View]]:
    """The shape and the target of ``x[indices]``, and the index tensors."""
    given = {d: index for d, index in enumerate(indices) if index is not None}
    joint = apply("", torch.int64, *given.values()).shape
    rest = [d for d in range(len(x.shape)) if d not in given]
    # As in NumPy, indices that are not adjacent put their dimensions first.
    first = min(given) if max(given) - min(given) < len(given) else 0
    shape = [x.shape[d] for d in rest]
    shape[first:first] = joint

    def target(index: Sequence[Index]) -> Sequence[Index]:
        inner = index[first : first + len(joint)]
        found = dict(zip(rest, [*index[:first], *index[first + len(joint) :]], strict=True))
        for d, places in given.items():
            found[d] = checked(places.expand(joint).at(inner), x.shape[d], wrap=True)
        return [found[d] for d in range(len(x.shape))]

    return shape, target, list(given.values())


def _read(shape: Sequence[int], x: View, target: Target, indices: Sequence[View]) -> View:
    return formula(shape, x.dtype, lambda index: x.at(target(index)), [x, *indices], "serial")


def is_mask(index: Any) -> bool:
    return index is not None and index.dtype in (torch.bool, torch.uint8)


@rule("gather")
def _gather(out: Layout, x: View, dim: int, places: View, sparse_grad: bool = False) -> View | None:
    if not x.shape or not places.shape:
        return None
    return _read(out.shape, x, _along(x, dim, places), [places])


@rule("index_select")
def _index_select(out: Layout, x: View, dim: int, places: View) -> View | None:
    return _gather(out, x, dim, _spread(x, dim, places)) if x.shape else None


@rule("index.Tensor")
def _index(out: Layout, x: View, indices: Sequence[View | None]) -> View | None:
    if any(map(is_mask, indices)):
        return None
    shape, target, tensors = _advanced(x, indices)
    return _read(shape, x, target, tensors)


@rule("index_put _index_put_impl")
def _index_put(
    out: Layout, x: View, indices: Any, values: View, accumulate: bool = False, unsafe: bool = False
) -> View | None:
    if any(map(is_mask, indices)):
        *skipped, mask = indices
        if values.size != 1 or accumulate or any(index is not None for index in skipped):
            return None
        trailing = (1,) * (len(x.shape) - len(skipped) - len(mask.shape))
        return where(out, mask.reshape(mask.shape + trailing), values.reshape(()), x)
    shape, target, tensors = _advanced(x, indices)
    values = values.reshape(values.shape[max(len(values.shape) - len(shape), 0) :])
    return Scatter(x, values.to(x.dtype).expand(shape), target, tensors, accumulate).view()


def _write(x: View, dim: int, places: View, values: Any, accumulate: bool) -> View | None:
    if not isinstance(values, View):
        values = full(places.shape, x.dtype, values)
    if not x.shape or not len(x.shape) == len(places.shape) == len(values.shape):
        return None
    values = values._replace(shape=places.shape)
    return Scatter(x, values, _along(x, dim, places), [places], accumulate).view()


@rule("scatter.src scatter.value")
def _scatter(out: Layout, x: View, dim: int, places: View, values: Any) -> View | None:
    return _write(x, dim, places, values, False)


@rule("scatter_add")
def _scatter_add(out: Layout, x: View, dim: int, places: View, values: View) -> View | None:
    return _write(x, dim, places, values, True)


@rule("index_add")
def _index_add(
    out: Layout, x: View, dim: int, places: View, values: View, alpha: Any = 1
) -> View | None:
    if alpha != 1:
        values = apply("{0} * {1}", x.dtype, values, alpha)
    return _write(x, dim, _spread(x, dim, places), values, True) if x.shape else None


@rule("index_copy")
def _index_copy(out: Layout, x: View, dim: int, places: View, values: View) -> View | None:
    return _write(x, dim, _spread(x, dim, places), values, False) if x.shape else None


@rule("searchsorted.Tensor")
def _searchsorted(
    out: Layout,
    edges: View,
    points: View,
    out_int32: bool = False,
    right: bool = False,
    side: str | None = None,
) -> View | None:
    if edges.dtype != points.dtype:
        return None
    size = edges.shape[-1]
    batch = edges.size // size
    sizes = f"{int(right or side == 'right')}, {batch}, {size}, {points.size // batch}"
    operands = [edges.contiguous(), points.contiguous()]
    statement = f"search_sorted<{sizes}>({{0}}, {{1}}, {{2}})"
    return Call(statement, operands, [dense(out.shape, torch.int64)]).results[0]
