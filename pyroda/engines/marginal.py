"""What ``MAP`` and ``MCMCSmoother`` share when a filter integrates the states out."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import pyro
from torch import Tensor

from pyroda.engines.base import Engine, Model
from pyroda.engines.filter import Filter
from pyroda.engines.recursive import RecursiveFilter
from pyroda.randomness import resolve_seed
from pyroda.results.posterior import Posterior


def check_filter(marginalize: Any) -> Filter | None:
    if marginalize is None or isinstance(marginalize, Filter):
        return marginalize
    raise ValueError(
        "marginalize must be a filter that yields a likelihood, such as "
        f"pyroda.KalmanSmoother() with its parentheses, not {marginalize!r}."
    )


def inner_filter(engine: Filter, outer: Engine, fix_noise: bool) -> Filter:
    """A quiet copy of the filter. With fixed noise, its likelihood is an ordinary function."""
    engine = copy.copy(engine)
    engine.progress = False
    if engine.compile == "auto":
        engine.compile = outer.compile
    if isinstance(engine, RecursiveFilter):
        engine.seed = resolve_seed(engine.seed) if fix_noise else None
    return engine


def run_given(
    engine: Filter, model: Model, args: Sequence[Any], kwargs: Any, values: dict[str, Tensor]
) -> Posterior:
    """Run the filter with the parameters set to ``values``."""
    return engine.run(pyro.condition(model, values), *args, **kwargs)
