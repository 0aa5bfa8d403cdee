"""From a model and its arguments to a checked ``StateSpace``."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from typing import Any

import pyro
import torch

from pyroda import _private
from pyroda.errors import ModelError, is_rejection
from pyroda.frontend.cuts import equal_values
from pyroda.frontend.handler import Recorder
from pyroda.frontend.lifting import Lift
from pyroda.frontend.timeline import Entry
from pyroda.model.recording import Recording
from pyroda.model.series import check_independent
from pyroda.model.state_space import StateSpace
from pyroda.model.validation import validate
from pyroda.tracing.graph import LATENT, GraphBuilder

Call = Callable[[], Any]
_CHECKED_SITES = 40


def bind(model: Any, args: Any, kwargs: dict[str, Any]) -> Call:
    if not callable(model):
        raise ModelError(
            f"The first argument must be the model function, not {type(model).__name__}. "
            "Write engine.run(model, data), without calling the model."
        )
    return lambda: model(*args, **kwargs)


def record(
    call: Call, limit: float | None = None, lift: Lift | None = None, numbered: Collection[str] = ()
) -> Recorder:
    """Record a model, a second time if it turns out to have numbered parameters."""
    numbered = set((numbered_parameters(call) or ()) if lift else numbered)
    while True:
        generator_state = torch.get_rng_state()
        with Recorder(numbered, limit=limit, lift=lift) as recorder:
            call()
        if recorder.misplaced() <= numbered:
            break
        numbered |= recorder.misplaced()
    if recorder.entries and lift is None:  # otherwise the search for parameters has checked it
        with torch.random.fork_rng(devices=[]):
            torch.set_rng_state(generator_state)
            _check_repeats(call, recorder, numbered)
    return recorder


def numbered_parameters(call: Call) -> frozenset[str] | None:
    """Find a model's numbered parameters, unseen by the handlers around it.

    None means that the model failed, perhaps only at these draws from its priors.
    """
    try:
        with pyro.poutine.block(), torch.random.fork_rng(devices=[]), _private.module_caches_kept():
            return frozenset(record(call, limit=math.inf).parameters)
    except Exception as error:
        if isinstance(error, ModelError) and not is_rejection(error):
            raise
        return None


def _check_repeats(call: Call, first: Recorder, numbered: Collection[str]) -> None:
    """Run the first steps again on other latent values: the constants must stay as they were."""
    given = {name: v for name, v in first.parameters.items() if name not in first.unknown}
    with pyro.poutine.block(), Recorder(numbered, seed=1, limit=_CHECKED_SITES) as second:
        pyro.condition(call, given)()
    builders = GraphBuilder(()), GraphBuilder(())
    for one, other in zip(first.entries, second.entries, strict=False):
        ops, constants = zip(*map(_new_part, builders, (one, other)), strict=True)
        if ops[0] != ops[1] or not all(map(equal_values, *constants)):
            raise ModelError(
                f"Site '{one.name}' changed between two runs in a way that the latent sites do "
                "not explain. The model may draw random numbers outside pyro.sample, or pass a "
                "state through TorchScript, torch.func or other code that cannot be recorded. "
                "Wrap such code in pyroda.external."
            )


def _new_part(builder: GraphBuilder, entry: Entry) -> tuple[Any, list[torch.Tensor]]:
    ops, leaves = len(builder.ops), len(builder.leaves)
    for node in (*entry.site.arguments, entry.site.value):
        builder.add(node)
    constants = [node.value for _, node in builder.leaves[leaves:] if not node.taint & LATENT]
    return (builder.ops[ops:], entry.site.law), constants


def state_space(recording: Recording, dropped: frozenset[str] | None = frozenset()) -> StateSpace:
    space = StateSpace(recording, dropped)
    validate(space)
    if summaries := check_independent(space):
        note = "It mixes the series of a plate. Compute it from sampled paths instead."
        recording.notes |= {name: f"Site '{name}' was left out. {note}" for name in summaries}
        space = space.without(summaries)
    return space
