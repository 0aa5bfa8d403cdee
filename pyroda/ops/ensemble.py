"""Ensemble Kalman updates. Members are ``(..., N, n)`` and their readings ``(..., N, m)``.

An update works in ensemble space or in observation space, whichever is smaller, and never
forms an ``n`` by ``n`` matrix. The small systems are solved in float64.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

_LOG_TWO_PI = math.log(2 * math.pi)


class Innovation(NamedTuple):
    """An ensemble's forecast of the readings, against the readings. Missing ones are zeroed.

    Attributes:
        anomalies: ``(..., N, m)``, divided by ``sqrt(N - 1)``.
        residual: ``(..., m)``, the readings less their mean forecast.
        noise: Deviations ``(..., m)``, or a lower triangular root ``(..., m, m)``; one for
            missing readings.
        present: ``(..., m)``.
    """

    anomalies: Tensor
    residual: Tensor
    noise: Tensor
    present: Tensor

    @property
    def correlated(self) -> bool:
        return self.noise.dim() > self.residual.dim()

    def noise_covariance(self) -> Tensor:
        return self.noise @ self.noise.mT if self.correlated else self.noise.square().diag_embed()

    def color(self, white: Tensor) -> Tensor:
        """Give standard normal rows ``(..., N, m)`` the covariance of the noise."""
        colored = white @ self.noise.mT if self.correlated else white * self.noise.unsqueeze(-2)
        return colored * self.present.unsqueeze(-2)

    def whiten(self, rows: Tensor) -> Tensor:
        if self.correlated:
            return torch.linalg.solve_triangular(self.noise.mT, rows, upper=True, left=False)
        return rows / self.noise.unsqueeze(-2)

    def log_density(self, distance: Tensor, log_scale: Tensor) -> Tensor:
        return -0.5 * (distance + _LOG_TWO_PI * self.present.double().sum(-1)) - log_scale

    def log_noise_scale(self) -> Tensor:
        return log_determinant(self.noise) if self.correlated else self.noise.log().sum(-1)


def innovation(forecasts: Tensor, readings: Tensor, present: Tensor, noise: Tensor) -> Innovation:
    """Compare the members' forecasts ``(..., N, m)`` with the readings ``(..., m)``."""
    forecasts = torch.where(present.unsqueeze(-2), forecasts, 0.0).double()
    mean = forecasts.mean(-2)
    anomalies = (forecasts - mean.unsqueeze(-2)) / math.sqrt(forecasts.shape[-2] - 1)
    return Innovation(anomalies, readings - mean, present_noise(noise.double(), present), present)


def present_noise(noise: Tensor, present: Tensor) -> Tensor:
    """Deviations or a root of the present readings' noise, with ones for the missing."""
    if noise.dim() == present.dim():
        return torch.where(present, noise, 1.0)
    rows = torch.where(present.unsqueeze(-1), noise, 0.0)
    return cholesky(rows @ rows.mT + (~present).to(noise.dtype).diag_embed())


def cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor; NaN, which the driver reports, for a matrix that has none."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] == 0, root, math.nan)


def log_determinant(root: Tensor) -> Tensor:
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


class Gain:
    """The Kalman gain of an ensemble, in factored form.

    Attributes:
        distance: The squared Mahalanobis length of the residual, ``(...)``.
        log_likelihood: The Gaussian log density of the residual, ``(...)``.
    """

    def __init__(self, innovation: Innovation, ensemble_space: bool) -> None:
        self._innovation, self._ensemble_space = innovation, ensemble_space
        anomalies, residual = innovation.anomalies, innovation.residual.unsqueeze(-2)
        if ensemble_space:
            self._white, residual = innovation.whiten(anomalies), innovation.whiten(residual)
            gram = self._white @ self._white.mT
            self._root = cholesky(gram + identity_like(gram))
            weights = torch.cholesky_solve(self._white @ residual.mT, self._root).mT
            # A sum of squares: the usual difference cancels when the readings are precise.
            misfit = residual - weights @ self._white
            self.distance = misfit.square().sum((-2, -1)) + weights.square().sum((-2, -1))
            log_scale = log_determinant(self._root) + innovation.log_noise_scale()
        else:
            self._root = cholesky(anomalies.mT @ anomalies + innovation.noise_covariance())
            white = torch.linalg.solve_triangular(self._root, residual.mT, upper=False)
            self.distance = white.square().sum((-2, -1))
            log_scale = log_determinant(self._root)
        self.log_likelihood = innovation.log_density(self.distance, log_scale)

    def weights(self, residuals: Tensor) -> tuple[Tensor, Tensor | None]:
        """Factors whose product ``(..., K, N)`` maps scaled anomalies to increments."""
        if self._ensemble_space:
            projected = self._white @ self._innovation.whiten(residuals).mT
            return torch.cholesky_solve(projected, self._root).mT, None
        return torch.cholesky_solve(residuals.mT, self._root).mT, self._innovation.anomalies.mT

    def apply(self, residuals: Tensor, members: Tensor) -> Tensor:
        """The increments ``(..., K, n)`` for rows of residuals ``(..., K, m)``."""
        left, right = self.weights(residuals)
        anomalies = centered(members) / math.sqrt(members.shape[-2] - 1)
        if right is None:
            return left.to(members.dtype) @ anomalies
        return (left @ (right @ anomalies.double())).to(members.dtype)


def perturbed_residuals(innovation: Innovation, white: Tensor) -> Tensor:
    """Each member's residual ``(..., N, m)`` against its own noisy copy of the readings.

    The perturbations are centred, so the mean moves exactly by the ensemble's gain.
    """
    forecasts = innovation.anomalies * math.sqrt(white.shape[-2] - 1)
    return (
        innovation.residual.unsqueeze(-2) + innovation.color(centered(white).double()) - forecasts
    )


def centered(members: Tensor) -> Tensor:
    return members - members.mean(-2, keepdim=True)


def inflate(members: Tensor, factor: Tensor | float) -> Tensor:
    """Multiply the anomalies of the members by ``factor``."""
    return members + (factor - 1) * centered(members)
