"""Forecasts from the ends of whole paths: draws move on as particles, and a mode without noise."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from pyroda.engines.objective.path_model import PathModel
from pyroda.engines.particle.filter import ParticleFilter
from pyroda.engines.runtime.beliefs import Belief, Particles, Point, Summary
from pyroda.engines.runtime.driver import Given
from pyroda.engines.runtime.filter import Filter
from pyroda.engines.runtime.findings import point_track
from pyroda.engines.runtime.forecasting import Forecaster, forecast
from pyroda.engines.runtime.method import Detail, Method, Outcome
from pyroda.engines.runtime.task import Task
from pyroda.model import draws
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.randomness import resolve_seed
from pyroda.results.posterior import Posterior
from pyroda.tracing.graph import Graph
from pyroda.trees import flatten

_ADVICE = "A mode is forecast without uncertainty. Use MAP(marginalize=...) or a filter."


class _Mode(Filter):
    _track = staticmethod(partial(point_track, _ADVICE))

    def _detail(self, space: StateSpace) -> Detail:
        return "moments"

    def _start(self, space: StateSpace) -> Point:
        return Point(space.observations.new_zeros(space.num_series, space.states.size))

    def _method(self, space: StateSpace, detail: Detail) -> Method[Point]:
        return Method(_coast, None, self.compile)


def _coast(_: None, belief: Point, step: Step, given: Given) -> Outcome[Point]:
    ops = [op._replace(func=draws.centre) if op.func is draws.draw else op for op in step.graph.ops]
    moved = Point(step.with_graph(Graph(tuple(ops))).transition(belief.mean, step.no_noise()))

    def observed() -> Summary:
        return Summary(*step.observation_moments(moved.mean))

    return Outcome(moved, moved.mean.new_zeros(step.num_series), moved, moved, observed)


def future_of(model: PathModel, last: Tensor) -> Callable[..., Posterior]:
    """What forecasts from the last states: draws ``(B, N, n)``, or one estimate ``(B, n)``."""
    engine: Filter = _Mode()
    last = last.clone()  # the user may edit the result's own in place
    belief: Belief = Point(last)
    if last.dim() == 3:
        count = last.shape[1]
        engine = ParticleFilter(count, resampling=None, seed=resolve_seed(None))
        belief = Particles(last, last.new_full(last.shape[:2], -math.log(count)))

    def solve(task: Task) -> Posterior:
        found = engine._filtered(task, engine._pass(task, engine._detail(task.space)))
        found = replace(found, log_likelihoods=None, diagnostics={}, ending=None)
        return Posterior(model.engine, model.outline(task), found)

    task, forecaster = (
        Task(model.space, model.job),
        Forecaster(lambda job: Task(model.of(job), job), solve),
    )
    return partial(
        forecast, forecaster, task, lambda: task.space.ending(flatten(belief)), may_rerun=False
    )
