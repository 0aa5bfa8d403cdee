"""Decides which nodes get memory and loops of their own, and fuses the rest into their readers.

Nodes are visited from last to first, so all reads of a node are known when its turn comes. A
node that is never read is never visited. Small dimensions are written out instead of looped
over, which turns a step on small tensors into straight scalar code.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import torch

from pyroda.compiler.expressions import (
    Constant,
    Counter,
    Expr,
    Index,
    Load,
    cast,
    index_of,
    locate,
    walk,
)
from pyroda.compiler.graph import (
    Call,
    Fold,
    Formula,
    Node,
    Patchwork,
    Result,
    Scatter,
    View,
    memory_order,
)

_UNROLLED_SIZE = 16  # a whole array
_UNROLLED_DIM, _UNROLLED_TAIL = 4, 9  # one last dimension of a larger array, and all of them
_MOST_COPIES = 16


@dataclass(eq=False)
class Kernel:
    """A nest of loops that stores values in ``node``.

    Attributes:
        mode: "set" stores; "update" combines with what is stored, by ``operation``; "reduce"
            combines over the loops after the first ``outer``; "scan" also stores on the way.
        serial: Whether the innermost loop must run in order.
    """

    node: Node
    mode: Literal["set", "update", "reduce", "scan"] = "set"
    operation: str = ""
    serial: bool = False
    outer: int = 0
    loops: list[Counter] = field(default_factory=list)
    stores: list[tuple[Index, Expr]] = field(default_factory=list)

    def span(
        self, shape: Sequence[int], unrolled: Iterable[int], order: Iterable[int] | None = None
    ) -> list[tuple[Index, ...]]:
        """Add loops over ``shape``, and return the coordinates that one pass covers."""
        choices = [[Index()] for _ in shape]
        unrolled = set(unrolled)
        for d in range(len(shape)) if order is None else order:
            if d in unrolled or shape[d] == 1:
                choices[d] = [Index(i) for i in range(shape[d])]
            else:
                trips = shape[d] * (self.loops[-1].trips if self.loops else 1)
                self.loops.append(Counter(shape[d], trips, self))
                choices[d] = [index_of(self.loops[-1])]
        return list(itertools.product(*choices))


def schedule(roots: Iterable[Node]) -> list[Kernel | Call]:
    """The work that puts ``roots`` in memory, in an order in which it can run."""
    return _Scheduler().run(roots)


class _Scheduler:
    def __init__(self) -> None:
        self.reads: dict[Node, dict[Index, list[Load]]] = {}
        self.stored: set[Node] = set()
        self.queue: list[tuple[int, Node]] = []

    def run(self, roots: Iterable[Node]) -> list[Kernel | Call]:
        for root in roots:
            self._require(root)
        work: list[Kernel | Call] = []
        while self.queue:
            node = heapq.heappop(self.queue)[1]
            if isinstance(node, Result):
                self._require(node.call)
            elif isinstance(node, Call):
                work.append(node)
                for operand in node.operands:
                    self._require(operand.node)
            elif not self._inline(node) and node.size:
                for kernel in reversed(_kernels(node)):
                    work.append(kernel)
                    self._note_reads(itertools.chain(*kernel.stores))
        return work[::-1]

    def _reads_of(self, node: Node) -> dict[Index, list[Load]]:
        if node not in self.reads:
            self.reads[node] = {}
            heapq.heappush(self.queue, (-node.number, node))
        return self.reads[node]

    def _require(self, node: Node) -> None:
        self._reads_of(node)
        self.stored.add(node)

    def _note_reads(self, items: Iterable[Expr | Index]) -> None:
        for item in walk(items):
            if isinstance(item, Load):
                self._reads_of(item.node).setdefault(item.index, []).append(item)

    def _inline(self, node: Node) -> bool:
        """Compute the node where it is read, if that pays. True if it then needs no memory."""
        if not isinstance(node, Formula | Patchwork):
            return False
        reads = self.reads[node]
        values = None
        if node not in self.stored and _pays_to_inline(node, reads):
            values = {index: _element(node, index) for index in reads}
        everywhere = values is not None and all(value is not None for value in values.values())
        if not everywhere:
            # Scalars that are stored anyway need not be read back.
            small = node.size <= _UNROLLED_SIZE
            values = {index: _element(node, index) for index in reads if small and not index.terms}
        assert values is not None
        for index, value in values.items():
            for load in reads[index]:
                load.inlined = value
        self._note_reads(value for value in values.values() if value is not None)
        return everywhere


def _pays_to_inline(node: Formula | Patchwork, reads: Iterable[Index]) -> bool:
    cost = node.cost if isinstance(node, Formula) else "free"
    evaluations, copies, kernels = 0, 0, set()
    for index in reads:
        counters = [atom for atom, _ in index.terms if isinstance(atom, Counter)]
        if len(counters) < len(index.terms):
            return False
        if not counters:
            evaluations += 1
            continue
        kernel = counters[-1].kernel
        evaluations, copies = evaluations + counters[-1].trips, copies + 1
        kernels.add(kernel)
        if cost == "free":
            continue
        hoistable = node.invariant and not kernel.node.invariant
        if cost == "serial":
            mismatched = not kernel.serial
        else:
            mismatched = kernel.serial and node.dtype.is_floating_point
        if hoistable or mismatched:
            return False
    if cost == "free":
        return len(kernels) <= _MOST_COPIES
    return evaluations <= node.size and copies <= _MOST_COPIES and len(kernels) <= 2


def _element(node: Formula | Patchwork, flat: Index) -> Expr | None:
    """The expression for an element, if its coordinates are affine and lie in one piece."""
    if isinstance(node, Formula):
        index = locate(flat, node.shape, node.strides)
        return None if index is None else node.body(index)
    for place, source in reversed(node.pieces):
        index = locate(flat, place.shape, place.strides, place.offset)
        if index is not None:
            return source.at(index)
        if flat.terms and not _misses(node, flat, place):
            break
    return None


def _misses(node: Node, flat: Index, place: View) -> bool:
    """Whether ``flat`` certainly stays outside ``place``."""
    covered = place.flat(Kernel(node).span(place.shape, ())[0])
    pairs = [(flat, covered)]
    first, second = (locate(index, node.shape, node.strides) for index in (flat, covered))
    if first is not None and second is not None:
        pairs += zip(first, second, strict=True)
    return any(a.high < b.low or b.high < a.low for a, b in pairs)


def _small_tail(shape: Sequence[int], dims: Sequence[int]) -> list[int]:
    """The last of ``dims`` that are short enough to write out."""
    tail: list[int] = []
    for d in reversed(dims):
        if (
            shape[d] > _UNROLLED_DIM
            or shape[d] * math.prod(shape[t] for t in tail) > _UNROLLED_TAIL
        ):
            break
        tail.append(d)
    return tail


def _unrolled(shape: Sequence[int], order: Sequence[int] | None = None) -> Sequence[int]:
    dims = range(len(shape)) if order is None else order
    return dims if math.prod(shape) <= _UNROLLED_SIZE else _small_tail(shape, dims)


def _kernels(node: Node) -> list[Kernel]:
    if isinstance(node, Formula):
        kernel = Kernel(node, serial=node.cost == "serial")
        points = kernel.span(node.shape, _unrolled(node.shape))
        kernel.stores = [(node.view().flat(index), node.body(index)) for index in points]
        return [kernel]
    if isinstance(node, Patchwork):
        return [_copy(node, place, source) for place, source in node.pieces]
    if isinstance(node, Scatter):
        kernel = Kernel(node, "update" if node.accumulate else "set", "+", serial=True)
        for index in kernel.span(node.values.shape, _unrolled(node.values.shape)):
            kernel.stores.append((node.view().flat(node.target(index)), node.values.at(index)))
        return [_copy(node, node.view(), node.base), kernel]
    if isinstance(node, Fold):
        return _reduction(node) if node.rank else [_scan(node)]
    return []


def _copy(node: Node, place: View, source: View) -> Kernel:
    kernel, order = Kernel(node), memory_order(place.strides)
    points = kernel.span(place.shape, _unrolled(place.shape, order), order)
    kernel.stores = [(place.flat(index), source.at(index)) for index in points]
    return kernel


def _scan(node: Fold) -> Kernel:
    kernel = Kernel(node, "scan", node.operation, serial=True)
    (index,) = kernel.span(node.shape, ())
    kernel.outer = len(kernel.loops) - 1
    kernel.stores = [(node.view().flat(index), cast(node.source.at(index), node.dtype))]
    return kernel


def _reduction(node: Fold) -> list[Kernel]:
    source, rank = node.source, len(node.shape)
    long = [d for d, size in enumerate(source.shape) if size > 1]
    kept, reduced = [d for d in long if d < rank], [d for d in long if d >= rank]
    kept.sort(key=lambda d: -source.strides[d])
    across = bool(kept) and abs(source.strides[kept[-1]]) < abs(source.strides[reduced[-1]])
    unrolled = _small_tail(source.shape, kept if across else reduced[1:])
    kernel, first = Kernel(node, "reduce", node.operation), []
    order = kept + reduced
    if across and not unrolled:
        # Neighbours in memory belong to different results, so the loop over those goes inside.
        kernel.mode, order = "update", [*kept[:-1], *reduced, kept[-1]]
        start = Kernel(node)
        (index,) = start.span([node.size], ())
        start.stores = [(index[0], identity(node.operation, node.dtype))]
        first.append(start)
    kernel.outer = len([d for d in kept if d not in unrolled])
    for index in kernel.span(source.shape, unrolled, order):
        kernel.stores.append((node.view().flat(index[:rank]), cast(source.at(index), node.dtype)))
    return [*first, kernel]


def identity(operation: str, dtype: torch.dtype) -> Constant:
    """The value that a fold starts from."""
    low, high = (-math.inf, math.inf) if dtype.is_floating_point else (-(2**63), 2**63 - 1)
    return Constant({"+": 0, "*": 1, "largest": low, "smallest": high}[operation], dtype)
