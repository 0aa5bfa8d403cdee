"""All the steps of one run of a model, grouped by structure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyroda.model.structure import Structure
from pyroda.tracing.graph import Node


@dataclass
class Group:
    """Steps that share a structure. A bound tensor that varies has one row for each.

    Attributes:
        sources: For a bound tensor that depends on a ``LEAF``: its node, or one for each step.
        inputs: For a repeating step, the whole tensor that each varying one is taken from.
    """

    structure: Structure
    steps: Sequence[int]
    bound: list[Tensor]
    varying: tuple[bool, ...]
    sources: dict[int, Sequence[Node]] = field(default_factory=dict)
    inputs: dict[int, Tensor] = field(default_factory=dict)


class Origin(NamedTuple):
    """A site as the model named it, and the row of it that belongs to one step."""

    name: str
    axis: int | None = None
    row: int = 0


@dataclass
class Recording:
    """What a front end found. Step 0 makes the initial state.

    Attributes:
        plates: The plates that count series, outermost first.
        initial_observed: Whether step 0 has a row in the results.
        fallback: What to tell the user if the model had to be recorded the slow way.
        notes: Why a site that a user may ask for is not among the results.
        lifted: The parameters that are part of the state.
        outside_time: All the sites that were moved into step 0 for their sake.
        signature: For a scan, the state with site names in place of tensors, and the inputs.
        repeats: Whether the last group stands for any step, given its row.
        stateful: Whether the steps depend on Python state that they change.
        with_gaps: If observations feed back, the last group as it is when some are missing.
        conditioned: The rows that ``pyro.condition`` gave to a scan's sites, by their names.
        origins: For a loop, where each step's sites lie in Pyro's own trace.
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
    stateful: bool = False
    with_gaps: Group | None = None
    conditioned: dict[str, Tensor] = field(default_factory=dict)
    origins: list[dict[str, Origin]] = field(default_factory=list)

    @property
    def num_steps(self) -> int:
        return sum(len(group.steps) for group in self.groups)

    def frozen(self) -> Recording:
        """With copies of its tensors, so that changes to the originals do not reach a result."""
        copies: dict[int, Tensor] = {}

        def copied(group: Group) -> Group:
            copies.update({id(t): compact_copy(t) for t in group.bound if id(t) not in copies})
            return replace(group, bound=[copies[id(tensor)] for tensor in group.bound])

        with_gaps = self.with_gaps and copied(self.with_gaps)
        return replace(self, groups=list(map(copied, self.groups)), with_gaps=with_gaps)


def compact_copy(tensor: Tensor) -> Tensor:
    """A differentiable copy in which an expanded dimension stays expanded."""
    if tensor.layout != torch.strided or 0 not in tensor.stride():
        return tensor.clone()
    one = tuple([slice(None) if stride else slice(1) for stride in tensor.stride()])
    return tensor[one].clone().expand(tensor.shape)
