"""Whether a model, called on new data alone, is the same model carried on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyro
import torch
from torch import Tensor

from pyroda import _private
from pyroda.devices import equal_values
from pyroda.errors import DataError
from pyroda.frontend.handler import EnoughRecorded
from pyroda.frontend.scan import ScanHandler
from pyroda.model.inputs import Inputs
from pyroda.model.recording import Group, Recording
from pyroda.model.state_space import StateSpace
from pyroda.tracing.graph import Graph
from pyroda.trees import flatten, refill


def obstacle_to_resuming(
    model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], recording: Recording
) -> str | None:
    """Why not, with the way out; or None."""
    if recording.signature is None:
        return (
            "a plain loop counts its steps from the start of each call, and may depend on that "
            "count. Write it with pyroda.scan, or run it again on all the data"
        )
    if recording.stateful:
        return (
            "the step keeps Python state, such as a counter, which a new call would not take "
            "over. Put it in the scan's state or inputs, or run it again on all the data"
        )
    if recording.initial_observed:
        return (
            "init observes an observation, which would take the first of the new ones. Observe in "
            "step alone, or run it again on all the data"
        )
    if _inputs_count_from_the_start(model, (args, kwargs), recording.signature[1]):
        return (
            "the scan's inputs are computed from a row's place in the call, as with "
            "torch.arange(len(y)) or a running sum, and would start over. Pass them to the model "
            "as arguments"
        )
    return None


def _inputs_count_from_the_start(model: Callable[..., Any], arguments: Any, inputs: Inputs) -> bool:
    """Give the model its data twice over: the second half of the inputs must be the same."""
    leaves = list(flatten(arguments).values())
    if all(any(tensor is leaf for leaf in leaves) for tensor in inputs.tensors):
        return False
    twice = [torch.cat([leaf, leaf]) if has_rows(leaf, inputs.length) else leaf for leaf in leaves]
    args, kwargs = refill(arguments, iter(twice))
    try:
        found = inputs_of(lambda: model(*args, **kwargs), DataError)
    except DataError:  # an input that is not among the arguments has run out
        return True
    if found is None or found.length != 2 * inputs.length:
        return False
    pairs = zip(found.tensors, inputs.tensors, strict=True)
    return not all(same_rows(doubled[inputs.length :], own) for doubled, own in pairs)


def inputs_of(call: Callable[[], Any], *raised: type[Exception]) -> Inputs | None:
    """What the model hands to its scan; None if it fails before, other than with ``raised``."""
    catcher, hidden = (
        _InputCatcher(),
        pyro.poutine.block(hide_fn=lambda msg: msg["type"] != "param"),
    )
    try:
        with hidden, torch.random.fork_rng([]), _private.validation_off(), catcher:
            call()
    except raised:
        raise
    except (EnoughRecorded, Exception):  # a parameter was mistaken for data, so there is no telling
        pass
    return catcher.inputs


def same_rows(one: Tensor, other: Tensor) -> bool:
    if one.shape == other.shape and one.is_floating_point():
        coarsest = max(
            torch.finfo(own.dtype).eps for own in (one, other) if own.is_floating_point()
        )
        slack = 100 * coarsest  # long and short vectors may round differently
        return torch.allclose(one, other.to(one), rtol=slack, atol=0, equal_nan=True)
    return equal_values(one, other.to(one))


class _InputCatcher(ScanHandler):
    inputs: Inputs | None = None

    def scan(self, step: Callable[..., Any], init: Callable[[], Any], inputs: Inputs) -> None:
        self.inputs = inputs
        raise EnoughRecorded


def has_rows(value: Any, count: int) -> bool:
    return isinstance(value, Tensor) and value.dim() > 0 and len(value) == count


def unobserved_future(space: StateSpace, steps: int) -> StateSpace | None:
    """Step 0 and so many more of the last kind, if nothing but their observations would differ."""
    recording, last = space.recording, space.segments[-1]
    group = recording.with_gaps or recording.groups[-1]
    if not recording.repeats or (
        group is not recording.with_gaps and last.varying.intersection(last.program.fixed)
    ):
        return None
    bound = [
        _blank_rows(tensor, steps, group is recording.with_gaps) if varies else tensor
        for tensor, varies in zip(group.bound, group.varying, strict=True)
    ]
    groups = [
        recording.groups[0],
        Group(group.structure, range(1, steps + 1), bound, group.varying),
    ]
    if group is recording.with_gaps and _has_covariates(group):
        return None
    dropped = space.optional.difference(space.states.slots)
    future = StateSpace(replace(recording, groups=groups, initial_observed=False), dropped)
    return future.unobserved() if future.states == space.states else None


def _blank_rows(rows: Tensor, steps: int, missing: bool) -> Tensor:
    rows = rows[-1:].expand(steps, *rows.shape[1:])
    return rows * math.nan if missing and rows.dtype != torch.bool else rows


def _has_covariates(group: Group) -> bool:
    """Whether the step uses its row other than as the observations that it fills in."""
    structure = group.structure
    graph, observed = Graph(structure.ops), [site for site in structure.sites if site.observed]
    filled = {
        site.value for site in observed if site.name in {s.name for s, _ in structure.outputs}
    }
    ends = [index for site in structure.sites for index in site.arguments]
    ends += [index for _, index in structure.outputs]
    masks = {site.mask for site in observed if site.mask is not None}
    varying = {i for i, varies in zip(structure.bound, group.varying, strict=True) if varies}
    return not varying.isdisjoint(set(graph.ancestors(ends, filled | masks)) - filled - masks)
