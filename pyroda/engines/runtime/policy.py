"""What ``compile="auto"`` means where the choice must not depend on a stopwatch.

Compiled code rounds differently, and a random run has to repeat exactly. So work is counted in
plain steps of a small model, each of which takes about a millisecond.
"""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

from pyroda.options import Switch

_COMPILE_STEPS = 270  # that take as long as compiling a filter's step
_COMPILE_PATH_STEPS = 1400  # the same for a path's density and its gradient
_NUMBERS_PER_STEP = 30_000  # whose arithmetic takes as long as a step's overhead
_NUMBA_STEPS = {"cached": 300, "new": 15_000}
_kalman_steps_done = 0.0


def for_random_run(
    cache: dict[Any, Any], key: Hashable, seed: Hashable, steps: int, numbers: int
) -> bool:
    """Whether to compile: once the plain runs add up to its cost, but never for a seed that ran."""
    plain: dict[Hashable, float] = cache.setdefault(("plain runs", key, steps, numbers), {})
    work = steps * (1 + numbers / _NUMBERS_PER_STEP)
    if seed not in plain and sum(plain.values()) + work < _COMPILE_STEPS:
        plain[seed] = work
    return seed not in plain


class Patience:
    """Compiles each kind of call within one run, once enough of them have been made."""

    def __init__(self, compile: Switch) -> None:
        self.compile, self.expected_calls = compile, 0
        self._calls: Counter[Hashable] = Counter()

    def __call__(self, kind: Hashable, steps: int) -> bool:
        if self.compile != "auto":
            return self.compile
        self._calls[kind] += 1
        calls = self._calls[kind]
        # A fourth call marks the kind that the run is made of.
        return (
            max(calls, self.expected_calls) if calls > 3 else calls
        ) * steps > _COMPILE_PATH_STEPS


def wants_numba(cost: Callable[[], float]) -> bool:
    """Whether loading the Kalman kernels repays, given the ``cost`` of this run without."""
    global _kalman_steps_done
    if "pyroda.kernels.kalman.passes" in sys.modules or _kalman_steps_done > _NUMBA_STEPS["cached"]:
        return True
    steps = cost()
    _kalman_steps_done += steps
    return steps > _NUMBA_STEPS["cached"] and (steps > _NUMBA_STEPS["new"] or _numba_has_cached())


def _numba_has_cached() -> bool:
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(__file__).parents[2] / "kernels/kalman")
    return any(folder.glob("*/filter.run_filter*.nbi"))
