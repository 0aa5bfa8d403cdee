"""What the extended and unscented filters share: a mean and a root, carried in float64."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyroda.engines.beliefs import Gaussian
from pyroda.engines.driver import Tensors
from pyroda.engines.memory import fits_dense_covariance
from pyroda.engines.outcome import Outcome
from pyroda.engines.recursive import RecursiveFilter
from pyroda.model import traits
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.ops import gaussian
from pyroda.ops.linalg import triangular_root
from pyroda.options import check_number
from pyroda.results.tracks import GaussianTrack, Track


class _GaussianFilter(RecursiveFilter):
    """A Gaussian filter supplies ``_forecast``."""

    _requirements: tuple[traits.Check, ...] = (
        fits_dense_covariance,
        traits.gaussian_dynamics,
        traits.continuous_states,
        traits.gaussian_readings,
    )
    _why_dropped = "it is not a smooth function of Gaussian sites. Use ParticleFilter."
    _failure_advice = (
        "the numbers overflowed, or a noise-free reading was already known exactly. Check the "
        "model's stability and time step, or give the reading some noise"
    )
    _remedies = ", or try inflation or an ensemble filter"
    _first_order_only = True

    def __init__(self, *, inflation: float = 1.0, **options: Any) -> None:
        self.inflation = check_number("inflation", inflation, above=True)
        super().__init__(**options)

    def _forecast(
        self, step: Step, mean: Tensor, root: Tensor
    ) -> tuple[gaussian.Forecast, Tensors]:
        """The forecast from a belief, and anything to keep for a smoother."""
        raise NotImplementedError

    def _unreportable(self, space: StateSpace) -> frozenset[str]:
        return traits.non_gaussian_extras(space)

    def _start(self, space: StateSpace) -> Tensors:
        size = space.states.size
        zero = space.readings.new_zeros((), dtype=torch.float64)
        mean = zero.expand(space.num_series, size)
        return {"mean": mean, "root": zero.expand(*mean.shape, size)}

    def _advance(self, carry: Tensors, step: Step, given: Tensors) -> Outcome:
        step = step.in_float64()
        forecast, extras = self._forecast(step, carry["mean"], carry["root"])
        if step.program.observed:
            mean, root, log_likelihood = gaussian.update(
                forecast, step.readings, step.present, step.noise()
            )
            if self.inflation != 1:
                root = torch.where(step.present.any(-1)[:, None, None], self.inflation * root, root)
        else:
            mean, root = forecast.mean, triangular_root(forecast.root)
            log_likelihood = mean.new_zeros(step.num_series)
        if self._detail_wanted == "history":
            joint = torch.cat([forecast.reading_root, step.noise_root()], -1)
            extras["reading_covariance"] = joint @ joint.mT

        def reading_moments() -> tuple[Tensor, Tensor]:
            variance = forecast.reading_root.square().sum(-1) + step.noise_scale().square()
            return forecast.reading_mean, variance

        beliefs = Gaussian(forecast.mean, forecast.root), Gaussian(mean, root)
        carry = {"mean": mean, "root": root}
        return Outcome(carry, log_likelihood, *beliefs, reading_moments, extras=extras)

    def _track(self, record: Tensors, prefix: str, history: Callable[[], Tensors]) -> Track:
        mean, variance = record[f"{prefix}mean"], record[f"{prefix}variance"]
        return GaussianTrack(mean, variance, lambda: history()[f"{prefix}covariance"].to(mean))
