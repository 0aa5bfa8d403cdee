"""What ``MAP`` and ``MCMCSmoother`` share when a filter integrates the states out."""

from __future__ import annotations

import copy
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from pyroda.engines.base import Engine
from pyroda.engines.enks import EnKS
from pyroda.engines.ensemble import _EnsembleFilter
from pyroda.engines.extended import ExtendedKalmanFilter, ExtendedKalmanSmoother
from pyroda.engines.filter import Filter
from pyroda.engines.job import Job
from pyroda.engines.kalman import KalmanFilter, KalmanSmoother
from pyroda.engines.particle import ParticleFilter
from pyroda.engines.particle_smoother import ParticleSmoother
from pyroda.errors import ModelError, PyrodaWarning, warn
from pyroda.randomness import resolve_seed
from pyroda.results.posterior import Posterior


def check_filter(marginalize: Any) -> Filter | None:
    if marginalize is None or isinstance(marginalize, Filter):
        return marginalize
    raise ValueError(
        "marginalize must be a filter that yields a likelihood, such as "
        f"pyroda.KalmanSmoother() with its parentheses, not {marginalize!r}."
    )


def inner_filter(engine: Filter, outer: Engine, fix_noise: bool) -> Any:
    """A quiet copy of the filter. With fixed noise, its likelihood is an ordinary function."""
    engine = copy.copy(engine)
    engine.progress = False
    if getattr(engine, "autosave", None) is not None:
        raise ValueError(
            "A filter under marginalize runs many times, so it cannot honour autosave."
        )
    if engine.compile == "auto":
        engine.compile = outer.compile
    if engine.compile == "auto" and isinstance(engine, KalmanFilter):
        engine.compile = True  # many runs are to come
    if isinstance(engine, _EnsembleFilter | ParticleFilter):
        engine.seed = resolve_seed(engine.seed) if fix_noise else None
    return engine


def is_random(engine: Filter) -> bool:
    return isinstance(engine, _EnsembleFilter | ParticleFilter) and engine.seed is None


def run_given(engine: Filter, job: Job, values: dict[str, Tensor]) -> Posterior:
    """Run the filter with the parameters set to ``values``."""
    return engine._run(job.given(values))


def smoother_of(engine: Filter) -> Any:
    """The smoother that goes with a filter, which may be the filter itself."""
    smoother: Any = copy.copy(engine)
    if isinstance(engine, KalmanSmoother | ExtendedKalmanSmoother | EnKS | ParticleSmoother):
        return smoother
    if isinstance(engine, KalmanFilter):
        smoother.__class__ = KalmanSmoother
    elif isinstance(engine, ExtendedKalmanFilter) and engine.inflation >= 1:
        smoother.__class__ = ExtendedKalmanSmoother
    elif isinstance(engine, ParticleFilter) and not engine.regularization:
        smoother.__class__, smoother.backward_moves = ParticleSmoother, 1
    elif isinstance(engine, _EnsembleFilter) and engine.localization is None:
        smoother.__class__, smoother.lag = EnKS, None
    else:
        warn(
            f"{engine._name} has no smoother with these options, so each state is given only the "
            "readings up to its own step. The parameters are given them all."
        )
    return smoother


def run_smoother(smoother: Any, job: Job, values: dict[str, Tensor]) -> Posterior:
    try:
        return run_given(smoother, job, values)
    except ModelError:
        if not getattr(smoother, "backward_moves", 0):
            raise
    smoother.backward_moves = 0  # the ancestors alone are exact too, and need no density
    return run_given(smoother, job, values)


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
