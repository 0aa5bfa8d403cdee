"""The stochastic ensemble Kalman filter."""

from __future__ import annotations

from torch import Tensor

from pyroda.engines.driver import Tensors
from pyroda.engines.ensemble import _EnsembleFilter
from pyroda.model.state_space import StateSpace
from pyroda.ops import ensemble


class EnKF(_EnsembleFilter):
    """The ensemble Kalman filter with perturbed observations.

    The dynamics and the observation operator may be nonlinear; the observation noise must be
    Gaussian and independent of the state.

    Args:
        num_members: The size of the ensemble.
        inflation: Multiplies the anomalies after each analysis.
        seed: Makes runs repeat exactly.
        history: Whether to keep every step's ensemble, which quantiles and covariances need.
            "auto" keeps it if it is small, and otherwise repeats the run when it is asked for.
        compile, progress: As for every engine.
    """

    def _noise_shapes(self, space: StateSpace) -> dict[str, tuple[int, ...]]:
        shape = (space.num_series, self.num_members, space.sensors.size)
        return super()._noise_shapes(space) | {"perturbation": shape}

    def _analyse(
        self, members: Tensor, innovation: ensemble.Innovation, given: Tensors
    ) -> tuple[Tensor, Tensor]:
        gain = ensemble.Gain(innovation, self._ensemble_space)
        residuals = ensemble.perturbed_residuals(innovation, given["perturbation"])
        return members + gain.apply(residuals, members), gain.log_likelihood
