"""The extended Kalman filter and smoother: the model linearised about the running estimate."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch

from pyroda.engines.gaussian import kalman
from pyroda.engines.gaussian.base import Forecasting, GaussianFilter
from pyroda.engines.gaussian.linearize import Linearization, Linearize
from pyroda.engines.runtime.handler import LikelihoodFilter
from pyroda.engines.runtime.memory import require_memory
from pyroda.engines.runtime.method import Detail
from pyroda.engines.runtime.outliers import OUTLIERS, leaving_out
from pyroda.engines.runtime.run import Pass
from pyroda.model import traits
from pyroda.model.matrices import taking_over
from pyroda.model.state_space import StateSpace
from pyroda.ops.kalman.system import LinearSystem
from pyroda.options import check_number
from pyroda.results.posterior import Findings


class ExtendedKalmanFilter(GaussianFilter):
    """The Kalman filter on Jacobians from autograd, for mildly nonlinear Gaussian models.

    Args:
        inflation: Multiplies the deviations, and so the covariance twice, after each analysis.
        history: Whether to keep every step's covariance. "auto" keeps it if it is small, and
            otherwise repeats the run when it is asked for.
        outlier_threshold, checkpoint, truncate, autosave, autosave_seconds: As for ``EnKF``.
        compile, progress: As for every engine.
    """

    _requirements = (*GaussianFilter._requirements, traits.differentiable)

    def _forecasting(self, detail: Detail) -> Forecasting:
        return Linearize(keep=False)

    def _smoothers(self) -> list[LikelihoodFilter]:
        settings = {name: value for name, value in self._settings.items() if name != "seed"}
        return [ExtendedKalmanSmoother(**settings)] if self.inflation >= 1 else []


class ExtendedKalmanSmoother(ExtendedKalmanFilter):
    """The exact smoother of the model as the extended filter linearised it.

    It also draws joint paths. Inflation counts as extra process noise, so it must be at least 1.
    """

    def __init__(self, *, inflation: float = 1.0, **options: Any) -> None:
        super().__init__(inflation=check_number("inflation", inflation, 1), **options)

    def _detail(self, space: StateSpace) -> Detail:
        width = 2 * space.states.size + space.noise_size + space.sensors.size
        size = 16 * space.num_steps * space.num_series * width**2
        advice = "Use EnKS or FourDVar, or fewer steps."
        require_memory(size, space.device, "The linearised model", advice)
        return super()._detail(space)

    def _forecasting(self, detail: Detail) -> Forecasting:
        return Linearize(keep=detail != "likelihood")

    def _draws_paths(self, space: StateSpace) -> bool:
        return True

    def _smooth(self, space: StateSpace, done: Pass, filtered: Findings) -> Findings:
        if self.outlier_threshold is not None:
            space = leaving_out(space, done.report.diagnostics[OUTLIERS])
        linear: Linearization = done.report.kept
        carried, process = linear.wide.tensor_split([space.states.size], -1)
        if self.inflation != 1:
            analysed = space.present.any(-1).roll(1, 0)[..., None, None]
            added = math.sqrt(1 - self.inflation**-2) * carried * analysed
            process = torch.cat([process, added], -1)
        absent = ~space.present
        matrices = [linear.transition, process]
        matrices += [
            own.masked_fill(absent[..., None], 0) for own in (linear.sensors, linear.noise)
        ]
        by_step = [linear.drift, linear.bias.masked_fill(absent, 0)]
        system = LinearSystem._make(
            [
                *(tensor.transpose(0, 1) for tensor in matrices),
                torch.arange(space.num_steps, device=space.device),
                *(
                    tensor.transpose(0, 1)
                    for tensor in (*by_step, space.observations, space.present)
                ),
            ]
        )
        smoothed = kalman.solve(
            taking_over(system, space), smooth=True, fast=self.compile is not False
        )
        return replace(filtered, states=smoothed.states, paths=smoothed.paths)
