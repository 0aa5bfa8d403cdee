"""Records a model once for all values of its parameters, where that is exact."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyroda.frontend.handler import Recorder
from pyroda.model.parametric import NotParametric, Parametric
from pyroda.model.program import blueprint
from pyroda.randomness import seeded
from pyroda.tracing.graph import LEAF
from pyroda.tracing.snapshot import global_draws

_NUDGE = 0.05


class Attempt(NamedTuple):
    """A finished ``Recorder``, and further tensors that were computed under it."""

    recorder: Recorder
    extras: Sequence[Tensor] = ()


class Once(NamedTuple):
    """A recording, and room for what is derived from its key."""

    model: Parametric
    cache: dict[object, object]
    has_parametric_inputs: bool


def record_once(run: Callable[[], Attempt], leaves: Sequence[Tensor]) -> Once | None:
    """``run`` records the model with these leaves, whose values it finds changed a little.

    None means that the model must be recorded at each value: Python has looked at a leaf, the
    model draws random numbers, or it fails, in which case that route gives the error.
    """
    originals = [leaf.detach().clone() for leaf in leaves]
    try:
        found = _record_near(run, leaves, originals, 0)
        if ("holds", found.model.key) not in found.cache:
            other = _record_near(run, leaves, originals, 1).model
            found.model.at(leaves)
            if not found.model.agrees_with(other):
                return None
            found.cache["holds", found.model.key] = True
    except Exception:
        return None
    finally:
        with torch.no_grad():
            for leaf, original in zip(leaves, originals, strict=True):
                leaf.copy_(original)
    return found


def _record_near(
    run: Callable[[], Attempt], leaves: Sequence[Tensor], centres: Sequence[Tensor], seed: int
) -> Once:
    with seeded(seed):
        with torch.no_grad():  # away from zeros and ties, which can hide a dependence
            for leaf, centre in zip(leaves, centres, strict=True):
                nudge = torch.randn(leaf.shape, device="cpu").to(leaf)
                leaf.copy_(centre + _NUDGE * nudge * (centre.abs().clamp(0.01, 1)))
        before = torch.get_rng_state(), global_draws()
        with torch.enable_grad():
            recorder, extras = run()
        if not torch.equal(before[0], torch.get_rng_state()) or before[1] != global_draws():
            raise NotParametric
    tape = recorder.tape
    nodes = [tape.node(tensor) for tensor in extras]
    recording = recorder.recording()
    if tape.escaped & LEAF or tape.outside:
        raise NotParametric
    inputs = () if recording.signature is None else recording.signature[1].tensors
    cache = blueprint(tuple([own.structure for own in recording.groups]), None).programs[0].cache
    return Once(Parametric(recording, recorder.leaves, nodes), cache, tape.is_recorded(inputs))
