"""All the steps of one run of a model, grouped by structure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from pyroda import _private
from pyroda.devices import has_values
from pyroda.model.graph import ROW, Node
from pyroda.model.structure import Cut, Structure


@dataclass
class Group:
    """Steps that share a structure. A bound tensor that varies has one row for each."""

    structure: Structure
    steps: Sequence[int]
    bound: list[Tensor]
    varying: tuple[bool, ...]


@dataclass
class Recording:
    """What a front end found. Step 0 makes the initial state.

    Attributes:
        plates: The plates that count series, outermost first.
        initial_observed: Whether step 0 has a row in the results.
        fallback: What to tell the user if the model had to be read the slow way.
        notes: Why a site that a user may ask for is not among the results.
        lifted: The parameters that are part of the state.
        outside_time: All the sites that were moved into step 0 for their sake.
        signature: For a scan, the state with site names in place of tensors, and the inputs.
        repeats: Whether the last group stands for any step, given its row.
    """

    groups: list[Group] = field(default_factory=list)
    plates: tuple[Any, ...] = ()
    initial_observed: bool = False
    fallback: str | None = None
    notes: dict[str, str] = field(default_factory=dict)
    lifted: tuple[str, ...] = ()
    outside_time: tuple[str, ...] = ()
    signature: tuple[Any, Any] | None = None
    repeats: bool = False

    @property
    def num_steps(self) -> int:
        return sum(len(group.steps) for group in self.groups)


def group_cuts(cuts: Sequence[Cut]) -> list[Group]:
    """Group the cuts of steps 0, 1, ... by structure, stacking the tensors that differ."""
    members: dict[Any, list[int]] = {}
    for step, cut in enumerate(cuts):
        forms = tuple([(node.value.shape, node.value.dtype) for node in cut.bound])
        members.setdefault((cut.structure, forms, step == 0), []).append(step)
    groups = []
    for (structure, _, _), steps in members.items():
        columns = zip(*[cuts[step].bound for step in steps], strict=True)
        merged = [_merge([node.value for node in column]) for column in columns]
        varying = tuple([varies for _, varies in merged])
        groups.append(Group(structure, steps, [tensor for tensor, _ in merged], varying))
    return groups


def repeat_cut(cut: Cut, steps: range, rows: dict[Node, Tensor]) -> Group:
    """One cut standing for all ``steps``; ``rows`` maps its row nodes to their whole inputs."""
    varying = tuple([bool(node.taint & ROW) for node in cut.bound])
    bound = [
        rows[node][steps.start - 1 :] if varies else node.value
        for node, varies in zip(cut.bound, varying, strict=True)
    ]
    return Group(cut.structure, steps, bound, varying)


def _merge(values: list[Tensor]) -> tuple[Tensor, bool]:
    first = values[0]
    if all(_is_same_view(first, value) for value in values):
        return first, False
    stacked = torch.stack(values)
    # Equal values may still have different histories, which their gradients must follow.
    if not stacked.requires_grad and has_values(stacked) and bool((stacked == first).all()):
        return first, False
    return stacked, True


def _is_same_view(first: Tensor, other: Tensor) -> bool:
    if first is other:
        return True
    base = _private.view_base(first)
    return (
        base is not None
        and base is _private.view_base(other)
        and first.requires_grad == other.requires_grad
        and first.storage_offset() == other.storage_offset()
        and first.stride() == other.stride()
    )


def same_constants(first: Cut, second: Cut) -> bool:
    """Whether two cuts of one structure closed over equal values."""
    return all(
        one.taint == other.taint and (one.taint or equal_values(one.value, other.value))
        for one, other in zip(first.bound, second.bound, strict=True)
    )


def equal_values(one: Tensor, other: Tensor) -> bool:
    if one is other or not (has_values(one) and has_values(other)) or torch.equal(one, other):
        return True
    return one.shape == other.shape and bool(
        ((one == other) | (one != one) & (other != other)).all()
    )
