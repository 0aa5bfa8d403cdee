"""Takes recorded calls on whole vectors apart into calls on their rows.

``torch.stack(xs).exp()`` depends on every ``x``, but its row ``i`` is ``xs[i].exp()``. Calls that
only move elements about are followed by running them on the elements' numbers. For any other call,
a way to compute it by rows is used only if it is seen to give the same values.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from pyroda.tracing.graph import UNKNOWN, Node, call, derive, name_of, with_inputs
from pyroda.tracing.pure import assemble, index_by_scalars, pick

_MOVES = """__getitem__ index_by_scalars index_select gather take take_along_dim select narrow view
    reshape ravel flatten unflatten squeeze unsqueeze expand broadcast_to repeat tile permute
    repeat_interleave transpose swapaxes swapdims movedim moveaxis t T mT flip roll unfold pad
    unbind split chunk tensor_split atleast_1d atleast_2d"""
_JOINS = "stack cat concat concatenate hstack vstack dstack column_stack assemble"
_RUNNING: dict[str, Callable[..., Tensor]] = {
    "cumsum": torch.add,
    "cumprod": torch.mul,
    "logcumsumexp": torch.logaddexp,
}

Array = NDArray[Any]
Make = Callable[[int], Node]


class Rows:
    """The rows of nodes, and nodes rebuilt to use only the rows that they need.

    Args:
        seeds: The nodes whose rows along one axis are given.
        length: About how many rows a vector over time has.
    """

    def __init__(self, seeds: Mapping[Node, tuple[int, Make]], length: int) -> None:
        self._seeds, self._fewest = seeds, max(2, min(length - 1, 3), length // 2)
        self._spanning: set[Node] = set()  # those that may have a row for each step
        self._whole: dict[Node, Node] = {}
        self._rows: dict[tuple[Node, int, int], Node] = {}
        self._makers: dict[tuple[Node, int], Make] = {}
        self._axes: dict[Node, int] = {}
        self._numberings: dict[Node, _Numbering | None] = {}

    def take_in(self, nodes: Iterable[Node], single: Collection[Node]) -> None:
        """Every node that will be asked about, sources first. Those in ``single`` hold one step."""
        for node in nodes:
            sources = [source for source in node.inputs if source.taint & UNKNOWN]
            if node in self._seeds:
                self._spanning.add(node)
            elif node.label is not None:
                self._whole[node] = with_inputs(node, list(map(self.whole, node.inputs)))
            elif len(sources) >= self._fewest and _name(node) in _JOINS.split():
                self._spanning.add(node)
            elif self._spanning.isdisjoint(sources):
                self._whole[node] = with_inputs(node, list(map(self.whole, node.inputs)))
            elif not self._takes_one_row(node):
                self._spanning.add(node)
            if node in single and node in self._spanning:
                self.whole(node)
                self._spanning.remove(node)

    def spans(self, node: Node) -> bool:
        return node in self._spanning

    def whole(self, node: Node) -> Node:
        if node in self._spanning and node not in self._whole:
            if node in self._seeds:
                axis = self._seeds[node][0]
                rows = [self.row(node, axis, i) for i in range(node.value.shape[axis])]
                self._whole[node] = derive(torch.stack, rows, axis)
            elif _name(node) not in _JOINS.split() and (numbering := self._numbering(node)):
                self._whole[node] = self._gather(numbering, numbering.result)
            else:
                self._whole[node] = with_inputs(node, list(map(self.whole, node.inputs)))
        return self._whole.get(node, node)

    def row(self, node: Node, axis: int, index: int) -> Node:
        """``node.select(axis, index)``."""
        if (node, axis, index) not in self._rows:
            if (node, axis) not in self._makers:
                self._makers[node, axis] = self._maker(node, axis)
            self._rows[node, axis, index] = self._makers[node, axis](index)
        return self._rows[node, axis, index]

    def best_axis(self, node: Node) -> int:
        """The axis along which the first rows depend on the fewest sites."""

        def cost(axis: int) -> tuple[int, int]:
            return max(_count_sites(self.row(node, axis, i)) for i in (0, 1)), -shape[axis]

        if node not in self._axes:
            shape = node.value.shape
            axes = [axis for axis, size in enumerate(shape) if size > 1] or [0]
            self._axes[node] = axes[0] if len(axes) == 1 else min(axes, key=cost)
        return self._axes[node]

    def _takes_one_row(self, node: Node) -> bool:
        """If a call picks from a single row of what spans time, note it as a call on that row."""
        if not isinstance(node.value, Tensor) or (numbering := self._numbering(node)) is None:
            return False
        for source, places in numbering.sources_of(numbering.result):
            if source in self._spanning and source.value.dim():
                rows = np.unravel_index(places, source.value.shape)[self.best_axis(source)]
                if (rows != rows[0]).any():
                    return False
        self._whole[node] = self._gather(numbering, numbering.result)
        return True

    def _maker(self, node: Node, axis: int) -> Make:
        if not node.taint:
            rows = node.value.unbind(axis)
            return lambda index: Node(rows[index])
        if node in self._seeds and self._seeds[node][0] == axis:
            return self._seeds[node][1]
        if node not in self._seeds and (node in self._spanning or _name(node) == "expand"):
            if (numbering := self._numbering(node)) is not None:
                return lambda index: self._gather(numbering, numbering.result.take(index, axis))
            if make := self._running(node, axis) or self._row_by_row(node, axis):
                return make
        whole, device = self.whole(node), node.value.device
        front = (slice(None),) * axis
        return lambda i: derive(
            index_by_scalars, whole, (*front, Node(torch.tensor(i, device=device)))
        )

    def _numbering(self, node: Node) -> _Numbering | None:
        if node not in self._numberings:
            self._numberings[node] = _Numbering.of(node)
        return self._numberings[node]

    def _gather(self, numbering: _Numbering, numbers: Array) -> Node:
        """The elements with these numbers, from as few rows of the sources as hold them."""
        flat, pieces, offset = numbers.reshape(-1), [], 0
        index = np.zeros(flat.shape, np.int64)
        for source, places in numbering.sources_of(flat):
            own = np.flatnonzero(numbering.is_from(source, flat))
            for piece, chosen, positions in self._pieces(source, places):
                index[own[chosen]] = offset + positions
                pieces.append(piece)
                offset += piece.value.numel()
        if len(pieces) == 1 and np.array_equal(index, np.arange(offset)):
            same = pieces[0].value.shape == numbers.shape
            return pieces[0] if same else derive(Tensor.reshape, pieces[0], numbers.shape)
        where = torch.from_numpy(index).reshape(numbers.shape).to(pieces[0].value.device)
        return derive(assemble, Node(where), *pieces)

    def _pieces(self, source: Node, places: Array) -> Iterator[tuple[Node, Any, Array]]:
        """Each piece, which of the ``places`` it holds, and where."""
        shape = source.value.shape
        if not source.taint:
            yield Node(source.value.reshape(-1)[places.tolist()]), ..., np.arange(len(places))
        elif source not in self._spanning or source.value.numel() < 2:
            yield self.whole(source), ..., places
        else:
            axis = self.best_axis(source)
            inner = math.prod(shape[axis + 1 :])
            rows = places // inner % shape[axis]
            within = places // (inner * shape[axis]) * inner + places % inner
            for index in np.unique(rows).tolist():
                yield self.row(source, axis, index), rows == index, within[rows == index]

    def _running(self, node: Node, axis: int) -> Make | None:
        """A cumulative sum along the axis is a recursion."""
        if (combine := _RUNNING.get(_name(node))) is None:
            return None
        args, kwargs = call(lambda *a, **k: (a, k), node.template, node.inputs)
        dim = args[1] if len(args) > 1 else kwargs.get("dim", kwargs.get("axis"))
        if dim % node.value.dim() != axis or node.value.dtype != node.inputs[0].value.dtype:
            return None
        totals = [self.row(node.inputs[0], axis, 0)]

        def make(index: int) -> Node:
            while len(totals) <= index:
                totals.append(
                    derive(combine, totals[-1], self.row(node.inputs[0], axis, len(totals)))
                )
            return totals[index]

        return make

    def _row_by_row(self, node: Node, axis: int) -> Make | None:
        """The same call on rows of its inputs, if that gives the rows of its result."""
        if not isinstance(node.value, Tensor) or node.func is None:
            return None
        count, maker = node.value.shape[axis], _maker_of(node)
        choices = [
            [*(a for a, size in enumerate(getattr(n.value, "shape", ())) if size == count), None]
            for n in maker.inputs
        ]
        ways = itertools.product(itertools.product(*choices), (False, True))
        way = next((w for w in itertools.islice(ways, 200) if _acts_by_row(node, axis, *w)), None)
        if way is None:
            return None
        axes, keep = way

        def make(index: int) -> Node:
            pairs = list(zip(maker.inputs, axes, strict=True))
            inputs = [self.whole(n) if a is None else self.row(n, a, index) for n, a in pairs]
            if keep:
                inputs = [
                    n if a is None else derive(torch.unsqueeze, n, a)
                    for n, a in zip(inputs, axes, strict=True)
                ]
            result = _again(maker, inputs)
            result = result if maker is node else _again(node, [result])
            return derive(torch.squeeze, result, axis) if keep else result

        return make


class _Numbering:
    """For a call that only moves elements, the number of the source element at each place."""

    def __init__(self, sources: list[Node], result: Array) -> None:
        self.sources, self.result = sources, result
        self.starts = np.cumsum([0, *(source.value.numel() for source in sources)])
        self._places = {source: place for place, source in enumerate(sources)}

    @staticmethod
    def of(node: Node) -> _Numbering | None:
        maker = _maker_of(node)
        name = _name(maker)
        if maker.func is None or name not in (*_MOVES.split(), *_JOINS.split()):
            return None
        first = int(name == "assemble")
        data = range(first, len(maker.inputs)) if name in _JOINS.split() else range(1)
        if any(n.taint for place, n in enumerate(maker.inputs) if place not in data):
            return None
        # Number 0 is the zero that padding adds.
        zero = Node(node.value.new_zeros(()))
        sources = [zero, *dict.fromkeys(maker.inputs[place] for place in data)]
        numbering = _Numbering(sources, np.zeros(0))
        values = [n.value for n in maker.inputs]
        for place in data:
            own, start = values[place], numbering.starts[numbering._places[maker.inputs[place]]]
            numbers = torch.arange(
                start, start + own.numel(), dtype=torch.float64, device=own.device
            )
            values[place] = numbers.reshape(own.shape)
        try:
            result = _value(node, values)
        except RuntimeError:
            return None
        if result.shape != node.value.shape or not result.numel():
            return None
        numbering.result = result.cpu().numpy().astype(np.int64)
        if name == "pad":  # with any other constant, the numbers mean nothing
            zeros = _value(node, [torch.zeros_like(values[0])])
            return None if zeros.any() else numbering
        return numbering

    def is_from(self, source: Node, numbers: Array) -> Array:
        place = self._places[source]
        return (numbers >= self.starts[place]) & (numbers < self.starts[place + 1])

    def sources_of(self, numbers: Array) -> Iterator[tuple[Node, Array]]:
        """Each source that these numbers touch, with their places in it."""
        numbers = numbers.reshape(-1)
        owners = np.searchsorted(self.starts, numbers, "right") - 1
        for owner in np.unique(owners).tolist():
            yield self.sources[owner], numbers[owners == owner] - self.starts[owner]


def _maker_of(node: Node) -> Node:
    """The call that made a node, which may be one of several results."""
    return node.inputs[0] if node.func is pick else node


def _value(node: Node, values: Sequence[Any]) -> Tensor:
    """The node's value, had its maker been given these."""
    maker = _maker_of(node)
    assert maker.func is not None
    result = call(maker.func, maker.template, values)
    return result if maker is node else call(pick, node.template, [result])


def _again(node: Node, inputs: list[Node]) -> Node:
    assert node.func is not None
    value = call(node.func, node.template, [own.value for own in inputs])
    value = value.to(node.value.dtype) if isinstance(value, Tensor) else value
    tainted = any(own.taint for own in inputs)
    return Node(value, node.taint, node.func, node.template, inputs) if tainted else Node(value)


def _name(node: Node) -> str:
    return "" if node.func is None else name_of(node.func)


def _count_sites(node: Node) -> int:
    seen, pending, count = set(), [node], 0
    while pending:
        if (own := pending.pop()) not in seen and own.taint & UNKNOWN:
            seen.add(own)
            count += own.label is not None
            pending += () if own.label is not None else own.inputs
    return count


@torch.no_grad()
def _acts_by_row(node: Node, axis: int, axes: Sequence[int | None], keep: bool) -> bool:
    """Try it on other numbers, with every row but the one in question far up, and then far down."""
    generator, count = torch.Generator().manual_seed(0), node.value.shape[axis]
    if all(own is None for own in axes):
        return False

    def shaken(source: Node) -> Tensor:
        value = source.value
        if not value.is_floating_point():
            return value
        noise = torch.rand(value.shape, generator=generator, device="cpu").to(value)
        return value.nan_to_num(0.0).abs().clamp(max=0.4) + 0.1 + 0.3 * noise

    base = list(map(shaken, _maker_of(node).inputs))
    for index, far in itertools.product({0, count // 2, count - 1}, (30.0, -30.0)):
        wholes, rows = list(base), list(base)
        for place, own in enumerate(axes):
            if own is not None:
                rows[place] = base[place].narrow(own, index, 1)
                if base[place].is_floating_point():
                    wholes[place] = base[place] * far
                    wholes[place].narrow(own, index, 1).copy_(rows[place])
                rows[place] = rows[place] if keep else rows[place].squeeze(own)
        try:
            expected = _value(node, wholes).narrow(axis, index, 1)
            found = _value(node, rows)
        except (RuntimeError, IndexError, ValueError):
            return False
        expected = expected if keep else expected.squeeze(axis)
        if found.shape != expected.shape or found.isnan().any():
            return False
        if not torch.allclose(found.to(expected), expected, rtol=1e-4, atol=1e-6):
            return False
    return True
