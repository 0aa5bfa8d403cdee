"""Writes the C++ function that runs a block of steps.

The function takes one array of 64-bit words: the ``HEADER`` fields, then an address and a stride
between steps for each input, each result and each table. It returns 0, or 1 if a step failed.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyroda.compiler import workspace
from pyroda.compiler.expressions import (
    Atom,
    Constant,
    Expr,
    Index,
    Load,
    Lookup,
    c_type,
    lookups,
    stored_type,
    walk,
)
from pyroda.compiler.graph import Call, Fill, Graph, Input, Layout, Node, Table, View, dense
from pyroda.compiler.merging import merge
from pyroda.compiler.rules.reductions import OPERATIONS
from pyroda.compiler.schedule import Kernel, identity, schedule

HEADER = ("count", "work", "slots", "callback", "invoke", "release")
_LARGEST_LOCAL = 256  # bytes
# A value's level is where it is computed: before the steps, once a step, or in the nth loop.
_BEFORE, _STEP = -1, 0


@dataclass
class Callback:
    """A Python function. The code leaves the addresses of its arrays in the slots."""

    function: Callable[..., Any]
    operands: list[Layout]
    results: list[Layout]


@dataclass
class Source:
    """The code of a step, and what a caller has to know.

    Attributes:
        work_size: Bytes of scratch memory.
        epsilon: The coarsest precision that the step calculates in.
    """

    text: str
    results: list[Layout]
    tables: list[Tensor]
    callbacks: list[Callback]
    work_size: int
    epsilon: float


def emit(graph: Graph) -> Source:
    return _Writer(graph).source()


class _Writer:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.names: dict[Node, str] = {node: f"in{i}" for i, node in enumerate(graph.inputs)}
        self.results = [self._claim(view, f"out{i}") for i, view in enumerate(graph.results)]
        self.external = set(self.names)
        self.lines: dict[int, list[str]] = {_BEFORE: [], _STEP: []}
        self.values: dict[Expr, tuple[str, int]] = {}
        self.variables: dict[str, tuple[str, int]] = {}
        self.in_loops: dict[str, tuple[str, int]] = {}
        self.counters: dict[Atom, tuple[str, int] | None] = {}
        self.uses: dict[Node, list[tuple[int, int]]] = {}
        self.callbacks: list[Callback] = []
        self.clock, self.base, self.dtypes = 0, _STEP, {torch.float64}

    def _claim(self, view: View, name: str) -> Node:
        """A node with the value of ``view`` that is computed straight into the result."""
        node = view.node
        whole = view.fills(dense(view.shape, view.dtype).strides)
        if not whole or node.invariant or node in self.names or isinstance(node, Input | Fill):
            node = view.copy().node
            node.invariant = False
        self.names[node] = name
        return node

    def source(self) -> Source:
        roots = [*self.results, *self.graph.effects]
        for work in merge(schedule(roots), roots):
            self.clock += 1
            if isinstance(work, Call):
                self._call(work)
            else:
                self._nest(work)
        tables = [node for node in self.uses if isinstance(node, Table)]
        declarations, pointers, size = self._memory(tables)
        carried = range(self.graph.num_carried)
        text = [
            'extern "C" int run(const i64* words) {',
            *[f"const i64 {name} = words[{i}];" for i, name in enumerate(HEADER)],
            "bool bad = false;",
            *declarations,
            *self.lines[_BEFORE],
            "for (i64 step = 0; step < count; step++) {",
            *pointers,
            *self.lines[_STEP],
            "if (bad) return 1;",
            *[f"in{i} = (decltype(in{i}))out{i};" for i in carried],
            "}\nreturn 0;\n}\n",
        ]
        layouts = [dense(view.shape, view.dtype) for view in self.graph.results]
        epsilon = max(
            torch.finfo(d).eps for d in self.dtypes if d.is_floating_point or d.is_complex
        )
        values = [table.values for table in tables]
        return Source("\n".join(text), layouts, values, self.callbacks, size, epsilon)

    def _memory(self, tables: list[Table]) -> tuple[list[str], list[str], int]:
        """Declarations for the whole block, those for each step, and the workspace's size."""
        graph, once, each = self.graph, [], []
        lifetimes: dict[Node, tuple[int, float, float]] = {}
        for node, uses in self.uses.items():
            size = node.size * node.dtype.itemsize
            if node in self.external or isinstance(node, Table):
                continue
            if size <= _LARGEST_LOCAL:
                kind = stored_type(node.dtype)
                once.append(f"alignas(16) {kind} {self.names[node]}[{max(node.size, 1)}];")
                continue
            times = [time + (self.clock + 1) * level for level, time in uses]
            lasting = node.invariant and max(times) >= 0
            lifetimes[node] = (size, min(times), math.inf if lasting else max(times))
        carried = self.results[: graph.num_carried]
        lifetimes |= {n: (n.size * n.dtype.itemsize, -math.inf, math.inf) for n in carried}
        offsets, total = workspace.arrange(lifetimes)

        def pointer(node: Node, address: str) -> str:
            kind = stored_type(node.dtype)
            return f"{kind}* {self.names[node]} = ({kind}*)({address});"

        once += [pointer(n, f"work + {offsets[n]}") for n in offsets if n not in self.external]
        stepping = {*graph.inputs[graph.num_carried :][: graph.num_rows], *self.results}
        for i, node in enumerate([*graph.inputs, *self.results, *tables]):
            start, stride = (f"words[{len(HEADER) + 2 * i + k}]" for k in (0, 1))
            if node in carried:
                # The carry alternates between two arrays, and ends in the caller's.
                each.append(pointer(node, f"(count - step) & 1 ? {start} : work + {offsets[node]}"))
            elif node in stepping:
                each.append(pointer(node, f"{start} + step * {stride}"))
            else:
                once.append(pointer(node, start))
        return once, each, total

    def _array(self, node: Node, level: int) -> str:
        """The name of a node's memory, noting that it is in use now."""
        self.uses.setdefault(node, []).append((level, self.clock))
        self.dtypes.add(node.dtype)
        return self.names.setdefault(node, f"a{len(self.names)}")

    def _call(self, call: Call) -> None:
        level = _BEFORE if call.invariant else _STEP
        views = [*call.operands, *call.results]
        pointers = [f"{self._array(view.node, level)} + {view.offset}" for view in views]
        lines = self.lines[level]
        if isinstance(call.target, str):
            lines.append(call.target.format(*pointers) + ";")
            return
        layouts = [Layout(view.shape, view.dtype, view.strides) for view in views]
        words = [str(len(self.callbacks)), *[f"i64({pointer})" for pointer in pointers]]
        split = len(call.operands)
        self.callbacks.append(Callback(call.target, layouts[:split], layouts[split:]))
        lines += [f"((i64*)slots)[{i}] = {word};" for i, word in enumerate(words)]
        lines.append("if (bad || !call_python(callback, invoke, release)) return 1;")

    def _nest(self, kernels: list[Kernel]) -> None:
        """Write kernels that share their loops."""
        self.base = _BEFORE if kernels[0].node.invariant else _STEP
        sizes, outer = self._open_loops(kernels)
        totals: dict[str, tuple[str, Kernel]] = {}
        for kernel in kernels:
            self._stores(kernel, self.lines[len(sizes) or self.base], totals)
        starts, ends, pragma = [], [], "#pragma omp simd"
        for place, (name, kernel) in totals.items():
            start = identity(kernel.operation, kernel.node.dtype)
            starts.append(f"{c_type(start.dtype)} {name} = {start.template};")
            ends += [f"{place} = {name};"] * (kernel.mode == "reduce")
            pragma += f" reduction({kernel.operation}: {name})"
        for level in range(len(sizes), 0, -1):
            header = f"for (i64 i{level} = 0; i{level} < {sizes[level - 1]}; i{level}++) {{"
            loop = [header, *self.lines.pop(level), "}"]
            if level == len(sizes) and not kernels[0].serial:
                loop.insert(0, pragma)
            if level == outer + 1:
                loop = [*starts, *loop, *ends]
            self.lines[level - 1 or self.base] += loop
        self.in_loops.clear()

    def _stores(
        self, kernel: Kernel, lines: list[str], totals: dict[str, tuple[str, Kernel]]
    ) -> None:
        """Write the innermost statements. ``totals`` names a running total for each place."""
        combined = OPERATIONS.get(kernel.operation, "")
        for index, expr in kernel.stores:
            value = self._value(expr)[0]
            for lookup in lookups(index):
                self._value(lookup)
            place = f"{self._array(kernel.node, self.base)}[{self._index(index)[0]}]"
            if kernel.mode == "update":
                value = combined.format(place, value)
            elif kernel.mode != "set":
                total = totals.setdefault(place, (f"s{self.clock}_{len(totals)}", kernel))[0]
                lines.append(f"{total} = {combined.format(total, value)};")
                value = total
            if kernel.mode != "reduce":
                lines.append(f"{place} = {value};")

    def _open_loops(self, kernels: list[Kernel]) -> tuple[list[int], int]:
        """The sizes of the loops, and how many lie outside the folds.

        Two loops become one where every index runs through them as through one dimension.
        """
        split = max([k.outer for k in kernels if k.mode in ("reduce", "scan")], default=0)
        items = [item for kernel in kernels for store in kernel.stores for item in store]
        factors = [dict(x.terms) for x in walk(items, True) if isinstance(x, Index)]
        sizes: list[int] = []
        outer = 0
        for position, size in enumerate(loop.size for loop in kernels[0].loops):
            pairs = [kernel.loops[position - 1 : position + 1] for kernel in kernels]
            if position not in (0, split) and all(
                f.get(first, 0) == size * f.get(second, 0)
                for f in factors
                for first, second in pairs
            ):
                self.counters.update((first, None) for first, _ in pairs)
                sizes[-1] *= size
            else:
                sizes.append(size)
                self.lines[len(sizes)] = []
            for kernel in kernels:
                self.counters[kernel.loops[position]] = (f"i{len(sizes)}", len(sizes))
            if position < split:
                outer = len(sizes)
        return sizes, outer

    def _index(self, index: Index) -> tuple[str, int]:
        parts, level = [], _BEFORE
        for atom, factor in index.terms:
            found = self.values[atom.value] if isinstance(atom, Lookup) else self.counters[atom]
            if found is not None:
                parts.append(found[0] if factor == 1 else f"{factor} * {found[0]}")
                level = max(level, found[1])
        if index.offset or not parts:
            parts.append(str(index.offset))
        return " + ".join(parts), level

    def _value(self, root: Expr) -> tuple[str, int]:
        """The name and level of a value, writing whatever it needs. Chains can be very long."""
        pending = [root]
        while pending:
            expr = pending[-1]
            if expr not in self.values:
                missing = [part for part in _parts(expr) if part not in self.values]
                if missing:
                    pending += reversed(missing)
                    continue
                self.values[expr] = self._define(expr)
            pending.pop()
        return self.values[root]

    def _define(self, expr: Expr) -> tuple[str, int]:
        if isinstance(expr, Constant):
            return expr.template, _BEFORE
        if isinstance(expr, Load):
            if expr.inlined is not None:
                return self.values[expr.inlined]
            index, level = self._index(expr.index)
            level = max(level, _BEFORE if expr.node.invariant else _STEP)
            text = f"{self._array(expr.node, self.base if level > _STEP else level)}[{index}]"
        else:
            args = [self._index(a) if isinstance(a, Index) else self.values[a] for a in expr.args]
            level = max([level for _, level in args], default=_BEFORE)
            text = expr.template.format(*[name for name, _ in args])
        self.dtypes.add(expr.dtype)
        kind = c_type(expr.dtype)
        variables = self.in_loops if level > _STEP else self.variables
        if (key := f"{kind} {text}") not in variables:
            name = f"v{len(self.values)}"
            self.lines[level].append(f"{kind} {name} = {text};")
            variables[key] = name, level
        return variables[key]


def _parts(expr: Expr) -> list[Expr]:
    """The expressions whose values ``expr`` needs."""
    if isinstance(expr, Load) and expr.inlined is not None:
        return [expr.inlined]
    return [part for a in expr.args for part in (lookups(a) if isinstance(a, Index) else [a])]
