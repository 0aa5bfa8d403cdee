"""When compiling pays: rent eager steps until they have cost, or will cost, as much as buying."""

from __future__ import annotations

import math

_TIMED_STEPS = 3  # the first is often slowed by imports and cold caches
_REPEATED_SECONDS = 0.2
_SPARE_STEPS = 4  # tracing and checking run the step again
_SLOW_BLOCKS = 3
_LARGE = 100_000


class Ledger:
    """What one kind of step has cost.

    Attributes:
        step_seconds: The least time that an eager step was seen to take.
        past_steps: How many eager steps belong to runs that have ended.
    """

    def __init__(self, size: int) -> None:
        """``size`` counts the numbers that a step takes."""
        # Tracing costs by the operation, which matters little against work on large tensors.
        self._tracing_steps = 15 if size < _LARGE else 1
        self.step_seconds = math.inf
        self.steps = self.past_steps = self._slow_blocks = 0

    def add_eager(self, count: int, seconds: float) -> None:
        self.steps += count
        self.step_seconds = min(self.step_seconds, seconds / count)

    def add_compiled(self, count: int, seconds: float) -> None:
        slow = self.is_timed and seconds > 1.2 * count * self.step_seconds + 1e-3
        self._slow_blocks = self._slow_blocks + 1 if slow else 0

    def end_run(self) -> None:
        self.past_steps = self.steps

    @property
    def is_timed(self) -> bool:
        return self.steps >= _TIMED_STEPS

    @property
    def is_slower_compiled(self) -> bool:
        return self._slow_blocks >= _SLOW_BLOCKS

    def repays_tracing(self, ahead: int) -> bool:
        """Whether tracing is cheap against ``ahead`` steps, even if nothing comes of it."""
        return self.repays(3 * (0.02 + self._tracing_steps * self.step_seconds), ahead)

    def repays(self, seconds: float, ahead: int) -> bool:
        """Whether to spend ``seconds``. Work that has been done before is likely to recur."""
        if not self.is_timed:
            return False
        repeated = self.past_steps * self.step_seconds >= max(_REPEATED_SECONDS, seconds / 20)
        return repeated or (ahead - _SPARE_STEPS) * self.step_seconds > seconds
