"""The repeating step of a scan, as a model of one more row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from pyroda.model.inputs import Inputs
from pyroda.model.recording import Group, Recording
from pyroda.model.state_space import StateSpace
from pyroda.model.validation import validate
from pyroda.trees import map_tree, refill


def obstacle_to_streaming(recording: Recording) -> str | None:
    """Why not, with the way out; or None."""
    if recording.signature is None:
        return "a plain loop has no step that stands for all. Write it with pyroda.scan"
    if recording.stateful:
        return (
            "the step keeps Python state, such as a counter. Put it in the scan's state or inputs"
        )
    if not recording.repeats:
        return (
            "the step looks at its row in Python, or is treated differently from step to step. "
            "Use torch.where, and NaN for missing observations, or carry on with resume"
        )
    inputs = recording.signature[1].tensors
    if not all(any(rows is own for own in inputs) for rows in recording.groups[-1].inputs.values()):
        return (
            "some of what varies by row is not among the scan's inputs as they stand. Pass the "
            "observations to scan rather than to pyro.condition, and use parameters inside the step"
        )
    return None


def example_row(space: StateSpace) -> list[Tensor]:
    """The last row. Whole numbers that are only observed become floating, to admit gaps."""
    recording = space.recording
    assert recording.signature is not None
    group, row = recording.groups[-1], []
    computed_from = {index for op in group.structure.ops for index in op.inputs}
    observed = {site.value for site in group.structure.sites if site.observed} - computed_from
    observed -= {index for _, index in group.structure.outputs}
    plain = [rows for i, rows in group.inputs.items() if group.structure.bound[i] in observed]
    for rows in recording.signature[1].tensors:
        floats = not (rows.is_floating_point() or rows.is_complex()) and any(
            rows is own for own in plain
        )
        row.append(rows[-1].detach().to(space.dtype if floats else rows.dtype, copy=True))
    return row


class NextRow:
    """Step 0, which a handover replaces, and one step of ``group``.

    Attributes:
        constants: Copies of all its tensors but the row.
        key: All else that it depends on.
    """

    def __init__(self, space: StateSpace, group: Group) -> None:
        recording, first = space.recording, space.recording.groups[0]
        assert recording.signature is not None
        state, inputs = recording.signature
        self.tree, self._state = map_tree(lambda _: ..., inputs.tree), state
        ids = list(map(id, inputs.tensors))
        self._places = {i: ids.index(id(rows)) for i, rows in group.inputs.items()}
        still = [tensor for i, tensor in enumerate(group.bound) if i not in self._places]
        self.constants = tuple([own.detach().clone() for own in (*first.bound, *still)])
        self._first, self._group = (
            Group(own.structure, (), [], own.varying) for own in (first, group)
        )
        self._recording = replace(recording, groups=[], signature=None, initial_observed=False)
        self._dropped = space.optional.difference(space.states.slots)
        self.key = (*self._places.items(), space.series_shape)

    def space(self, row: Sequence[Tensor], constants: Sequence[Tensor] | None = None) -> StateSpace:
        """The checked model, from the leaves of a row."""
        rows, given = [own[None] for own in row], iter(constants or self.constants)
        first = replace(self._first, steps=[0], bound=[next(given) for _ in self._first.varying])
        bound = [
            rows[self._places[i]] if varies else next(given)
            for i, varies in enumerate(self._group.varying)
        ]
        inputs = Inputs(refill(self.tree, iter(rows)) if rows else (), 1)
        groups = [first, replace(self._group, steps=range(1, 2), bound=bound)]
        recording = replace(self._recording, groups=groups, signature=(self._state, inputs))
        space = StateSpace(recording, self._dropped)
        later = torch.arange(2, device=space.device)[:, None, None] > 0
        space.observations, space.present = (
            space.observations.where(later, 0.0),
            space.present & later,
        )
        validate(space)
        return space
