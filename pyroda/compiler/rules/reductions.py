"""Reductions and scans. Sums of floats are taken in float64."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch

from pyroda.compiler.expressions import Expr, Index
from pyroda.compiler.graph import Fold, Layout, View, formula
from pyroda.compiler.rules.pointwise import apply
from pyroda.compiler.rules.registry import rule

#: How each fold combines two values.
OPERATIONS = {
    "+": "{0} + {1}",
    "*": "{0} * {1}",
    "largest": "largest({0}, {1})",
    "smallest": "smallest({0}, {1})",
}


def _dims(x: View, dim: Any) -> list[int]:
    """The reduced dimensions, outermost in memory first."""
    dims = [dim] if isinstance(dim, int) else dim or range(len(x.shape))
    return sorted({d % len(x.shape) for d in dims if x.shape}, key=lambda d: -x.strides[d])


def _count(x: View, dim: Any) -> int:
    return math.prod(x.shape[d] for d in _dims(x, dim))


def _is_short(x: View, dim: Any) -> bool:
    """Whether to write a reduction out term by term."""
    return _count(x, dim) <= (8 if x.size <= 64 else 4)


def _accumulator(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype.is_floating_point else torch.int64


def reduce(x: View, dim: Any, operation: str = "+") -> View:
    """Reduce, keeping the dimensions. The result may have a wider dtype."""
    dims = _dims(x, dim)
    kept = [d for d in range(len(x.shape)) if d not in dims]
    shape = [1 if d in dims else n for d, n in enumerate(x.shape)]
    source = x.permute(kept + dims)
    if not _is_short(x, dim):
        return Fold(source, len(dims), operation, _accumulator(x.dtype)).view().reshape(shape)

    def body(index: Sequence[Index]) -> Expr:
        places = itertools.product(*[map(Index, range(x.shape[d])) for d in dims])
        total, *terms = [source.at([*index, *place]) for place in places]
        for term in terms:
            total = Expr(OPERATIONS[operation], x.dtype, total, term)
        return total

    cost: Any = "free" if _count(x, dim) == 1 else "plain"
    return formula(source.shape[: len(kept)], x.dtype, body, [x], cost).reshape(shape)


@rule("sum")
def _sum(out: Layout, x: View, dim: Any = None, keepdim: bool = False) -> View:
    return reduce(x.to(out.dtype), dim)


@rule("prod")
def _product(out: Layout, x: View, dim: Any = None, keepdim: bool = False) -> View:
    return reduce(x.to(out.dtype), dim, "*")


@rule("mean")
def _mean(out: Layout, x: View, dim: Any = None, keepdim: bool = False) -> View:
    return apply("{0} / {1}", out.dtype, _sum(out, x, dim), _count(x, dim))


@rule("amax max.default")
def _largest(out: Layout, x: View, dim: Any = None, keepdim: bool = False) -> View:
    return reduce(x, dim, "largest")


@rule("amin min.default")
def _smallest(out: Layout, x: View, dim: Any = None, keepdim: bool = False) -> View:
    return reduce(x, dim, "smallest")


def _find(x: View, dim: int | None, operation: str) -> list[View]:
    """The extreme value, and the first place where it occurs."""
    if dim is None or not x.shape:
        x, dim = x.reshape([x.size]), 0
    best = reduce(x, dim, operation).to(x.dtype)
    template = f"({{0}} == {{1}}) | ({{0}} != {{0}}) ? i64({{2}}) : i64({x.shape[dim]})"

    def body(index: Sequence[Index]) -> Expr:
        return Expr(template, torch.int64, x.at(index), best.expand(x.shape).at(index), index[dim])

    return [best, reduce(formula(x.shape, torch.int64, body, [x]), dim, "smallest")]


def _register_extreme(name: str, operation: str) -> None:
    @rule(f"{name}.dim")
    def both(out: Any, x: View, dim: int, keepdim: bool = False) -> list[View]:
        return _find(x, dim, operation)

    @rule(f"arg{name}")
    def place(out: Layout, x: View, dim: int | None = None, keepdim: bool = False) -> View:
        return _find(x, dim, operation)[1]


_register_extreme("max", "largest")
_register_extreme("min", "smallest")


@rule("any")
def _any(out: Layout, x: View, dim: Any = None, keepdim: bool = False) -> View:
    x = x.to(torch.bool)
    if dim is not None and not isinstance(dim, int) and not dim:
        return x
    return reduce(x if _is_short(x, dim) else x.to(torch.float64), dim).to(torch.bool)


@rule("all")
def _all(out: Layout, x: View, dim: Any = None, keepdim: bool = False) -> View:
    return apply("!{0}", torch.bool, _any(out, apply("!{0}", torch.bool, x), dim))


@rule("logsumexp")
def _logsumexp(out: Layout, x: View, dim: Any, keepdim: bool = False) -> View:
    x = x.to(out.dtype)
    shift = apply("magnitude({0}) == INFINITE ? T(0) : {0}", x.dtype, reduce(x, dim, "largest"))
    total = reduce(apply("m_exp({0} - {1})", x.dtype, x, shift), dim)
    return apply("m_log({0}) + {1}", x.dtype, total, shift)


@rule("_softmax")
def _softmax(out: Layout, x: View, dim: int, half_to_float: bool) -> View:
    scaled = apply("m_exp({0} - {1})", x.dtype, x, reduce(x, dim, "largest"))
    return apply("{0} / {1}", x.dtype, scaled, reduce(scaled, dim))


@rule("_log_softmax")
def _log_softmax(out: Layout, x: View, dim: int, half_to_float: bool) -> View:
    shifted = apply("{0} - {1}", x.dtype, x, reduce(x, dim, "largest"))
    total = reduce(apply("m_exp({0})", x.dtype, shifted), dim)
    return apply("{0} - {1}", x.dtype, shifted, apply("m_log({0})", x.dtype, total))


@rule("_softmax_backward_data")
def _softmax_backward(out: Layout, gradient: View, y: View, dim: int, _: Any) -> View:
    total = reduce(apply("{0} * {1}", y.dtype, gradient, y), dim)
    return apply("{0} * ({1} - {2})", y.dtype, y, gradient, total)


@rule("_log_softmax_backward_data")
def _log_softmax_backward(out: Layout, gradient: View, y: View, dim: int, _: Any) -> View:
    return apply("{0} - m_exp({1}) * {2}", y.dtype, gradient, y, reduce(gradient, dim))


@rule("var.correction")
def _variance(
    out: Layout, x: View, dim: Any = None, correction: Any = None, keepdim: bool = False
) -> View:
    wide, count = torch.float64, _count(x, dim)
    mean = _mean(out._replace(dtype=wide), x, dim)
    total = reduce(apply("({0} - {1}) * ({0} - {1})", wide, x, mean), dim)
    return apply(
        "{0} / {1}", wide, total, max(count - (1 if correction is None else correction), 0)
    )


@rule("std.correction")
def _deviation(
    out: Layout, x: View, dim: Any = None, correction: Any = None, keepdim: bool = False
) -> View:
    return apply("m_sqrt({0})", torch.float64, _variance(out, x, dim, correction))


@rule("linalg_vector_norm")
def _norm(out: Layout, x: View, order: Any = 2, dim: Any = None, keep: bool = False) -> View | None:
    if order == 2 and _count(x, dim) > 1:
        return apply("m_sqrt({0})", out.dtype, reduce(apply("{0} * {0}", out.dtype, x), dim))
    operation = {1: "+", 2: "+", math.inf: "largest", -math.inf: "smallest"}.get(order)
    if operation is None:
        return None
    return reduce(apply("magnitude({0})", out.dtype, x), dim, operation)


@rule("trace")
def _trace(out: Layout, x: View) -> View:
    return _sum(out, x.diagonal(0, 0, 1))


def _scan(x: View, dim: int, operation: str) -> View:
    if _count(x, dim) == 1:
        return x
    order = [d for d in range(len(x.shape)) if d != dim % len(x.shape)] + [dim % len(x.shape)]
    scanned = Fold(x.permute(order), 0, operation, _accumulator(x.dtype)).view()
    return scanned.permute([order.index(d) for d in range(len(order))])


@rule("cumsum")
def _cumsum(out: Layout, x: View, dim: int) -> View:
    return _scan(x.to(out.dtype), dim, "+")


@rule("cumprod")
def _cumprod(out: Layout, x: View, dim: int) -> View:
    return _scan(x.to(out.dtype), dim, "*")
