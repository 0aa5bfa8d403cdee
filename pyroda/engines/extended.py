"""The extended Kalman filter and smoother: the model linearised about the running estimate."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyroda.engines import kalman
from pyroda.engines.driver import Tensors
from pyroda.engines.gaussian import _GaussianFilter
from pyroda.engines.memory import require_memory
from pyroda.engines.outcome import Detail
from pyroda.model import traits
from pyroda.model.matrices import taking_over
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.ops.gaussian import Forecast
from pyroda.ops.kalman import LinearSystem, apply
from pyroda.ops.linalg import jacobian
from pyroda.options import check_number
from pyroda.results.posterior import Findings


class ExtendedKalmanFilter(_GaussianFilter):
    """The Kalman filter on Jacobians from autograd, for mildly nonlinear Gaussian models.

    Args:
        inflation: Multiplies the deviations, and so the covariance twice, after each analysis.
        history: Whether to keep every step's covariance. "auto" keeps it if it is small, and
            otherwise repeats the run when it is asked for.
        checkpoint, truncate, autosave, autosave_seconds: As for ``EnKF``.
        compile, progress: As for every engine.
    """

    _requirements = (*_GaussianFilter._requirements, traits.differentiable)

    def _forecast(self, step: Step, mean: Tensor, root: Tensor) -> tuple[Forecast, Tensors]:
        size = mean.shape[-1]
        predicted, slopes = jacobian(
            lambda joint: step.transition(joint[:, :size], joint[:, size:]),
            torch.cat([mean, step.no_noise()], -1),
        )
        wide = torch.cat([slopes[..., :size] @ root, slopes[..., size:]], -1)
        expected, sensors = jacobian(step.predict, predicted)
        forecast = Forecast(predicted, wide, expected, sensors @ wide)
        return forecast, self._linearization(step, mean, slopes, sensors, forecast)

    def _linearization(
        self, step: Step, mean: Tensor, slopes: Tensor, sensors: Tensor, forecast: Forecast
    ) -> Tensors:
        return {}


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

    def _linearization(
        self, step: Step, mean: Tensor, slopes: Tensor, sensors: Tensor, forecast: Forecast
    ) -> Tensors:
        if self._detail_wanted == "likelihood":
            return {}
        size, unused = mean.shape[-1], step.program.noise_size - step.program.own_noise_size
        return {
            "transition": slopes[..., :size],
            "wide": torch.nn.functional.pad(forecast.root, (0, unused)),
            "drift": forecast.mean - apply(slopes[..., :size], mean),
            "sensors": sensors,
            "noise": step.noise_root(),
            "bias": forecast.reading_mean - apply(sensors, forecast.mean),
        }

    def _findings(self, space: StateSpace, record: Tensors, seed: int) -> Findings:
        carried, process = record["wide"].tensor_split([space.states.size], -1)
        if self.inflation != 1:
            analysed = space.present.any(-1).roll(1, 0)[..., None, None]
            added = math.sqrt(1 - self.inflation**-2) * carried * analysed
            process = torch.cat([process, added], -1)
        absent = ~space.present
        matrices = [record["transition"], process]
        matrices += [
            record[name].masked_fill(absent[..., None], 0) for name in ("sensors", "noise")
        ]
        by_step = [record["drift"], record["bias"].masked_fill(absent, 0)]
        system = LinearSystem._make(
            [
                *(tensor.transpose(0, 1) for tensor in matrices),
                torch.arange(space.num_steps, device=space.device),
                *(tensor.transpose(0, 1) for tensor in (*by_step, space.readings, space.present)),
            ]
        )
        smoothed = kalman.solve(
            taking_over(system, space), smooth=True, fast=self.compile is not False
        )
        filtered = self._filtered(space, record, seed)
        return replace(filtered, states=smoothed.states, paths=smoothed.paths)
