"""Whether a model, called on new data alone, is the same model carried on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyro
import torch
from torch import Tensor

from pyroda import _private
from pyroda.errors import DataError
from pyroda.frontend.cuts import equal_values
from pyroda.frontend.handler import EnoughRecorded
from pyroda.frontend.scan import ScanHandler
from pyroda.model.inputs import Inputs
from pyroda.model.recording import Group, Recording
from pyroda.model.state_space import StateSpace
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
    catcher = _InputCatcher()
    try:
        with pyro.poutine.block(), torch.random.fork_rng([]), _private.validation_off(), catcher:
            model(*args, **kwargs)
    except DataError:  # an input that is not among the arguments has run out
        return True
    except (EnoughRecorded, Exception):  # a parameter was mistaken for data, so there is no telling
        pass
    if catcher.inputs is None or catcher.inputs.length != 2 * inputs.length:
        return False
    pairs = zip(catcher.inputs.tensors, inputs.tensors, strict=True)
    return not all(_same(doubled[inputs.length :], own) for doubled, own in pairs)


def _same(one: Tensor, other: Tensor) -> bool:
    if one.shape == other.shape and one.is_floating_point():
        slack = 100 * torch.finfo(one.dtype).eps  # long and short vectors may round differently
        return torch.allclose(one, other, rtol=slack, atol=0, equal_nan=True)
    return equal_values(one, other)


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
    if not recording.repeats or last.varying.intersection(last.program.fixed):
        return None
    group = recording.groups[-1]
    bound = [
        tensor[-1:].expand(steps, *tensor.shape[1:]) if varies else tensor
        for tensor, varies in zip(group.bound, group.varying, strict=True)
    ]
    groups = [
        recording.groups[0],
        Group(group.structure, range(1, steps + 1), bound, group.varying),
    ]
    dropped = space.optional.difference(space.states.slots)
    future = StateSpace(replace(recording, groups=groups, initial_observed=False), dropped)
    return future.unobserved() if future.states == space.states else None
