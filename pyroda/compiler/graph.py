"""A traced step: arrays that never change (nodes), and strided views of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from pyroda.compiler.expressions import C_TYPES, Constant, Expr, Index, Load, cast, combine

Shape = tuple[int, ...]
Body = Callable[[Sequence[Index]], Expr]
#: "free" is as cheap to repeat as to read; "serial" keeps a loop from being vectorised.
Cost = Literal["free", "plain", "serial"]

_numbers = itertools.count()


class Layout(NamedTuple):
    """What is known of a tensor without its values."""

    shape: Shape
    dtype: torch.dtype
    strides: Shape

    @classmethod
    def of(cls, tensor: Tensor) -> Layout:
        return cls(tuple(tensor.shape), tensor.dtype, tensor.stride())


def dense_strides(shape: Sequence[int], order: Sequence[int] | None = None) -> Shape:
    """The strides of an array whose dimensions lie in ``order``, outermost first."""
    strides, stride = [0] * len(shape), 1
    for d in reversed(range(len(shape)) if order is None else order):
        strides[d], stride = stride, stride * max(shape[d], 1)
    return tuple(strides)


def memory_order(strides: Sequence[int]) -> list[int]:
    return sorted(range(len(strides)), key=lambda d: -strides[d])


class Node:
    """A row-major array. Its sources have lower numbers.

    Attributes:
        invariant: It is the same at every step of a block.
        known: It depends on no input at all.
    """

    def __init__(self, shape: Sequence[int], dtype: torch.dtype, sources: Iterable[View]) -> None:
        self.shape, self.dtype, self.number = tuple(shape), dtype, next(_numbers)
        self.size, self.strides = math.prod(shape), dense_strides(shape)
        nodes = [source.node for source in sources]
        self.invariant: bool = all(node.invariant for node in nodes)
        self.known: bool = all(node.known for node in nodes)

    def load(self, index: Index) -> Expr:
        return Load(self, index)

    def view(self) -> View:
        return View(self, self.shape, self.strides)


class View(NamedTuple):
    node: Node
    shape: Shape
    strides: Shape
    offset: int = 0

    @property
    def dtype(self) -> torch.dtype:
        return self.node.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def flat(self, index: Sequence[Index]) -> Index:
        return combine(index, self.strides, self.offset)

    def at(self, index: Sequence[Index]) -> Expr:
        return self.node.load(self.flat(index))

    def has_strides(self, strides: Sequence[int]) -> bool:
        return all(
            n == 1 or a == b for n, a, b in zip(self.shape, self.strides, strides, strict=True)
        )

    def fills(self, strides: Sequence[int]) -> bool:
        """Whether this is all of its node, with the given dense strides."""
        return self.size == self.node.size and not self.offset and self.has_strides(strides)

    def expand(self, shape: Sequence[int]) -> View:
        kept = [0 if n == 1 else s for n, s in zip(self.shape, self.strides, strict=True)]
        return View(self.node, tuple(shape), (*[0] * (len(shape) - len(kept)), *kept), self.offset)

    def permute(self, dims: Sequence[int]) -> View:
        """Reorder the dimensions. Those left out are read at zero."""
        shape, strides = [self.shape[d] for d in dims], [self.strides[d] for d in dims]
        return View(self.node, tuple(shape), tuple(strides), self.offset)

    def transpose(self) -> View:
        return self.permute([*range(len(self.shape) - 2), -1, -2])

    def unsqueeze(self, dim: int) -> View:
        dim %= len(self.shape) + 1
        shape, strides = list(self.shape), list(self.strides)
        shape.insert(dim, 1)
        strides.insert(dim, 0)
        return View(self.node, tuple(shape), tuple(strides), self.offset)

    def narrow(self, dim: int, start: int, length: int, step: int = 1) -> View:
        shape, strides = list(self.shape), list(self.strides)
        shape[dim], strides[dim] = length, step * strides[dim]
        return View(
            self.node, tuple(shape), tuple(strides), self.offset + start * self.strides[dim]
        )

    def diagonal(self, offset: int, first: int, second: int) -> View:
        first, second = first % len(self.shape), second % len(self.shape)
        row, column = max(-offset, 0), max(offset, 0)
        length = max(min(self.shape[first] - row, self.shape[second] - column), 0)
        rest = self.permute([d for d in range(len(self.shape)) if d not in (first, second)])
        down, across = self.strides[first], self.strides[second]
        start = self.offset + row * down + column * across
        return View(self.node, (*rest.shape, length), (*rest.strides, down + across), start)

    def reshape(self, shape: Sequence[int]) -> View:
        if [n for n in shape if n != 1] == [n for n in self.shape if n != 1]:
            kept = iter([s for n, s in zip(self.shape, self.strides, strict=True) if n != 1])
            strides = tuple([0 if n == 1 else next(kept) for n in shape])
            return View(self.node, tuple(shape), strides, self.offset)
        dense = self.contiguous()
        return View(dense.node, tuple(shape), dense_strides(shape), dense.offset)

    def contiguous(self) -> View:
        return self if self.has_strides(dense_strides(self.shape)) else self.copy()

    def copy(self, order: Sequence[int] | None = None) -> View:
        return formula(self.shape, self.dtype, self.at, [self], "free", order)

    def to(self, dtype: torch.dtype) -> View:
        if dtype == self.dtype:
            return self
        # Vector units before AVX-512 cannot convert between floats and 64-bit integers.
        pair = (dtype, self.dtype)
        slow = torch.int64 in pair and any(kind.is_floating_point for kind in pair)
        cost: Cost = "serial" if slow else "free"
        order = memory_order(self.strides)
        return formula(self.shape, dtype, lambda i: cast(self.at(i), dtype), [self], cost, order)


class Input(Node):
    def __init__(self, tensor: Tensor, invariant: bool) -> None:
        super().__init__(tensor.shape, tensor.dtype, ())
        self.invariant, self.known = invariant, False


class Table(Node):
    """Values that were made inside the step from no input."""

    def __init__(self, tensor: Tensor) -> None:
        super().__init__(tensor.shape, tensor.dtype, ())
        plain = tensor.detach().resolve_conj().resolve_neg()
        self.values = plain.clone(memory_format=torch.contiguous_format).view(-1)

    def load(self, index: Index) -> Expr:
        if index.terms or self.dtype not in C_TYPES:
            return Load(self, index)
        return Constant(self.values[index.offset].item(), self.dtype)


class Formula(Node):
    """Each element is an expression of its coordinates."""

    def __init__(
        self, shape: Shape, dtype: torch.dtype, body: Body, sources: Iterable[View], cost: Cost
    ) -> None:
        super().__init__(shape, dtype, sources)
        self.body, self.cost = body, cost


class Fill(Formula):
    def __init__(self, shape: Shape, dtype: torch.dtype, value: Any) -> None:
        self.value = Constant(value, dtype) if dtype in C_TYPES else Expr("{{}}", dtype)
        super().__init__(shape, dtype, lambda _: self.value, (), "free")

    def load(self, index: Index) -> Expr:
        return self.value


class Patchwork(Node):
    """Pieces ``(place, source)`` written in turn. Only the geometry of a place matters."""

    def __init__(self, shape: Shape, dtype: torch.dtype, pieces: list[tuple[View, View]]) -> None:
        self.pieces = [
            (place, source.expand(place.shape)) for place, source in pieces if place.size
        ]
        super().__init__(shape, dtype, [source for _, source in self.pieces])


class Scatter(Node):
    """``base``, with each element of ``values`` set or added at ``target(its coordinates)``."""

    def __init__(
        self,
        base: View,
        values: View,
        target: Callable[[Sequence[Index]], Sequence[Index]],
        indices: Sequence[View],
        accumulate: bool,
    ) -> None:
        super().__init__(base.shape, base.dtype, [base, values, *indices])
        self.base, self.values, self.target, self.accumulate = base, values, target, accumulate


class Fold(Node):
    """A reduction of the last ``rank`` dimensions, or with rank 0 a scan of the last one."""

    def __init__(self, source: View, rank: int, operation: str, dtype: torch.dtype) -> None:
        super().__init__(source.shape[: len(source.shape) - rank], dtype, [source])
        self.source, self.rank, self.operation = source, rank, operation


class Call(Node):
    """Work on whole arrays in memory: a C++ statement, or a Python function of tensors.

    A statement is a template over pointers to the operands and then to the results.
    """

    def __init__(
        self,
        target: str | Callable[..., Any],
        operands: Sequence[View],
        results: Sequence[Layout],
        every_step: bool = False,
    ) -> None:
        super().__init__((), torch.uint8, operands)
        if every_step:
            self.invariant = self.known = False
        self.target, self.operands = target, operands
        self.results = []
        for shape, dtype, strides in results:
            order = memory_order(strides)
            node = Result([shape[d] for d in order], dtype, self)
            self.results.append(View(node, shape, dense_strides(shape, order)))


class Result(Node):
    def __init__(self, shape: Sequence[int], dtype: torch.dtype, call: Call) -> None:
        super().__init__(shape, dtype, [call.view()])
        self.call = call


@dataclass
class Graph:
    """One step.

    Attributes:
        inputs: The carry, the row and the constants, in that order.
        results: The new carry, then the outputs.
        effects: Calls to make even if nothing reads their results.
    """

    inputs: list[Input]
    results: list[View]
    effects: list[Call]
    num_carried: int
    num_rows: int


def formula(
    shape: Sequence[int],
    dtype: torch.dtype,
    body: Body,
    sources: Iterable[View],
    cost: Cost = "plain",
    order: Sequence[int] | None = None,
) -> View:
    """An array of ``body(coordinates)`` whose dimensions lie in memory in ``order``."""
    if order is None:
        return Formula(tuple(shape), dtype, body, sources, cost).view()
    back = [order.index(d) for d in range(len(shape))]
    stored = tuple([shape[d] for d in order])
    node = Formula(stored, dtype, lambda index: body([index[d] for d in back]), sources, cost)
    return node.view().permute(back)


def full(shape: Sequence[int], dtype: torch.dtype, value: Any) -> View:
    return Fill(tuple(shape), dtype, value).view()


def dense(shape: Sequence[int], dtype: torch.dtype) -> Layout:
    return Layout(tuple(shape), dtype, dense_strides(shape))
