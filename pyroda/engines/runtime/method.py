"""A filter's mathematics, as the runtime takes it: a start and one pure step."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

from torch import Tensor

from pyroda.engines.runtime.beliefs import Belief, Summary
from pyroda.engines.runtime.driver import Given, Tensors, nothing
from pyroda.model.program import Program
from pyroda.model.step import Step
from pyroda.options import Switch

# How much of each step to report.
Detail = Literal["likelihood", "moments", "history"]
Carried = TypeVar("Carried", bound=Belief)


@dataclass
class Outcome(Generic[Carried]):
    """What one step of a filter gives.

    Attributes:
        carry: Handed to the next step.
        log_likelihood: ``(B,)``.
        forecast: Gives the forecast ``(B, m)`` of the observations; called only if needed.
        diagnostics: ``(B, ...)`` tensors for ``posterior.diagnostics``.
        kept: A tree of tensors that a smoother wants back for every step.
    """

    carry: Carried
    log_likelihood: Tensor
    predicted: Belief
    filtered: Belief
    forecast: Callable[[], Summary]
    diagnostics: Tensors = field(default_factory=dict)
    kept: Any = None


@dataclass(frozen=True)
class Method(Generic[Carried]):
    """A filter, made to fit one model.

    Step 0 is like any other: its transition ignores the start and draws the initial state.

    Attributes:
        advance: One step, as a pure function of ``setup``, a carry, a ``Step`` and a ``Given``.
        setup: Everything but tensors that ``advance`` depends on. It must be hashable, as
            compiled code is cached by it.
        constants, rows, noise: As for a ``Recursion``.
        first_order_only: Whether second derivatives would be wrong.
        responsive: Whether blocks may be sized by the clock.
    """

    advance: Callable[[Any, Carried, Step, Given], Outcome[Carried]]
    setup: Hashable
    compile: Switch
    constants: Any = None
    rows: Callable[[slice], Any] = nothing
    noise: Callable[[Program], Any] = nothing
    first_order_only: bool = False
    responsive: bool = True
