"""One pass of a ``Method`` over a model, which can be stopped cleanly after any block."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import torch

from pyroda.devices import any_true, is_host
from pyroda.engines.runtime.beliefs import Belief
from pyroda.engines.runtime.checkpoint import drive_in_spans
from pyroda.engines.runtime.collector import Collector
from pyroda.engines.runtime.driver import Given, Recursion, nothing
from pyroda.engines.runtime.memory import require_memory
from pyroda.engines.runtime.method import Detail, Method
from pyroda.engines.runtime.policy import for_random_run
from pyroda.engines.runtime.reports import Report, handed_over, report_of
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.options import Switch
from pyroda.randomness import NoiseStream
from pyroda.results.ending import Ending
from pyroda.trees import flatten, leaves_of, refill


class Run:
    """Iterate over ``blocks``, and ask for the ``report`` at any time.

    Args:
        start: The carry before step 0, which also gives the form of one that is handed over.
        spans: ``checkpoint`` and ``truncate``, as ``drive_in_spans`` takes them.

    Attributes:
        num_steps: How many steps are done.
    """

    def __init__(
        self,
        space: StateSpace,
        method: Method,
        start: Belief,
        detail: Detail,
        seed: int,
        **spans: Any,
    ) -> None:
        self.space, self.method, self.detail, self.seed = space, method, detail, seed
        self.num_steps, self._carry, self._spans = 0, start, spans
        self._collector: Collector[Report] = Collector(space.num_steps)
        self._noise = NoiseStream(seed, space.dtype, space.device)
        if detail == "history":
            size = 2 * space.num_steps * sum(tensor.nbytes for tensor in leaves_of(start))
            advice = "Use a filter with history=False, or fewer steps."
            require_memory(size, space.device, "The history of this run", advice)
        if (handover := space.handover) is not None:
            taken = (handover.carry[name].to(like) for name, like in flatten(start).items())
            self._carry = refill(start, taken)
            if handover.noise is not None:
                self._noise.restore(handover.noise)

    def blocks(self, seconds: float) -> Iterator[int]:
        """Run in blocks of about ``seconds``, until the end or a failure; yields their rows."""
        space, method, detail, start = self.space, self.method, self.detail, self._carry

        def advance(carry: Belief, step: Step, given: Given) -> tuple[Belief, Report]:
            outcome = method.advance(method.setup, carry, step, given)
            return outcome.carry, report_of(outcome, step, detail)

        key, repeated = (method.advance, method.setup, detail), detail == "likelihood"
        recursion = Recursion(
            advance,
            (key, torch.is_grad_enabled()),
            method.constants,
            method.rows,
            method.noise,
            seconds if method.responsive and not repeated else None,
            repeated,
        )
        steps = range(space.handover is not None, space.num_steps)
        for first, carry, report in drive_in_spans(
            space, recursion, start, self._noise, self._compile(key), steps, **self._spans
        ):
            if first and not self.num_steps:
                assert space.handover is not None
                handed = refill(start, map(space.handover.carry.get, flatten(start)))
                self._collector.add(handed_over(handed, report))
            self._collector.add(report)
            reached = self._collector.filled, carry, self._noise.state()
            self.num_steps, self._carry, self._noise_state = reached
            # An accelerator is left to run ahead, and is asked only at the end.
            if space.device.type == "cpu" and any_true(~report.healthy):
                return
            yield self.num_steps - max(first, space.first_row)

    def report(self, num_steps: int | None = None) -> Report:
        """Of the first steps, by default all that are done."""
        return self._collector.result(self.num_steps if num_steps is None else num_steps)

    def ending(self) -> Ending:
        return self.space.ending(flatten(self._carry), self._noise_state, self.num_steps - 1)

    def _compile(self, key: Hashable) -> Switch:
        space, method = self.space, self.method
        if method.compile != "auto" or method.noise is nothing or not is_host(space.device):
            return method.compile
        # Training repeats one seed on new parameters, and must not be kept from compiling.
        run = object() if space.requires_grad else self.seed
        longest = max(space.segments, key=lambda segment: len(segment.steps))
        numbers = sum(tensor.numel() for tensor in leaves_of(self._carry))
        return for_random_run(
            longest.program.cache, (key, space.requires_grad), run, len(longest.steps), numbers
        )


class Pass(NamedTuple):
    """The healthy steps of a run, and the belief after them unless the next one failed."""

    report: Report
    ending: Ending | None
    seed: int
