"""Recorded tensor operations, and how to replay them.

A ``Node`` is one value on the tape of a particular run. A ``Graph`` is the same computation
with the values taken out: it is hashable, so that analysis and compiled code can be cached
by structure.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyroda.trees import leaves_of, map_tree

# What a value depends on, as bits.
ROW = 1  # the current row of the inputs
LATENT = 2  # the state or the noise
RAGGED = 4  # its shape depends on the state
STRAY = 8  # random numbers drawn inside time without pyro.sample
PARAMETER = 16  # a lifted parameter
LEAF = 32  # a tensor that an optimiser or a sampler will change
UNKNOWN = LATENT | PARAMETER

HOLE = "hole"
Template = Any


class Node:
    """A leaf (``func`` is None) or the result of ``func`` on ``inputs``."""

    __slots__ = ("func", "inputs", "label", "taint", "template", "value")

    def __init__(
        self,
        value: Any,
        taint: int = 0,
        func: Callable[..., Any] | None = None,
        template: Template = None,
        inputs: Sequence[Node] = (),
        label: str | None = None,
    ) -> None:
        self.value = value
        self.taint = taint
        self.func = func
        self.template = template
        self.inputs = inputs
        self.label = label


def with_inputs(node: Node, inputs: Sequence[Node]) -> Node:
    """The same call on other nodes of the same values; the node itself if they are its own."""
    if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
        return node
    taint = node.taint
    for source in inputs:
        taint |= source.taint & UNKNOWN
    return Node(node.value, taint, node.func, node.template, inputs, node.label)


def derive(func: Callable[..., Any], *args: Any, **kwargs: Any) -> Node:
    """The node of a call whose arguments hold nodes in place of tensors."""
    inputs = [leaf for leaf in leaves_of((args, kwargs)) if isinstance(leaf, Node)]
    values = map_tree(lambda leaf: leaf.value if isinstance(leaf, Node) else leaf, (args, kwargs))
    taint = 0
    for source in inputs:
        taint |= source.taint
    value = func(*values[0], **values[1])
    return Node(value, taint, func, freeze(values, []), inputs) if taint else Node(value)


def ancestry(nodes: Iterable[Node], stop: Collection[Node] = ()) -> list[Node]:
    """The nodes and all that they come from, sources first, not looking behind ``stop``."""
    found: dict[Node, None] = {}
    pending = list(nodes)
    while pending:
        node = pending.pop()
        waiting = (
            [] if node in found or node in stop else [n for n in node.inputs if n not in found]
        )
        if waiting:
            pending += [node, *waiting]
        else:
            found[node] = None
    return list(found)


def freeze(item: Any, tensors: list[Tensor]) -> Template:
    """Make nested arguments hashable, moving their tensors to ``tensors``."""
    if isinstance(item, Tensor):
        tensors.append(item)
        return HOLE
    if isinstance(item, tuple):
        return (tuple, *[freeze(part, tensors) for part in item])
    if isinstance(item, list):
        return (list, *[freeze(part, tensors) for part in item])
    if isinstance(item, slice):
        return (slice, *[freeze(part, tensors) for part in (item.start, item.stop, item.step)])
    if isinstance(item, dict):
        return (dict, *[(key, freeze(part, tensors)) for key, part in item.items()])
    if isinstance(item, np.ndarray):
        return freeze(torch.tensor(item), tensors)
    if isinstance(item, np.generic):
        item = item.item()
    # The type is kept because 1, 1.0 and True compare equal but index differently.
    return (None, type(item), item)


def thaw(template: Template, values: Iterator[Any]) -> Any:
    """The inverse of ``freeze``."""
    if template is HOLE:
        return next(values)
    container = template[0]
    if container is None:
        return template[2]
    if container is dict:
        return {key: thaw(part, values) for key, part in template[1:]}
    parts = [thaw(part, values) for part in template[1:]]
    return slice(*parts) if container is slice else container(parts)


def call(func: Callable[..., Any], template: Template, values: Iterable[Any]) -> Any:
    """Apply a recorded call. A None template means that the values are the arguments."""
    if template is None:
        return func(*values)
    args, kwargs = thaw(template, iter(values))
    return func(*args, **kwargs)


def name_of(func: Callable[..., Any]) -> str:
    name = getattr(func, "__name__", repr(func))
    return func.__self__.__name__ if name == "__get__" else name  # type: ignore[attr-defined]


class Op(NamedTuple):
    """One entry of a graph; ``inputs`` index earlier entries, and a leaf has no ``func``."""

    func: Callable[..., Any] | None
    template: Template
    inputs: tuple[int, ...]
    latent: bool


_Plan = list[tuple[int, Op, set[int]]]
_FLOATS = (torch.float16, torch.bfloat16, torch.float32, torch.float64)
_COMPLEX = (torch.complex64, torch.complex128)
_CASTS = {
    real: {
        **{other: real for other in _FLOATS if other != real},
        **{other: real.to_complex() for other in _COMPLEX if other != real.to_complex()},
    }
    for real in (torch.float32, torch.float64)
}


def in_precision(value: Tensor, dtype: torch.dtype) -> Tensor:
    """Give a real or complex tensor the precision of ``dtype``, and leave others alone."""
    target = _CASTS[dtype].get(value.dtype)
    return value if target is None else value.to(target)


class Graph:
    """Operations in an order in which they can run."""

    def __init__(self, ops: tuple[Op, ...]) -> None:
        self.ops = ops
        self._plans: dict[Any, _Plan] = {}

    def ancestors(self, outputs: Iterable[int], stop: Iterable[int] = ()) -> list[int]:
        """The outputs and all they depend on, in order, not looking behind ``stop``."""
        stop, seen, pending = set(stop), set(), list(outputs)
        while pending:
            index = pending.pop()
            if index not in seen:
                seen.add(index)
                if index not in stop:
                    pending.extend(self.ops[index].inputs)
        return sorted(seen)

    def evaluate(
        self, outputs: tuple[int, ...], given: Mapping[int, Any], dtype: torch.dtype
    ) -> list[Any]:
        """Compute ``outputs`` from the ``given`` entries, in the precision of ``dtype``."""
        key = (outputs, *given)
        plan = self._plans.get(key)
        if plan is None:
            plan = self._plans[key] = self._plan(outputs, given)
        values, casts = dict(given), _CASTS[dtype]
        for index, (func, template, inputs, _), spent in plan:
            assert func is not None, "a leaf was not given"
            value = call(func, template, [values[i] for i in inputs])
            if isinstance(value, Tensor) and value.dtype in casts:
                value = value.to(casts[value.dtype])
            values[index] = value
            for source in spent:
                del values[source]
        return [values[index] for index in outputs]

    def _plan(self, outputs: tuple[int, ...], given: Mapping[int, Any]) -> _Plan:
        """The operations to run, each with the entries that nothing needs after it."""
        plan, later = [], set(outputs)
        for index in reversed(self.ancestors(outputs, given)):
            if index not in given:
                plan.append((index, self.ops[index], set(self.ops[index].inputs) - later))
                later.update(self.ops[index].inputs)
        return plan[::-1]


class GraphBuilder:
    """Collects the nodes behind some outputs, numbered so that like steps come out equal.

    What depends on nothing but a ``LEAF`` is a leaf here, like any other constant of the step.
    """

    def __init__(self, boundary: Iterable[Node]) -> None:
        self.ops: list[Op] = []
        self.leaves: list[tuple[int, Node]] = []
        self._boundary = set(boundary)
        self._indices: dict[Node, int] = {}

    def add(self, output: Node) -> int:
        indices, pending = self._indices, [output]
        while pending:
            node = pending[-1]
            if node in indices:
                pending.pop()
                continue
            latent = bool(node.taint & UNKNOWN)
            if node.func is None or node.taint == LEAF or node in self._boundary:
                op = Op(None, None, (), latent)
                self.leaves.append((len(self.ops), node))
            else:
                waiting = [source for source in node.inputs if source not in indices]
                if waiting:
                    pending.extend(reversed(waiting))
                    continue
                op = Op(node.func, node.template, tuple([indices[n] for n in node.inputs]), latent)
            indices[node] = len(self.ops)
            self.ops.append(op)
            pending.pop()
        return indices[output]
