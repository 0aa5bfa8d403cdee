"""Runs kernels that have the same loops in one pass over memory."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import TypeGuard

from pyroda.compiler.expressions import Atom, Expr, Index, Load, walk
from pyroda.compiler.graph import Call, Formula, Node
from pyroda.compiler.rules.pointwise import BINARY_FUNCTIONS, UNARY_FUNCTIONS
from pyroda.compiler.schedule import Kernel

_CALL = re.compile(f"m_({'|'.join(UNARY_FUNCTIONS + BINARY_FUNCTIONS)})")
_MOST_KERNELS = 8  # more streams than this overrun the registers and the prefetcher


class _Group:
    def __init__(self, first: Kernel | Call) -> None:
        self.kernels = [first] if isinstance(first, Kernel) else []
        self.call = first if isinstance(first, Call) else None
        self.touched: set[Node] = set()
        self.closed = False

    def note(self, kernel: Kernel) -> None:
        """Take account of a new member."""
        parts = list(walk(_items([kernel]), only_in_loops=True))
        self.touched |= {kernel.node, *[x.node for x in parts if _is_read(x)]}
        # A call spills every vector register, so more work in the same loop only slows it.
        self.closed |= any(isinstance(x, Expr) and _CALL.search(x.template) for x in parts)

    def admits(self, kernel: Kernel) -> bool:
        if self.closed or not 0 < len(self.kernels) < _MOST_KERNELS:
            return False
        first, reducing = (
            self.kernels[0],
            [k for k in (*self.kernels, kernel) if k.mode == "reduce"],
        )
        return (
            not first.serial
            and first.node.invariant == kernel.node.invariant
            and [loop.size for loop in first.loops] == [loop.size for loop in kernel.loops]
            and len({k.outer for k in reducing}) <= 1
        )

    def value_of(self, load: Load, reader: Kernel) -> Expr | None:
        """What the same pass of the loops stores where ``load`` reads."""
        for writer in self.kernels:
            if writer.node is load.node and isinstance(writer.node, Formula):
                renamed: dict[Atom, Atom] = dict(zip(reader.loops, writer.loops, strict=True))
                terms = tuple([(renamed.get(atom, atom), k) for atom, k in load.index.terms])
                return dict(writer.stores).get(Index(load.index.offset, terms))
        return None


def merge(work: Iterable[Kernel | Call], roots: Iterable[Node]) -> list[list[Kernel] | Call]:
    """Group the kernels, and drop the stores that nothing reads any more."""
    groups: list[_Group] = []
    written: dict[Node, int] = {}
    needed = set(roots)
    for item in work:
        position = _join(groups, written, item) if isinstance(item, Kernel) else None
        if position is None:
            position = len(groups)
            groups.append(_Group(item))
        if isinstance(item, Call):
            needed.update(operand.node for operand in item.operands)
            written.update((result.node, position) for result in item.results)
        else:
            written[item.node] = position
            if item.loops:
                groups[position].note(item)
    kernels = [kernel for group in groups for kernel in group.kernels]
    needed.update(load.node for load in _loads(kernels))
    for kernel in kernels:
        if kernel.node not in needed:
            kernel.stores = []
    return [group.call or group.kernels for group in groups]


def _items(kernels: Iterable[Kernel]) -> list[Expr | Index]:
    return [item for kernel in kernels for store in kernel.stores for item in store]


def _is_read(item: Expr | Index) -> TypeGuard[Load]:
    return isinstance(item, Load) and item.inlined is None


def _loads(kernels: Iterable[Kernel]) -> list[Load]:
    return [item for item in walk(_items(kernels)) if _is_read(item)]


def _join(groups: list[_Group], written: dict[Node, int], kernel: Kernel) -> int | None:
    """Add the kernel to an earlier group that uses one of its arrays; the group's position."""
    if kernel.serial or not kernel.loops:
        return None
    loads = _loads([kernel])
    arrays = {load.node for load in loads if load.index.terms}
    ready = max([written.get(load.node, 0) for load in loads] + [written.get(kernel.node, -1) + 1])
    for position in range(len(groups) - 1, ready - 1, -1):
        group = groups[position]
        if group.admits(kernel) and arrays & group.touched:
            fresh = [load for load in loads if written.get(load.node) == position]
            values = [group.value_of(load, kernel) for load in fresh]
            if None not in values:
                for load, value in zip(fresh, values, strict=True):
                    load.inlined = value
                group.kernels.append(kernel)
                return position
    return None
