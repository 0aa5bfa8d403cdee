"""The forecast and inflation that all ensemble Kalman filters share."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor

from pyroda.engines.beliefs import Cloud
from pyroda.engines.driver import Tensors
from pyroda.engines.recursive import Outcome, RecursiveFilter
from pyroda.model import traits
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.ops import ensemble
from pyroda.ops import weights as weighted
from pyroda.options import check_count, check_number


class _EnsembleFilter(RecursiveFilter):
    """An ensemble filter supplies ``_analyse``."""

    _requirements = (traits.continuous_states, traits.gaussian_readings)
    _why_dropped = "it is discrete. Use ParticleFilter."
    _failure_advice = (
        "the ensemble overflowed or collapsed. Check the model's stability and time step, or "
        "try more members"
    )

    def __init__(self, num_members: int, *, inflation: float = 1.0, **options: Any) -> None:
        self.num_members = check_count("num_members", num_members, 2)
        self.inflation = check_number("inflation", inflation, above=True)
        self._ensemble_space = False
        super().__init__(**options)

    def _analyse(
        self, members: Tensor, innovation: ensemble.Innovation, given: Tensors
    ) -> tuple[Tensor, Tensor]:
        """The updated members ``(B, N, n)`` and the log likelihood ``(B,)``."""
        raise NotImplementedError

    def _unreportable(self, space: StateSpace) -> frozenset[str]:
        return traits.discrete_extras(space)

    def _mode(self, space: StateSpace) -> RecursiveFilter:
        engine = copy.copy(self)
        # Ensemble space divides by the observation noise.
        many = space.sensors.size > self.num_members
        engine._ensemble_space = many and traits.noisy_readings(space) is None
        return engine

    def _start(self, space: StateSpace) -> Tensors:
        shape = (space.num_series, self.num_members, space.states.size)
        return {"members": space.readings.new_zeros(()).expand(shape)}

    def _noise_shapes(self, space: StateSpace) -> dict[str, tuple[int, ...]]:
        return {"process": (space.num_series, self.num_members, space.noise_size)}

    def _advance(self, carry: Tensors, step: Step, given: Tensors) -> Outcome:
        def forecast(state: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
            state = step.transition(state, noise)
            return state, step.predict(state)

        prior, forecasts = step.each(forecast, carry["members"], given["process"])
        members, log_likelihood = prior, prior.new_zeros(step.num_series)
        if step.program.observed:
            noise = step.noise_root() if step.has_correlated_noise else step.noise_scale()
            innovation = ensemble.innovation(forecasts, step.readings, step.present, noise)
            members, log_likelihood = self._analyse(prior, innovation, given)
            if self.inflation != 1:
                analysed = step.present.any(-1)[:, None, None]
                members = torch.where(analysed, ensemble.inflate(members, self.inflation), members)

        def reading_moments() -> tuple[Tensor, Tensor]:
            mean, variance = weighted.moments(forecasts)
            return mean, variance + step.noise_scale().square()

        log_likelihood = log_likelihood.to(prior.dtype)
        beliefs = Cloud(prior), Cloud(members)
        return Outcome({"members": members}, log_likelihood, *beliefs, reading_moments)
