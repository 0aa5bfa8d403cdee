"""What ``MAP`` and ``MCMCSmoother`` share when a filter integrates the states out."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyroda.engines.runtime.engine import Engine
from pyroda.engines.runtime.handler import LikelihoodFilter
from pyroda.errors import PyrodaWarning
from pyroda.randomness import resolve_seed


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
