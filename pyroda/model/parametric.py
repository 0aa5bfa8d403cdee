"""A recording that holds for every value of some tensors, its leaves.

The steps are recorded as ever. What they close over is computed from the leaves by a prelude,
which is cut from the same tape.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyroda.devices import equal_values, is_free_to_read
from pyroda.model.recording import Group, Recording
from pyroda.model.structure import Structure
from pyroda.tracing.derivatives import with_backward
from pyroda.tracing.graph import LEAF, Node, Template, call

_COMPARED_NUMBERS = 64


class NotParametric(Exception):
    """The model has to be recorded again for each value."""


class _Entry(NamedTuple):
    """A call on earlier entries. Without ``func``, it is the leaf or constant ``template``."""

    func: Any
    template: Template
    inputs: tuple[int, ...]
    dtype: torch.dtype | None


class Parametric:
    """Gives the recording, and the values of some ``extras``, at any leaves.

    Attributes:
        constants: Copies of all the other tensors, so that later changes to the data do not show.
        key: All that it depends on besides the leaves and the constants.
    """

    def __init__(
        self, recording: Recording, leaves: Sequence[Node], extras: Sequence[Node]
    ) -> None:
        self._entries = [_Entry(None, i, (), None) for i in range(len(leaves))]
        self._num_leaves = len(leaves)
        self._places = {node: i for i, node in enumerate(leaves)}
        self._known: dict[Hashable, int] = {}
        self.constants: list[Tensor] = []
        self._groups = [*recording.groups, *filter(None, [recording.with_gaps])]
        self._bound = [self._place_bound(group) for group in self._groups]
        self._extras = tuple(map(self._add, extras))
        self._require_constant([node.value for node in leaves])
        self.constants = [tensor.detach().clone() for tensor in self.constants]
        self._groups = [Group(own.structure, own.steps, [], own.varying) for own in self._groups]
        self._recording = replace(recording, groups=[], with_gaps=None)
        self._num_groups = len(recording.groups)
        self._places, self._known = {}, {}
        steps = [(own.structure, hashable_steps(own.steps), own.varying) for own in self._groups]
        plates = [(plate.dim, plate.size, plate.full_size) for plate in recording.plates]
        self.key = (*self._entries, *self._bound, self._extras, *steps, *plates)

    @property
    def num_operations(self) -> int:
        return len(self._entries)

    @property
    def structures(self) -> list[Structure]:
        return [group.structure for group in self._groups[: self._num_groups]]

    @property
    def calls_user_code(self) -> bool:
        return any(entry.func is with_backward for entry in self._entries)

    def agrees_with(self, other: Parametric) -> bool:
        """Whether a recording at other leaves came out the same, as it must."""
        return self.key == other.key and all(map(equal_values, self.constants, other.constants))

    def at(
        self, leaves: Sequence[Tensor], constants: Sequence[Tensor] | None = None
    ) -> tuple[Recording, list[Tensor]]:
        given = [*leaves, *(self.constants if constants is None else constants)]
        values: list[Any] = []
        for func, template, inputs, dtype in self._entries:
            if func is None:
                values.append(given[template])
                continue
            value = call(func, template, [values[i] for i in inputs])
            values.append(value if dtype is None or value.dtype == dtype else value.to(dtype))
        groups = []
        for group, bound in zip(self._groups, self._bound, strict=True):
            tensors = [
                values[own[0]] if len(own) == 1 else torch.stack([values[i] for i in own])
                for own, _ in bound
            ]
            groups.append(
                Group(group.structure, group.steps, tensors, tuple([v for _, v in bound]))
            )
        with_gaps = groups.pop() if len(groups) > self._num_groups else None
        recording = replace(self._recording, groups=groups, with_gaps=with_gaps)
        return recording, [values[i] for i in self._extras]

    def _place_bound(self, group: Group) -> tuple[tuple[tuple[int, ...], bool], ...]:
        """For each bound tensor, its entry or one for each step, and whether it varies."""
        placed: list[tuple[tuple[int, ...], bool]] = []
        for position, (tensor, varies) in enumerate(zip(group.bound, group.varying, strict=True)):
            if position not in group.sources:
                placed.append(((self._constant(tensor, False),), varies))
                continue
            entries = tuple(map(self._add, group.sources[position]))
            placed.append((entries, True) if len(set(entries)) > 1 else (entries[:1], False))
        return tuple(placed)

    def _add(self, output: Node) -> int:
        """Equal calls become one, so that what a loop computes in each step is computed once."""
        places, pending = self._places, [output]
        while pending:
            node = pending[-1]
            if node not in places:
                if not node.taint:
                    places[node] = self._constant(node.value, True)
                elif node.taint != LEAF or node.func is None:
                    raise NotParametric
                elif waiting := [source for source in node.inputs if source not in places]:
                    pending.extend(reversed(waiting))
                    continue
                else:
                    inputs = tuple([places[source] for source in node.inputs])
                    dtype = node.value.dtype if isinstance(node.value, Tensor) else None
                    entry = _Entry(node.func, node.template, inputs, dtype)
                    places[node] = self._enter(entry, entry)
            pending.pop()
        return places[output]

    def _constant(self, tensor: Tensor, by_value: bool) -> int:
        mark: Hashable = id(tensor)
        small = tensor.numel() <= _COMPARED_NUMBERS and is_free_to_read(tensor)
        if by_value and small and not tensor.requires_grad:
            mark = tensor.dtype, tensor.shape, repr(tensor.tolist())
        if mark not in self._known:
            self.constants.append(tensor)
        return self._enter(mark, _Entry(None, self._num_leaves + len(self.constants) - 1, (), None))

    def _enter(self, mark: Hashable, entry: _Entry) -> int:
        place = self._known.setdefault(mark, len(self._entries))
        if place == len(self._entries):
            self._entries.append(entry)
        return place

    def _require_constant(self, leaves: Sequence[Tensor]) -> None:
        """Autograd is a second witness of what depends on the leaves."""
        tracked = [tensor for tensor in self.constants if tensor.requires_grad]
        leaves = [leaf for leaf in leaves if leaf.requires_grad]
        if tracked and leaves:
            weights = [torch.linspace(1, 2, own.numel()).view(own.shape).to(own) for own in tracked]
            found = torch.autograd.grad(
                tracked, leaves, weights, retain_graph=True, allow_unused=True
            )
            if any(gradient is not None and gradient.any() for gradient in found):
                raise NotParametric


def hashable_steps(steps: Sequence[int]) -> Sequence[int]:
    return steps if isinstance(steps, range) else tuple(steps)
