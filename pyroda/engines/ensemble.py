"""What all ensemble Kalman filters share: the forecast, inflation, rotation and augmentation."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from pyroda.devices import any_true
from pyroda.engines.beliefs import Cloud
from pyroda.engines.driver import Shapes, Tensors, no_rows
from pyroda.engines.memory import require_memory
from pyroda.engines.ordering import slots_as_written
from pyroda.engines.outcome import Outcome
from pyroda.engines.placement import Build, Placement, site_of
from pyroda.engines.recursive import RecursiveFilter
from pyroda.errors import ModelError
from pyroda.localization import Localization
from pyroda.model import traits
from pyroda.model.lifting import Lift
from pyroda.model.program import Program, is_hidden
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.ops import ensemble
from pyroda.ops import weights as weighted
from pyroda.options import check_count, check_flag, check_number
from pyroda.randomness import check_seed
from pyroda.results.posterior import Findings, Posterior

# Below this many local analyses in a run, loading Numba costs more than it saves.
_KERNEL_WORK = 5000
_COVARIANCE_COPIES = 4
_LARGE_ENSEMBLE, _BATCH_NUMBERS = 2**20, 2**18  # numbers


@dataclass
class Analysis:
    """Updated members ``(B, N, n)``, the log likelihood ``(B,)``, and what a smoother needs."""

    members: Tensor
    log_likelihood: Tensor
    extras: Tensors = field(default_factory=dict)


class _EnsembleFilter(RecursiveFilter):
    """An ensemble filter supplies ``_analyse``, and ``_tables`` if it can be localised."""

    _requirements: tuple[traits.Check, ...] = (traits.continuous_states, traits.gaussian_readings)
    _why_dropped = "it is discrete (use ParticleFilter), or the localization has no place for it."
    _failure_advice = (
        "the ensemble overflowed or collapsed, or the readings are too precise for it to fit "
        "them all. Check the model's stability and time step, give the readings more noise, or "
        "try more members or EAKF"
    )
    _remedies = ", or try inflation, localization or more members"
    _adapts_locally = False
    _analyses_every_step = False

    def __init__(
        self,
        num_members: int,
        *,
        inflation: float | Literal["adaptive"] = 1.0,
        additive_inflation: Any = None,
        relaxation: float = 0.0,
        rotate: bool = False,
        localization: Localization | None = None,
        augment: bool | Iterable[str] = False,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        self.num_members = check_count("num_members", num_members, 2)
        self._adaptive = isinstance(inflation, str) and inflation == "adaptive"
        self.inflation = (
            inflation if self._adaptive else check_number("inflation", inflation, above=True)
        )
        self.additive_inflation = _deviations(additive_inflation)
        self.relaxation = check_number("relaxation", relaxation, 0, 1)
        self.rotate = check_flag("rotate", rotate)
        self.localization = self._check_localization(localization)
        self.augment = _augmented_names(augment)
        if self.augment:
            self._lift = Lift(
                None if isinstance(self.augment, bool) else frozenset(self.augment), True
            )
        super().__init__(**options)
        self.seed = check_seed(seed)

    def _check_localization(self, localization: Any) -> Localization | None:
        if localization is None:
            return None
        if not isinstance(localization, Localization):
            raise ValueError(f"localization must be a pyroda.Localization, not {localization!r}.")
        if type(self)._tables is _EnsembleFilter._tables:
            raise ValueError(f"{self._name} cannot honour localization. Use LETKF, EAKF or EnKF.")
        if self._adaptive and not self._adapts_locally:
            raise ValueError('inflation="adaptive" with localization needs LETKF.')
        return localization

    def _analyse(
        self, members: Tensor, innovation: ensemble.Innovation, given: Tensors
    ) -> Analysis:
        raise NotImplementedError

    def _tables(self) -> Build:
        """What makes the tables of neighbours that a localised analysis is given."""
        raise NotImplementedError

    def _own_obstacle(self, space: StateSpace) -> str | None:
        return self._obstacle(space) or traits.learnable_parameters(space)

    def _unreportable(self, space: StateSpace) -> frozenset[str]:
        dropped = traits.discrete_extras(space)
        if self.localization is None:
            return dropped
        coordinates = self.localization._state_coords
        placed = {*space.recording.lifted, *(coordinates if isinstance(coordinates, dict) else ())}
        return dropped | (space.optional - placed)

    def _adapt(self, space: StateSpace) -> None:
        self._noisy = traits.noisy_readings(space) is None
        self._independent = traits.independent_readings(space) is None
        # Ensemble space divides by the observation noise.
        self._ensemble_space = self._noisy and space.sensors.size > self.num_members
        self._lifted = bool(space.recording.lifted)
        self._placement, self._kernel = None, False
        if self._forms_reading_covariance(space):
            what = f"Without noise, the covariance of {space.sensors.size:,} readings"
            size = 8 * _COVARIANCE_COPIES * space.num_series * space.sensors.size**2
            require_memory(size, space.device, what, "Give every reading some noise, or use EAKF.")
        if self.localization is not None:
            self._placement = Placement(self.localization, space)
            work = space.num_steps * space.num_series * (space.states.size + space.sensors.size)
            wanted = work >= _KERNEL_WORK if self.compile == "auto" else self.compile
            self._kernel = wanted and space.device.type == "cpu" and not space.requires_grad
        numbers = space.num_series * self.num_members * space.states.size
        if self.compile == "auto" and numbers > _LARGE_ENSEMBLE:
            self.compile = False  # tracing would hold every intermediate of every member at once

    def _forms_reading_covariance(self, space: StateSpace) -> bool:
        return not self._noisy

    def _start(self, space: StateSpace) -> Tensors:
        shape = (space.num_series, self.num_members, space.states.size)
        return {"members": space.readings.new_zeros(()).expand(shape)}

    def _noise_shapes(self, space: StateSpace, program: Program) -> Shapes:
        lead = (space.num_series, self.num_members)
        shapes: Shapes = {"process": (*lead, program.own_noise_size)}
        if self.additive_inflation is not None and program.observed:
            shapes["additive"] = (*lead, space.essential_size)
        if self.rotate and (program.observed or self._analyses_every_step):
            shapes["rotation"] = (*lead, self.num_members)
        return shapes

    def _constants(self, space: StateSpace) -> Tensors:
        constants = {}
        if self.additive_inflation is not None:
            constants["additive scale"] = _by_column(self.additive_inflation, space)
        if self._placement is not None:
            constants |= self._placement.constants(self._tables())
            if self._lifted:
                constants["shared"] = self._placement.shared.to(space.device)
        return constants

    def _rows(self, space: StateSpace) -> Callable[[slice], Tensors]:
        return no_rows if self._placement is None else partial(self._placement.rows, self._tables())

    def _advance(self, carry: Tensors, step: Step, given: Tensors) -> Outcome:
        prior, forecasts = _forecast(step, carry["members"], given["process"])
        analysis = Analysis(prior, prior.new_zeros(step.num_series))
        if step.program.observed or self._analyses_every_step:
            noise = step.noise_scale() if self._independent else step.noise_root()
            innovation = ensemble.innovation(forecasts, step.readings, step.present, noise)
            analysis = self._inflate_and_analyse(prior, innovation, given)
            self._finish(analysis, prior, step, given)

        def reading_moments() -> tuple[Tensor, Tensor]:
            mean, variance = weighted.moments(forecasts)
            return mean, variance + step.noise_scale().square()

        beliefs = Cloud(prior), Cloud(analysis.members)
        carry = {"members": analysis.members}
        return Outcome(
            carry, analysis.log_likelihood, *beliefs, reading_moments, {}, analysis.extras
        )

    def _inflate_and_analyse(
        self, members: Tensor, innovation: ensemble.Innovation, given: Tensors
    ) -> Analysis:
        if not self._adaptive or self._placement is not None:
            return self._analyse(members, innovation, given)
        factor, log_likelihood = ensemble.finite_size_inflation(innovation, self._ensemble_space)
        members = ensemble.inflate(members, factor.to(members))
        analysis = self._analyse(members, innovation.inflated(factor), given)
        analysis.log_likelihood = log_likelihood  # the factor has already seen the readings
        return analysis

    def _finish(self, analysis: Analysis, prior: Tensor, step: Step, given: Tensors) -> None:
        """Restore the spread that sampling error takes away, in the series that had readings."""
        members, analysed = analysis.members, step.present.any(-1)[:, None, None]
        if self.relaxation:
            members = ensemble.relax_to_prior_spread(members, prior, self.relaxation)
        if not isinstance(self.inflation, str) and self.inflation != 1:
            members = ensemble.inflate(members, self.inflation)
        if "additive" in given:
            added = given["additive scale"] * ensemble.centered(given["additive"])
            members = members + torch.nn.functional.pad(
                added, (0, members.shape[-1] - added.shape[-1])
            )
        if "rotation" in given:
            rotation = ensemble.rotation(given["rotation"])
            members = ensemble.rotate(members, rotation)
            if analysis.extras:
                analysis.extras["rotation"] = rotation
        if self._lifted:
            members = step.each(step.constrain, members)
        analysis.members = torch.where(analysed, members, prior)

    def _wrap(self, space: StateSpace, findings: Findings) -> Posterior:
        posterior = super()._wrap(space, findings)
        for name in space.recording.lifted:
            means = posterior[name].mean if name in posterior else torch.empty(0)
            posterior.parameters[name] = means[-1] if len(means) else posterior.initial[name].mean
        return posterior


def _forecast(step: Step, members: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The moved members ``(B, N, n)`` and their readings ``(B, N, m)``.

    On the CPU a large ensemble goes in batches, as a step holds dozens of intermediate states.
    """

    def move(state: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        state = step.transition(state, noise)
        return state, step.predict(state)

    if members.numel() <= _LARGE_ENSEMBLE or members.device.type != "cpu":
        return step.each(move, members, noise)
    count = max(1, _BATCH_NUMBERS // members[:, 0].numel())
    moved = members.new_empty(members.shape)
    readings = members.new_empty(*members.shape[:2], step.readings.shape[-1])
    for start in range(0, members.shape[1], count):
        batch = slice(start, start + count)
        moved[:, batch], readings[:, batch] = step.each(move, members[:, batch], noise[:, batch])
    return moved, readings


def _augmented_names(augment: Any) -> bool | tuple[str, ...]:
    if isinstance(augment, bool):
        return augment
    names = [augment] if isinstance(augment, str) or not isinstance(augment, Iterable) else augment
    names = tuple(names)
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"augment must be True, False or names of parameters, not {augment!r}.")
    return names


def _deviations(given: Any) -> Tensor | None:
    if given is None:
        return None
    try:
        values = torch.as_tensor(given, dtype=torch.float64)
        if not any_true(~(values.isfinite() & (values >= 0))):
            return values
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(f"additive_inflation must be deviations of zero or more, not {given!r}.")


def _by_column(deviations: Tensor, space: StateSpace) -> Tensor:
    """The deviations over the state's columns; zero for lagged copies and for parameters."""
    slots = [s for s in slots_as_written(space) if s.name not in space.optional]
    own = [
        s for s in slots if not is_hidden(s.name) and site_of(s.name) not in space.recording.lifted
    ]
    columns = torch.cat([torch.arange(0), *(torch.arange(s.start, s.columns.stop) for s in own)])
    if deviations.dim() and deviations.numel() != len(columns):
        raise ModelError(
            f"additive_inflation has {deviations.numel()} entries for {len(columns)} components."
        )
    scale = deviations.new_zeros(space.essential_size)
    return scale.index_put((columns,), deviations.reshape(-1)).to(space.readings)
