"""Scalar C++ expressions, and the affine indices through which they read arrays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch

#: The dtypes that compiled code calculates with. It only copies the others.
C_TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "i64",
    torch.int32: "int",
    torch.int16: "short",
    torch.int8: "i8",
    torch.uint8: "u8",
    torch.bool: "bool",
}

_numbers = itertools.count()


def c_type(dtype: torch.dtype) -> str:
    return C_TYPES.get(dtype) or f"Bytes<{dtype.itemsize}>"


def stored_type(dtype: torch.dtype) -> str:
    """The type of an array's elements. GCC does not vectorise loads of ``bool``."""
    return "u8" if dtype == torch.bool else c_type(dtype)


class Atom:
    """An integer in ``range(size)`` that is not known until the code runs."""

    def __init__(self, size: int) -> None:
        self.size, self.number = size, next(_numbers)


class Counter(Atom):
    """The variable of a loop, whose body runs ``trips`` times in all."""

    def __init__(self, size: int, trips: int, kernel: Any) -> None:
        super().__init__(size)
        self.trips, self.kernel = trips, kernel


class Lookup(Atom):
    """An index that comes from data. ``value`` has been checked against ``size``."""

    def __init__(self, size: int, value: Expr) -> None:
        super().__init__(size)
        self.value = value


class Index(NamedTuple):
    """``offset + sum(factor * atom)``."""

    offset: int = 0
    terms: tuple[tuple[Atom, int], ...] = ()

    @property
    def low(self) -> int:
        return self.offset + sum(k * (atom.size - 1) for atom, k in self.terms if k < 0)

    @property
    def high(self) -> int:
        return self.offset + sum(k * (atom.size - 1) for atom, k in self.terms if k > 0)


def index_of(atom: Atom) -> Index:
    return Index(0, ((atom, 1),))


def combine(indices: Sequence[Index], factors: Sequence[int], offset: int = 0) -> Index:
    """``offset + sum(factor * index)``."""
    terms: dict[Atom, int] = {}
    for index, factor in zip(indices, factors, strict=True):
        offset += factor * index.offset
        for atom, k in index.terms:
            terms[atom] = terms.get(atom, 0) + factor * k
    if not terms:
        return Index(offset)
    ordered = sorted(terms.items(), key=lambda term: term[0].number)
    return Index(offset, tuple([term for term in ordered if term[1]]))


def locate(
    flat: Index, shape: Sequence[int], strides: Sequence[int], offset: int = 0
) -> list[Index] | None:
    """The coordinates of ``flat`` in a strided array; None unless they are affine and inside."""
    rest = flat.low - offset
    dims = sorted([d for d, size in enumerate(shape) if size > 1], key=lambda d: -strides[d])
    found = [Index()] * len(shape)
    if rest < 0:
        return None
    for d in dims:
        start, rest = divmod(rest, strides[d])
        found[d] = Index(start)
    for atom, factor in flat.terms:
        d = next((d for d in dims if strides[d] <= abs(factor)), -1)
        if d < 0 or factor % strides[d]:
            return None
        k = factor // strides[d]
        found[d] = combine([found[d], index_of(atom)], [1, k], max(-k, 0) * (atom.size - 1))
    return None if rest or any(found[d].high >= shape[d] for d in dims) else found


class Expr:
    """``template.format(*args)``, where the arguments are expressions or indices."""

    __slots__ = ("args", "dtype", "template")

    def __init__(self, template: str, dtype: torch.dtype, *args: Expr | Index) -> None:
        self.template, self.dtype, self.args = template, dtype, args


class Constant(Expr):
    __slots__ = ("value",)

    def __init__(self, value: Any, dtype: torch.dtype) -> None:
        super().__init__(f"{c_type(dtype)}({_literal(value)})", dtype)
        self.value = value


class Load(Expr):
    """An element of a node. The scheduler sets ``inlined`` if it is computed, not read."""

    __slots__ = ("index", "inlined", "node")

    def __init__(self, node: Any, index: Index) -> None:
        super().__init__("", node.dtype, index)
        self.node, self.index = node, index
        self.inlined: Expr | None = None


def lookups(index: Index) -> list[Expr]:
    return [atom.value for atom, _ in index.terms if isinstance(atom, Lookup)]


def walk(roots: Iterable[Expr | Index], only_in_loops: bool = False) -> Iterator[Expr | Index]:
    """All that ``roots`` are made of; or all but what lies behind reads at fixed places."""
    pending, seen = list(roots), set()
    while pending:
        item = pending.pop()
        if item in seen or (only_in_loops and isinstance(item, Load) and not item.index.terms):
            continue
        seen.add(item)
        yield item
        if isinstance(item, Index):
            pending += lookups(item)
        elif isinstance(item, Load) and item.inlined is not None:
            pending.append(item.inlined)
        else:
            pending += item.args


def cast(value: Expr, dtype: torch.dtype) -> Expr:
    if value.dtype == dtype:
        return value
    if value.dtype == torch.bool:
        return Expr("{0} ? {1} : {2}", dtype, value, Constant(1, dtype), Constant(0, dtype))
    return Expr("{0} != 0" if dtype == torch.bool else c_type(dtype) + "({0})", dtype, value)


def checked(value: Expr, size: int, wrap: bool = False) -> Index:
    """An index from data. If it is out of range, the step reads element 0 and then fails."""
    if isinstance(value, Constant) and -size * wrap <= value.value < size:
        return Index(value.value % size)
    position = f"{{0}} < 0 ? i64({{0}}) + {size} : {{0}}" if wrap else "{0}"
    return index_of(Lookup(size, Expr(f"checked({position}, {size}, bad)", torch.int64, value)))


def _literal(value: bool | int | float) -> str:
    if not isinstance(value, float):
        return f"{int(value)}LL" if value > -(2**63) else "-9223372036854775807LL - 1"
    if math.isfinite(value):
        return repr(value)
    return "NOT_A_NUMBER" if math.isnan(value) else "INFINITE" if value > 0 else "-INFINITE"
