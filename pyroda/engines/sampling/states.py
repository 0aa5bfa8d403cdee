"""The states under a marginal chain: a smoother's results, averaged over the draws."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np
import torch

from pyroda.engines.objective.fused import Values
from pyroda.engines.objective.integrated import SEED, Integrated
from pyroda.engines.objective.marginal import warnings_once
from pyroda.engines.runtime.handler import LikelihoodFilter
from pyroda.engines.runtime.progress import Progress
from pyroda.errors import ModelError, warn
from pyroda.options import Switch
from pyroda.precision import default_dtype
from pyroda.results.mixture import mix
from pyroda.results.posterior import Findings, Posterior
from pyroda.results.tracks import DeferredTrack
from pyroda.turns import in_turn

_MOST_RUNS = 400


@torch.no_grad()
def average_states(target: Integrated, drawn: Values, progress: Switch) -> Posterior:
    """From draws ``(chain, draw, ...)``. If it can, the work waits until it is asked for."""
    flat = {name: value.flatten(0, 1) for name, value in drawn.items()}
    total, dtype = max(map(len, flat.values())), torch.get_default_dtype()
    chosen = np.linspace(0, total - 1, min(total, _MOST_RUNS)).round().astype(int)
    flat = {
        name: value[chosen] for name, value in flat.items()
    }  # a copy, which the user cannot change

    def draw(index: int) -> Values:
        return {name: value[index] for name, value in flat.items()}

    smoother = _best_smoother(target, draw(0))

    @in_turn
    @cache
    @torch.no_grad()
    def whole() -> Posterior:
        # With the seed of the very run that was accepted, as exactness requires.
        tasks = (
            (target.task(smoother, own), int(own[SEED]) if SEED in own else None)
            for own in map(draw, range(len(chosen)))
        )
        bar = Progress(progress, f"States by {smoother._name}", len(chosen), "draw")
        with bar, default_dtype(dtype), warnings_once():
            return mix(_counted(smoother._solve_many(tasks), bar), len(chosen))

    if not target.is_self_contained:
        return whole()

    def later(name: str) -> Callable[..., Any]:
        return lambda *request: getattr(whole()._findings, name)(*request)

    findings = Findings(DeferredTrack(lambda: whole()._findings.states), future=later("future"))
    first = target.task(smoother, draw(0))
    findings.paths = later("paths") if smoother._draws_paths(first.space) else None
    return Posterior(smoother._name, first.outline(smoother._why_dropped), findings)


def _counted(results: Iterator[Posterior], bar: Progress) -> Iterator[Posterior]:
    for result in results:
        yield result
        bar.advance()


def _best_smoother(target: Integrated, values: Values) -> LikelihoodFilter:
    """The best of the filter's smoothers that suits the model, or else the filter."""
    engine = target.engine
    if not (smoothers := engine._smoothers()):
        warn(
            f"{engine._name} has no smoother with these options, so each state is given only "
            "the observations up to its own step. The parameters are given them all."
        )
        return copy.copy(engine)
    for smoother in smoothers:
        smoother._said = engine._said
    for smoother in smoothers[:-1]:
        try:
            target.task(smoother, values)
        except ModelError:
            continue
        return smoother
    return smoothers[-1]
