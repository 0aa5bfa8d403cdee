"""Elementwise operations. In a template, ``T`` is the type that the operands are cast to."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import torch

from pyroda.compiler.expressions import Constant, Expr, Index, c_type, cast
from pyroda.compiler.graph import Cost, Layout, View, formula, memory_order
from pyroda.compiler.rules.registry import rule

#: Functions of the C library that have the same name and meaning in torch.
UNARY_FUNCTIONS = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh"),
    *("atanh", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "erf", "erfc"),
)
BINARY_FUNCTIONS = ("atan2", "hypot", "pow")

_ANY_TYPE = {
    "mul": "{0} * {1}",
    "neg": "-{0}",
    "abs": "magnitude({0})",
    "sign sgn": "T({0} > 0 ? 1 : 0) - T({0} < 0 ? 1 : 0)",
    "maximum clamp_min": "largest({0}, {1})",
    "minimum clamp_max": "smallest({0}, {1})",
    "fmax": "({0} > {1}) | ({1} != {1}) ? {0} : {1}",
    "fmin": "({0} < {1}) | ({1} != {1}) ? {0} : {1}",
    "relu": "{0} < 0 ? T(0) : {0}",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    "bitwise_xor": "{0} ^ {1}",
    "threshold_backward": "{1} <= {2} ? T(0) : {0}",
}
_FLOATING = {
    **{name: f"m_{name}({{0}})" for name in (*UNARY_FUNCTIONS, "sqrt", "floor", "ceil", "trunc")},
    "atan2": "m_atan2({0}, {1})",
    "hypot": "m_hypot({0}, {1})",
    "lgamma": "m_lgamma({0})",
    "digamma": "T(digamma({0}))",
    "round.default": "m_nearbyint({0})",
    "frac": "{0} - m_trunc({0})",
    "copysign": "m_copysign({0}, {1})",
    "fmod": "m_fmod({0}, {1})",
    "reciprocal": "1 / {0}",
    "rsqrt": "1 / m_sqrt({0})",
    "sigmoid": "1 / (1 + m_exp(-{0}))",
    "silu": "{0} / (1 + m_exp(-{0}))",
    "logaddexp": "log_add_exp({0}, {1})",
    "xlogy": "times_log({0}, {1}, m_log({1}))",
    "special_xlog1py": "times_log({0}, {1}, m_log1p({1}))",
    "lerp": "interpolate({0}, {1}, {2})",
    "tanh_backward": "{0} * (1 - {1} * {1})",
    "sigmoid_backward": "{0} * (1 - {1}) * {1}",
    "softplus_backward": "softplus_slope({0}, {1} * {2}, {3})",
}
_PREDICATES = {
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "gt": "{0} > {1}",
    "ge": "{0} >= {1}",
    "isnan": "{0} != {0}",
    "isinf": "magnitude({0}) == INFINITE",
    "isposinf": "{0} == INFINITE",
    "isneginf": "{0} == -INFINITE",
    "logical_not": "{0} == 0",
    "logical_and": "({0} != 0) & ({1} != 0)",
    "logical_or": "({0} != 0) | ({1} != 0)",
    "logical_xor": "({0} != 0) ^ ({1} != 0)",
}
_POWERS = {
    0: "T(1)",
    1: "{0}",
    2: "{0} * {0}",
    3: "{0} * {0} * {0}",
    0.5: "m_sqrt({0})",
    -0.5: "1 / m_sqrt({0})",
    -1: "1 / {0}",
    -2: "1 / ({0} * {0})",
}
_SERIAL = re.compile("gamma|fmod|modulo|floor_divide")


def apply(
    template: str,
    dtype: torch.dtype,
    *operands: Any,
    result: torch.dtype | None = None,
    condition: View | None = None,
) -> View:
    """Broadcast ``template`` over views and numbers cast to ``dtype``, then ``condition``."""
    views = [x for x in (*operands, condition) if isinstance(x, View)]
    rank = max(len(view.shape) for view in views)
    columns = zip(*[(1,) * (rank - len(view.shape)) + view.shape for view in views], strict=True)
    shape = [next((n for n in column if n != 1), 1) for column in columns]
    spread = [x.expand(shape) if isinstance(x, View) else Constant(x, dtype) for x in operands]
    mask = [] if condition is None else [condition.expand(shape)]
    text, kind = re.sub(r"\bT\b", c_type(dtype), template), result or dtype

    def body(index: Sequence[Index]) -> Expr:
        values = [cast(x.at(index), dtype) if isinstance(x, View) else x for x in spread]
        return Expr(text, kind, *values, *[x.at(index) for x in mask])

    widest = max(views, key=lambda view: min(view.size, view.node.size))
    order = memory_order(widest.strides) if list(widest.shape) == shape else None
    # Loops that store bytes beside doubles vectorise badly, so truth values are recomputed.
    cost: Cost = "serial" if _SERIAL.search(text) else "free" if kind == torch.bool else "plain"
    return formula(shape, kind, body, views, cost, order)


def _common_type(operands: Sequence[Any]) -> torch.dtype:
    stand_ins = [
        torch.empty((0,) * bool(x.shape), dtype=x.dtype, device="cpu") if isinstance(x, View) else x
        for x in operands
    ]
    return torch.result_type(stand_ins[0], stand_ins[-1])


def _register(names: str, template: str, group: dict[str, str]) -> None:
    @rule(names)
    def lower(out: Layout, *operands: Any) -> View | None:
        if group is _PREDICATES:
            return apply(template, _common_type(operands), *operands, result=torch.bool)
        if group is _FLOATING and not out.dtype.is_floating_point:
            return None
        return apply(template, out.dtype, *operands)


for _group in (_ANY_TYPE, _FLOATING, _PREDICATES):
    for _names, _template in _group.items():
        _register(_names, _template, _group)


@rule("add")
def _add(out: Layout, a: Any, b: Any, alpha: Any = 1) -> View:
    return apply("{0} + {1}" if alpha == 1 else "{0} + {2} * {1}", out.dtype, a, b, alpha)


@rule("sub")
def _subtract(out: Layout, a: Any, b: Any, alpha: Any = 1) -> View:
    return apply("{0} - {1}" if alpha == 1 else "{0} - {2} * {1}", out.dtype, a, b, alpha)


@rule("rsub")
def _subtract_from(out: Layout, a: Any, b: Any, alpha: Any = 1) -> View:
    return _subtract(out, b, a, alpha)


@rule("div")
def _divide(out: Layout, a: Any, b: Any, rounding_mode: str | None = None) -> View | None:
    if rounding_mode is None:
        return apply("{0} / {1}", out.dtype, a, b)
    return _floor_divide(out, a, b) if rounding_mode == "floor" else None


@rule("floor_divide")
def _floor_divide(out: Layout, a: Any, b: Any) -> View | None:
    if out.dtype.is_floating_point:
        return None
    return apply("floor_divide({0}, {1}, bad)", out.dtype, a, b)


@rule("remainder")
def _remainder(out: Layout, a: Any, b: Any) -> View:
    template = "modulo({0}, {1})" if out.dtype.is_floating_point else "modulo({0}, {1}, bad)"
    return apply(template, out.dtype, a, b)


@rule("addcmul")
def _add_product(out: Layout, a: View, b: View, c: View, value: Any = 1) -> View:
    return apply("{0} + {3} * {1} * {2}", out.dtype, a, b, c, value)


@rule("addcdiv")
def _add_quotient(out: Layout, a: View, b: View, c: View, value: Any = 1) -> View:
    return apply("{0} + {3} * {1} / {2}", out.dtype, a, b, c, value)


@rule("pow")
def _power(out: Layout, base: Any, exponent: Any) -> View | None:
    if not isinstance(exponent, View) and exponent in _POWERS:
        return apply(_POWERS[exponent], out.dtype, base)
    if not out.dtype.is_floating_point:
        return None
    return apply("m_pow({0}, {1})", out.dtype, base, exponent)


@rule("binary_cross_entropy_with_logits")
def _logistic_loss(
    out: Layout, x: View, y: View, weight: Any = None, positive: Any = None, reduction: int = 1
) -> View | None:
    if weight is not None or positive is not None or reduction:
        return None
    log_sigmoid = "smallest({0}, T(0)) - m_log1p(m_exp(-magnitude({0})))"
    return apply(f"(1 - {{1}}) * {{0}} - ({log_sigmoid})", out.dtype, x, y)


@rule("bitwise_not")
def _invert(out: Layout, x: View) -> View:
    return apply("!{0}" if out.dtype == torch.bool else "~{0}", out.dtype, x)


@rule("where.self")
def where(out: Layout, condition: View, a: Any, b: Any) -> View:
    return apply("{2} ? {0} : {1}", out.dtype, a, b, condition=condition)


@rule("masked_fill")
def _masked_fill(out: Layout, x: View, mask: View, value: Any) -> View:
    return where(out, mask, value, x)


@rule("clamp")
def _clamp(out: Layout, x: View, low: Any = None, high: Any = None) -> View:
    if low is not None:
        x = apply("largest({0}, {1})", out.dtype, x, low)
    return x if high is None else apply("smallest({0}, {1})", out.dtype, x, high)


@rule("nan_to_num")
def _nan_to_num(out: Layout, x: View, nan: Any = None, high: Any = None, low: Any = None) -> View:
    if not out.dtype.is_floating_point:
        return x
    limit = torch.finfo(out.dtype).max
    high, low = limit if high is None else high, -limit if low is None else low
    template = "{0} != {0} ? {1} : {0} == INFINITE ? {2} : {0} == -INFINITE ? {3} : {0}"
    return apply(template, out.dtype, x, nan or 0, high, low)


@rule("softplus")
def _softplus(out: Layout, x: View, beta: Any = 1, threshold: Any = 20) -> View:
    soft = apply("m_log1p(m_exp({0} * {1})) / {1}", out.dtype, x, beta)
    return apply("{0} * {1} > {2} ? {0} : {3}", out.dtype, x, beta, threshold, soft)
