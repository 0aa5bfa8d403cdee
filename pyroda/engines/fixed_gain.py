"""Filters that carry one estimate and no uncertainty: 3D-Var and synchronization."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from pyroda.engines.base import Model
from pyroda.engines.beliefs import Point
from pyroda.engines.driver import Tensors
from pyroda.engines.ordering import slots_as_written
from pyroda.engines.outcome import Detail, Outcome
from pyroda.engines.recursive import Recursive
from pyroda.errors import ModelError, warn
from pyroda.model import traits
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.ops import variational
from pyroda.ops.background import Background
from pyroda.ops.linalg import jacobian
from pyroda.options import check_number
from pyroda.results.posterior import Findings
from pyroda.results.tracks import PointTrack, Track

# Beyond these sizes the observation operator is never formed as a matrix.
_DENSE_READINGS, _DENSE_ENTRIES = 256, 2**21


def _readings_reach_the_state(space: StateSpace) -> str | None:
    """Without covariances between sites, an analysis moves only the sites that are read."""
    programs = [segment.program for segment in space.segments[1:]]
    carried = {slot.name for program in programs for slot, _ in program.inputs}
    sensed = {slot.name for program in programs for slot, _ in program.sensed}
    if not carried or not sensed or carried & sensed:
        return None
    return (
        f"the readings depend on {sorted(sensed)}, but the next step on {sorted(carried)}, which "
        "no analysis would correct. Compute the readings from the state that the step returns"
    )


class _FixedGain(Recursive):
    """A fixed-gain filter supplies ``_analyse``. The forecast runs without process noise."""

    _requirements: tuple[traits.Check, ...] = (
        traits.continuous_states,
        traits.noise_driven,
        traits.gaussian_readings,
        traits.differentiable_readings,
    )
    _failure_advice = (
        "the numbers overflowed, or noise-free readings repeat each other. Check the model's "
        "stability and time step, and that the background covariance is positive definite"
    )
    _why_dropped = "this engine estimates only the state. Use ETKF or ExtendedKalmanFilter."

    def __init__(self, **options: Any) -> None:
        if "history" in options:
            raise TypeError(f"{self._name} keeps only its estimate, so it has no history option.")
        super().__init__(**options)

    def __call__(self, model: Model) -> NoReturn:
        raise ModelError(
            f"{self._name} yields no likelihood, so it cannot integrate the states out. Use "
            "ExtendedKalmanFilter or an ensemble filter as the handler."
        )

    def _analyse(self, step: Step, mean: Tensor, given: Tensors) -> variational.Analysis:
        raise NotImplementedError

    def _unreportable(self, space: StateSpace) -> frozenset[str]:
        return space.optional

    def _detail(self, space: StateSpace) -> Detail:
        return "moments"

    def _adapt(self, space: StateSpace) -> None:
        count = space.sensors.size
        small = count <= _DENSE_READINGS and count * space.states.size <= _DENSE_ENTRIES
        self._linear = traits.linear_readings(space) is None
        self._dense = small
        if not (small and self._linear) and self.compile == "auto":
            self.compile = False  # an iteration stops on the data, so it cannot be traced

    def _start(self, space: StateSpace) -> Tensors:
        shape = (space.num_series, space.states.size)
        return {"mean": space.readings.new_zeros(shape, dtype=torch.float64)}

    def _advance(self, carry: Tensors, step: Step, given: Tensors) -> Outcome:
        step = step.in_float64()
        prior = step.transition(carry["mean"], step.no_noise())
        expected = step.predict(prior)
        found = variational.Analysis(prior, torch.zeros_like(expected), step.present.new_ones(1))
        if step.program.observed:
            found = self._analyse(step, prior, given)
        return Outcome(
            {"mean": found.mean},
            prior.new_zeros(step.num_series),
            Point(prior),
            Point(found.mean),
            lambda: (expected, found.reading_variance),
            {"converged": found.converged.expand(step.num_series)},
        )

    def _track(self, record: Tensors, prefix: str, history: Callable[[], Tensors]) -> Track:
        advice = f"{self._name} carries no uncertainty. Use ExtendedKalmanFilter, EnKF or ETKF."
        return PointTrack(record[f"{prefix}mean"], advice)

    def _filtered(self, space: StateSpace, record: Tensors, seed: int) -> Findings:
        return replace(super()._filtered(space, record, seed), log_likelihoods=None)

    def _review(self, space: StateSpace, record: Tensors) -> None:
        super()._review(space, record)
        if (failed := ~record["diagnostic converged"].all(-1)).any():
            warn(
                f"The minimisation of {self._name} did not converge at {int(failed.sum())} steps, "
                f"first at {space.where(int(failed.int().argmax()))}."
            )


class ThreeDVar(_FixedGain):
    """3D-Var: each analysis weighs the readings against a fixed background covariance.

    Linear observations give a fixed gain. For nonlinear ones the cost is minimised at each step.

    Args:
        background_covariance: Over the flattened state: a variance, variances ``(n,)`` or in the
            shape of the state, a matrix ``(n, n)``, or a function that multiplies a vector
            ``(n,)`` by the matrix. Sites come in the order of the state's tuple or dict, and
            the real and imaginary part of a complex number are two components.
        compile, progress: As for every engine.
    """

    def __init__(self, background_covariance: Any, **options: Any) -> None:
        self._background = Background(background_covariance)
        super().__init__(**options)

    def _own_obstacle(self, space: StateSpace) -> str | None:
        background = self._background
        diagonal = background.function is None and background.values.dim() < 2
        return (
            self._obstacle(space)
            or (traits.linear_readings(space) and traits.noisy_readings(space))
            or (_readings_reach_the_state(space) if diagonal else None)
        )

    def _adapt(self, space: StateSpace) -> None:
        super()._adapt(space)
        if self._background.function is not None:
            self.compile = False  # compiled code could hold stale tensors of the function's

    def _constants(self, space: StateSpace) -> Tensors:
        return self._background.tensors(slots_as_written(space), space.device)

    def _analyse(self, step: Step, mean: Tensor, given: Tensors) -> variational.Analysis:
        problem = variational.Problem(
            mean,
            lambda rows: self._background.multiply(rows, given),
            step.predict,
            step.readings,
            step.present,
            step.noise(),
        )
        return variational.analyse(problem, linear=self._linear, dense=self._dense)


class SynchronizationFilter(_FixedGain):
    """Puts the readings in place of what they observe, and lets the dynamics carry the rest.

    It is 3D-Var in the limit of exact readings. Observations must be linear. Readings that
    disagree are weighed by their noise variances.

    Args:
        strength: The share of the way to go towards the readings; below 1 it is nudging.
        compile, progress: As for every engine.
    """

    _requirements = (*_FixedGain._requirements, traits.linear_readings, _readings_reach_the_state)

    def __init__(self, *, strength: float = 1.0, **options: Any) -> None:
        self.strength = check_number("strength", strength, 0, 1)
        super().__init__(**options)

    def _analyse(self, step: Step, mean: Tensor, given: Tensors) -> variational.Analysis:
        deviations = torch.where(step.present, step.noise_scale(), 1.0)
        noisy = (deviations > 0).all(-1, keepdim=True)
        deviations = torch.where(noisy, deviations, 1.0)

        def predict(state: Tensor) -> Tensor:
            return torch.where(step.present, step.predict(state), 0.0) / deviations

        readings = step.readings / deviations
        if self._dense:
            expected, sensors = jacobian(predict, mean)
            increment = variational.least_change(sensors, readings - expected, noisy)
        else:
            increment = variational.least_change_by_iteration(predict, mean, readings)
        unknown = torch.zeros_like(step.readings)
        return variational.Analysis(
            mean + self.strength * increment, unknown, step.present.new_ones(1)
        )
