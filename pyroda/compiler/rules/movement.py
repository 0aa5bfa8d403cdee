"""Operations that create, copy or rearrange elements."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch

from pyroda.compiler.expressions import Constant, Expr, Index, cast
from pyroda.compiler.graph import Layout, Patchwork, View, formula, full
from pyroda.compiler.rules.registry import rule


@rule("clone _to_copy lift_fresh_copy")
def _copy(out: Layout, x: View) -> View:
    return x


@rule("copy fill.Tensor")
def _assign(out: Layout, _: View, source: Any, non_blocking: bool = False) -> View:
    return source.expand(out.shape) if isinstance(source, View) else _full(out, None, source)


@rule("empty empty_like empty_strided new_empty new_empty_strided")
@rule("zero zeros zeros_like new_zeros")
def _zeros(out: Layout, *_: Any) -> View:
    return full(out.shape, out.dtype, 0)


@rule("ones ones_like new_ones")
def _ones(out: Layout, *_: Any) -> View:
    return full(out.shape, out.dtype, 1)


@rule("fill.Scalar full full_like new_full scalar_tensor")
def _full(out: Layout, *args: Any) -> View:
    return full(out.shape, out.dtype, args[-1])


@rule("arange")
def _arange(out: Layout, first: Any, end: Any = None, step: Any = 1) -> View:
    wide = torch.float64 if out.dtype.is_floating_point else torch.int64
    start, step = Constant(0 if end is None else first, wide), Constant(step, wide)

    def body(index: Sequence[Index]) -> Expr:
        return cast(Expr("{0} + {1} * ({2})", wide, start, step, index[0]), out.dtype)

    return formula(out.shape, out.dtype, body, [], "free")


@rule("eye")
def _eye(out: Layout, *_: int) -> View:
    return _embed(out, full((), out.dtype, 1), lambda whole: whole.diagonal(0, 0, 1))


def _triangle(x: View, comparison: str, diagonal: int) -> View:
    def body(index: Sequence[Index]) -> Expr:
        template = f"({{1}}) - ({{0}}) {comparison} {diagonal} ? {{2}} : {{3}}"
        return Expr(template, x.dtype, *index[-2:], x.at(index), Constant(0, x.dtype))

    return formula(x.shape, x.dtype, body, [x])


@rule("tril")
def _lower_triangle(out: Layout, x: View, diagonal: int = 0) -> View:
    return _triangle(x, "<=", diagonal)


@rule("triu")
def upper_triangle(out: Layout, x: View, diagonal: int = 0) -> View:
    return _triangle(x, ">=", diagonal)


@rule("cat")
def _concatenate(out: Layout, parts: Sequence[View], dim: int = 0) -> View:
    whole, start, pieces = _zeros(out), 0, []
    for part in parts:
        pieces.append((whole.narrow(dim, start, part.shape[dim]), part.to(out.dtype)))
        start += part.shape[dim]
    return pieces[0][1] if len(pieces) == 1 else Patchwork(out.shape, out.dtype, pieces).view()


@rule("stack")
def _stack(out: Layout, parts: Sequence[View], dim: int = 0) -> View:
    return _concatenate(out, [part.unsqueeze(dim) for part in parts], dim)


@rule("roll")
def _roll(out: Layout, x: View, shifts: Sequence[int], dims: Sequence[int] = ()) -> View:
    if not dims:
        x, dims = x.reshape([x.size]), [0]
    for shift, dim in zip(shifts, dims, strict=True):
        size = x.shape[dim]
        if cut := -shift % size:
            parts = [x.narrow(dim, cut, size - cut), x.narrow(dim, 0, cut)]
            x = _concatenate(out._replace(shape=x.shape), parts, dim)
    return x


@rule("flip")
def _flip(out: Layout, x: View, dims: Sequence[int]) -> View:
    for dim in dims if x.shape else ():
        x = x.narrow(dim, x.shape[dim] - 1, x.shape[dim], -1)
    return x.copy()


@rule("repeat")
def _repeat(out: Layout, x: View, repeats: Sequence[int]) -> View:
    sizes = (1,) * (len(repeats) - len(x.shape)) + x.shape
    spaced = x.reshape([n for size in sizes for n in (1, size)])
    return spaced.expand([n for pair in zip(repeats, sizes, strict=True) for n in pair])


def _embed(out: Layout, x: View, place: Callable[[View], View], base: View | None = None) -> View:
    whole = _zeros(out)
    pieces = [(whole, whole if base is None else base), (place(whole), x.to(out.dtype))]
    return Patchwork(out.shape, out.dtype, pieces).view()


@rule("constant_pad_nd")
def _pad(out: Layout, x: View, margins: Sequence[int], value: Any = 0) -> View:
    sides = list(enumerate(zip(margins[::2], margins[1::2], strict=True), 1))
    for back, (before, after) in sides:
        x = x.narrow(
            -back, -min(before, 0), max(x.shape[-back] + min(before, 0) + min(after, 0), 0)
        )

    def place(whole: View) -> View:
        for back, (before, _) in sides:
            whole = whole.narrow(-back, max(before, 0), x.shape[-back])
        return whole

    return x if x.shape == out.shape else _embed(out, x, place, _full(out, value))


@rule("diag_embed")
def _diag_embed(out: Layout, x: View, offset: int = 0, first: int = -2, second: int = -1) -> View:
    return _embed(out, x, lambda whole: whole.diagonal(offset, first, second))


@rule("diagonal_backward diagonal_scatter")
def _set_diagonal(
    out: Layout, a: View, b: Any, offset: int = 0, first: int = 0, second: int = 1
) -> View:
    x, base = _part_and_base(a, b)
    return _embed(out, x, lambda whole: whole.diagonal(offset, first, second), base)


@rule("slice_backward slice_scatter")
def _set_slice(
    out: Layout, a: View, b: Any, dim: int = 0, start: Any = None, end: Any = None, step: int = 1
) -> View:
    x, base = _part_and_base(a, b)
    size = out.shape[dim]
    first = range(size)[start:end].start
    return _embed(out, x, lambda whole: whole.narrow(dim, first, x.shape[dim], step), base)


@rule("select_backward select_scatter")
def _set_element(out: Layout, a: View, b: Any, dim: int, index: int) -> View:
    x, base = _part_and_base(a, b)
    index %= out.shape[dim]
    return _embed(out, x.unsqueeze(dim), lambda whole: whole.narrow(dim, index, 1), base)


def _part_and_base(a: View, b: Any) -> tuple[View, View | None]:
    """A scatter takes the base and the part; a backward takes the part and a shape."""
    return (b, a) if isinstance(b, View) else (a, None)
