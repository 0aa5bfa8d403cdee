"""What ``MAP`` and ``MCMCSmoother`` share when a filter integrates the states out."""

from __future__ import annotations

import copy
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from pyroda.engines.runtime.engine import Engine
from pyroda.engines.runtime.handler import LikelihoodFilter
from pyroda.engines.runtime.job import Job
from pyroda.errors import ModelError, PyrodaWarning, warn
from pyroda.randomness import resolve_seed
from pyroda.results.posterior import Posterior


def check_filter(marginalize: Any) -> LikelihoodFilter | None:
    if marginalize is None or isinstance(marginalize, LikelihoodFilter):
        return marginalize
    raise ValueError(
        "marginalize must be a filter that yields a likelihood, such as "
        f"pyroda.KalmanSmoother() with its parentheses, not {marginalize!r}."
    )


def inner_filter(given: LikelihoodFilter, outer: Engine, fix_noise: bool) -> LikelihoodFilter:
    """A quiet copy of the filter. With fixed noise, its likelihood is an ordinary function."""
    engine = given._for_many_runs(outer.compile)
    if engine._is_random:
        engine.seed = resolve_seed(engine.seed) if fix_noise else None
    return engine


def is_noisy(engine: LikelihoodFilter) -> bool:
    return engine._is_random and engine.seed is None


class Smoothing:
    """Runs the best of a filter's smoothers that suits the model, or else the filter."""

    def __init__(self, engine: LikelihoodFilter) -> None:
        self._engines = engine._smoothers()
        if not self._engines:
            self._engines = [copy.copy(engine)]
            warn(
                f"{engine._name} has no smoother with these options, so each state is given only "
                "the observations up to its own step. The parameters are given them all."
            )
        for own in self._engines:
            own._said = engine._said

    def __call__(self, job: Job, values: dict[str, Tensor], seed: int | None) -> Posterior:
        while True:
            engine = self._engines[0]
            engine.seed = engine.seed if seed is None else seed
            try:
                return run_given(engine, job, values)
            except ModelError:
                if len(self._engines) == 1:
                    raise
                del self._engines[0]


def run_given(engine: LikelihoodFilter, job: Job, values: dict[str, Tensor]) -> Posterior:
    """Run the filter with the parameters set to ``values``."""
    return engine._run(job.given(values))


@contextmanager
def warnings_once() -> Iterator[None]:
    """Let through only the first of each kind of pyroda's warnings, for a filter run many times."""
    seen: set[str] = set()
    show = warnings.showwarning

    def once(message: Any, category: Any, *rest: Any, **named: Any) -> None:
        kind = re.sub(r"[\d.]+", "", str(message))[:30]
        if category is not PyrodaWarning or kind not in seen:
            seen.add(kind)
            show(message, category, *rest, **named)

    warnings.showwarning = once
    try:
        yield
    finally:
        warnings.showwarning = show
