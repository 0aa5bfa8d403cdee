"""Forecasts from the ends of whole paths: draws move on as particles, and a mode without noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

from pyroda.engines.beliefs import Point
from pyroda.engines.driver import Tensors
from pyroda.engines.forecasting import forecast
from pyroda.engines.job import Job
from pyroda.engines.outcome import Detail, Outcome
from pyroda.engines.particle import ParticleFilter
from pyroda.engines.recursive import Recursive
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.randomness import resolve_seed
from pyroda.results.posterior import Findings, Posterior
from pyroda.results.tracks import PointTrack, Track

if TYPE_CHECKING:
    from pyroda.engines.whole_path import PathReading


class _FromPaths(Recursive):
    """Reads and reports the model as the engine that found the paths did."""

    reading: PathReading

    def _read(self, job: Job) -> StateSpace:
        return self.reading.of(job)

    def _wrap(self, space: StateSpace, findings: Findings) -> Posterior:
        findings = replace(findings, log_likelihoods=None, diagnostics={}, ending=None)
        return Posterior(self.reading.engine, self.reading.outline(space), findings)


class _Draws(_FromPaths, ParticleFilter):
    def _review(self, space: StateSpace, record: Tensors) -> None:
        """With no readings there are no weights to worry about."""


class _Mode(_FromPaths):
    def _detail(self, space: StateSpace) -> Detail:
        return "moments"

    def _start(self, space: StateSpace) -> Tensors:
        return {"mean": space.readings.new_zeros(space.num_series, space.states.size)}

    def _advance(self, carry: Tensors, step: Step, given: Tensors) -> Outcome:
        mean = step.transition(carry["mean"], step.no_noise())
        beliefs, nothing = (Point(mean), Point(mean)), mean.new_zeros(step.num_series)
        return Outcome({"mean": mean}, nothing, *beliefs, lambda: step.reading_moments(mean))

    def _track(self, record: Tensors, prefix: str, history: Callable[[], Tensors]) -> Track:
        advice = "A mode is forecast without uncertainty. Use MAP(marginalize=...) or a filter."
        return PointTrack(record[f"{prefix}mean"], advice)


def future_of(reading: PathReading, last: Tensor) -> Callable[..., Any]:
    """What forecasts from the last states: draws ``(B, N, n)``, or one estimate ``(B, n)``."""
    engine: _FromPaths = _Mode()
    carry = {"mean": last}
    if last.dim() == 3:
        count = last.shape[1]
        engine = _Draws(count, resampling=None, seed=resolve_seed(None))
        carry = {"members": last, "log_weights": last.new_full(last.shape[:2], -math.log(count))}
    engine.reading, space = reading, reading.space
    return partial(forecast, engine, space, lambda: space.ending(carry), may_rerun=False)
