"""``scan``: the time loop of a state-space model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyroda import _private
from pyroda.errors import ModelError
from pyroda.frontend.clock import Clock
from pyroda.frontend.context import conditioned_rows
from pyroda.model.inputs import Inputs
from pyroda.precision import default_dtype, precision_of
from pyroda.trees import flatten, refill


def scan(
    step: Callable[[Any, Any], Any],
    init: Callable[[], Any],
    inputs: Any = None,
    *,
    length: int | None = None,
) -> Any:
    """Run ``state = step(state, row)`` over the rows of ``inputs``, starting from ``init()``.

    Args:
        step: Takes one state and one row, and returns the next state: a tensor, or a tuple or
            dict of tensors. It may depend on time only through the row.
        init: Returns the initial state.
        inputs: A tensor, or a tuple or dict of them, of shape ``(time, ...)``. NaN in an
            observation means missing.
        length: The number of steps, if there are no inputs.

    Returns:
        With no engine around it, the states stacked as ``(time, ...)``; the initial state
        comes first only if ``init`` observes something. Sites are named ``x_0``, ``x_1``,
        ``y_1`` and so on. Under an engine that integrates the states out, None, unless a later site
        uses them.
    """
    for name, function in (("step", step), ("init", init)):
        if not callable(function):
            raise ModelError(
                f"scan(step, init, inputs) needs a function for {name}, not a "
                f"{type(function).__name__}. For a known start, pass init=lambda: value."
            )
    rows = Inputs(inputs, length)
    with default_dtype(precision_of(rows.tensors) or precision_of(conditioned_rows(rows.length))):
        for handler in reversed(_private.handler_stack):
            if isinstance(handler, ScanHandler):
                return handler.scan(step, init, rows)
        return run_plain(step, init, rows, Clock(rows.length))


class ScanHandler(Messenger):
    """A handler that takes over the scans inside it."""

    def scan(self, step: Callable[..., Any], init: Callable[[], Any], inputs: Inputs) -> Any:
        raise NotImplementedError


def run_plain(
    step: Callable[..., Any], init: Callable[[], Any], inputs: Inputs, clock: Clock
) -> Any:
    """The scan as an ordinary loop."""
    with clock:
        state = init()
        clock.note_state(state)
        states = [state_leaves(state)] if clock.initial_observed else []
        for time in range(inputs.length):
            clock.start(time + 1)
            previous = state
            state = step(state, inputs.row([tensor[time] for tensor in inputs.tensors]))
            check_same_parts(previous, state)
            clock.note_state(state)
            states.append(state_leaves(state))
    return refill(state, (stack([row[path] for row in states]) for path in states[-1]))


def stack(values: Sequence[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values))


def state_leaves(state: Any) -> dict[str, Tensor]:
    leaves = flatten(state)
    for path, leaf in leaves.items():
        if isinstance(leaf, float | int):
            leaves[path] = torch.as_tensor(leaf)
        elif not isinstance(leaf, Tensor):
            raise ModelError(
                "The state must be a tensor, or a tuple or dict of tensors, but it holds a "
                f"{type(leaf).__name__}."
            )
    return leaves


def check_same_parts(previous: Any, state: Any) -> None:
    if flatten(previous).keys() != flatten(state).keys():
        raise ModelError(
            f"step was given {_sketch(previous)} but returned {_sketch(state)}. "
            "init and step must both return the state, in the same form."
        )


def _sketch(state: Any) -> str:
    if isinstance(state, dict):
        return f"a dict with keys {list(state)}"
    if isinstance(state, tuple | list):
        return f"a tuple of {len(state)}"
    return "None" if state is None else "a tensor"


def name_state(
    parts: dict[str, str | None], initial: dict[str, str | None], taken: set[str]
) -> dict[str, str]:
    """Name each part of the state.

    Args:
        parts: For each path in the state, the site of the step whose value it is, if any.
        initial: The same for ``init``.
        taken: The names of all sites of the step.
    """
    names: dict[str, str] = {}
    for path, site in parts.items():
        by_place = path if path and not path[0].isdigit() else f"state_{path}".rstrip("_")
        spare = [name for name in (initial[path], by_place) if name not in taken]
        choices = [site, *spare, f"state[{path}]"]
        names[path] = next(name for name in choices if name and name not in names.values())
    return names
