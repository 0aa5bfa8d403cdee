"""A step's forecast from its Jacobians about the mean."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyroda.engines.runtime.beliefs import Gaussian
from pyroda.model.step import Step
from pyroda.ops.gaussian import Forecast
from pyroda.ops.kalman.system import apply
from pyroda.ops.linalg import jacobian


class Linearization(NamedTuple):
    transition: Tensor
    wide: Tensor  #: the root of the forecast: the carried columns, and then the noise's
    drift: Tensor
    sensors: Tensor
    noise: Tensor
    bias: Tensor


@dataclass(frozen=True)
class Linearize:
    keep: bool

    def __call__(self, step: Step, belief: Gaussian) -> tuple[Forecast, Linearization | None]:
        mean, size = belief.mean, belief.mean.shape[-1]
        predicted, slopes = jacobian(
            lambda joint: step.transition(joint[:, :size], joint[:, size:]),
            torch.cat([mean, step.no_noise()], -1),
        )
        wide = torch.cat([slopes[..., :size] @ belief.root, slopes[..., size:]], -1)
        expected, sensors = jacobian(step.predict, predicted)
        forecast = Forecast(predicted, wide, expected, sensors @ wide)
        if not self.keep:
            return forecast, None
        unused = step.program.noise_size - step.program.own_noise_size
        return forecast, Linearization(
            slopes[..., :size],
            torch.nn.functional.pad(wide, (0, unused)),
            predicted - apply(slopes[..., :size], mean),
            sensors,
            step.noise_root(),
            expected - apply(sensors, predicted),
        )
