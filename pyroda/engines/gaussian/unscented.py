"""The unscented Kalman filter: a few well-placed points in place of Jacobians."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyroda.engines.gaussian.base import Forecasting, GaussianFilter
from pyroda.engines.runtime.beliefs import Gaussian
from pyroda.engines.runtime.method import Detail
from pyroda.errors import ModelError
from pyroda.model.step import Step
from pyroda.ops import gaussian
from pyroda.ops.linalg import identity_like
from pyroda.options import check_number


class UnscentedKalmanFilter(GaussianFilter):
    """The square-root unscented filter. It needs no derivatives of the model.

    Sigma points cover the state and the process noise together, ``d`` dimensions in all, so the
    noise may enter in any way. They lie ``alpha * sqrt(d + kappa)`` deviations out.

    Args:
        alpha, beta, kappa: The parameters of the scaled unscented transform. By default
            ``kappa`` is ``3 - d``, which matches the Gaussian's fourth moment.

    The other options are those of ``ExtendedKalmanFilter``.
    """

    def __init__(
        self, *, alpha: float = 1.0, beta: float = 0.0, kappa: float | None = None, **options: Any
    ) -> None:
        self.alpha = check_number("alpha", alpha, above=True)
        self.beta = check_number("beta", beta)
        self.kappa = None if kappa is None else check_number("kappa", kappa, -math.inf)
        super().__init__(**options)

    def _forecasting(self, detail: Detail) -> Forecasting:
        return _SigmaPoints(self.alpha, self.beta, self.kappa)


@dataclass(frozen=True)
class _SigmaPoints:
    alpha: float
    beta: float
    kappa: float | None

    def __call__(self, step: Step, belief: Gaussian) -> tuple[gaussian.Forecast, None]:
        mean, root = belief
        # The root is triangular, so its later columns move nothing that the step reads.
        size, read, noise = mean.shape[-1], step.program.carried_size, step.no_noise()
        pad, width = torch.nn.functional.pad, read + noise.shape[-1]
        noise_root = pad(identity_like(noise), (read, 0)).expand(len(mean), -1, -1)
        joint_root = torch.cat([pad(root[..., :read], (0, width - read)), noise_root], -2)
        if self.kappa is not None and width and width + self.kappa <= 0:
            raise ModelError(f"kappa must be above {-width} for this model, not {self.kappa:g}.")
        squared = 3 if self.kappa is None or not width else width + self.kappa

        def both(point: Tensor) -> Tensor:
            state = step.transition(point[:, :size], point[:, size:])
            return torch.cat([state, step.predict(state)], -1)

        center, wide = gaussian.unscented(
            lambda points: step.each(both, points),
            torch.cat([mean, noise], -1),
            joint_root,
            self.alpha * math.sqrt(squared),
            self.beta - self.alpha**2,
        )
        parts = center[:, :size], wide[:, :size], center[:, size:], wide[:, size:]
        return gaussian.Forecast(*parts), None
