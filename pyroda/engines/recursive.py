"""The base of filters that are a start and a step on the shared driver."""

from __future__ import annotations

import copy
import os
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from pyroda.devices import any_true, has_values
from pyroda.engines import policy
from pyroda.engines.beliefs import Cloud
from pyroda.engines.checkpoint import drive_in_spans
from pyroda.engines.driver import (
    Collector,
    Recursion,
    Shapes,
    Tensors,
    no_rows,
    settings_key,
)
from pyroda.engines.estimator import Estimator
from pyroda.engines.filter import Filter
from pyroda.engines.innovations import review_innovations
from pyroda.engines.interruption import attach
from pyroda.engines.memory import require_memory
from pyroda.engines.outcome import (
    FORECAST_DRAWS,
    Detail,
    Outcome,
    Record,
    draw_readings,
    handed_over,
    members_of,
    outputs_of,
)
from pyroda.engines.progress import Progress
from pyroda.errors import DivergenceError, UnavailableError
from pyroda.model.program import Program
from pyroda.model.state_space import StateSpace
from pyroda.model.step import Step
from pyroda.model.validation import blame_inputs
from pyroda.ops.linalg import first_order_only
from pyroda.options import Switch, check_count, check_number, check_switch, check_writable
from pyroda.randomness import NoiseStream, resolve_seed
from pyroda.results.posterior import Findings, Posterior
from pyroda.results.tracks import SampleTrack, Track

_SMALL_HISTORY = 2**20  # numbers
_BLOCK_SECONDS = 0.5


class Recursive(Estimator):
    """An engine that supplies ``_start`` and ``_advance``.

    Step 0 is like any other: its transition ignores the start and draws the initial state.
    """

    _failure_advice = "the numbers overflowed. Check the model's stability and time step"
    _remedies = ""  # for a filter that has lost the truth
    _first_order_only = False
    _responsive = True
    _detail_wanted: Detail

    def __init__(
        self,
        *,
        history: Switch = "auto",
        checkpoint: bool | int = False,
        truncate: int | None = None,
        autosave: str | os.PathLike[str] | None = None,
        autosave_seconds: float = 60.0,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.checkpoint = (
            checkpoint if isinstance(checkpoint, bool) else check_count("checkpoint", checkpoint)
        )
        self.truncate = None if truncate is None else check_count("truncate", truncate)
        self.autosave = None if autosave is None else check_writable("autosave", autosave)
        self.autosave_seconds = check_number("autosave_seconds", autosave_seconds)
        self.history = check_switch("history", history)
        self.seed: int | None = None

    def _start(self, space: StateSpace) -> Tensors:
        raise NotImplementedError

    def _advance(self, carry: Tensors, step: Step, given: Tensors) -> Outcome:
        """One step, as a pure function. ``given`` holds the noise, the rows and the constants."""
        raise NotImplementedError

    def _noise_shapes(self, space: StateSpace, program: Program) -> Shapes:
        return {}

    def _constants(self, space: StateSpace) -> Tensors:
        """Tensors that ``_advance`` needs. It may read only plain settings from ``self``."""
        return {}

    def _rows(self, space: StateSpace) -> Callable[[slice], Tensors]:
        """Like ``_constants``, for tensors with a row for each of some steps."""
        return no_rows

    def _adapt(self, space: StateSpace) -> None:
        """Called on a copy of the engine, to add plain settings that depend on the model."""

    def _review(self, space: StateSpace, record: Tensors) -> None:
        """Warn about anything in the diagnostics that a user should know."""
        if "diagnostic innovation_ratio" in record:
            review_innovations(
                self._name, space, record["diagnostic innovation_ratio"], self._remedies
            )

    def _detail(self, space: StateSpace) -> Detail:
        size = space.num_steps * sum(tensor.numel() for tensor in self._start(space).values())
        keep = (
            size <= _SMALL_HISTORY and not self.checkpoint
            if self.history == "auto"
            else self.history
        )
        return "history" if keep else "moments"

    def _carry_shapes(self, space: StateSpace) -> Shapes:
        return {name: tuple(value.shape) for name, value in self._start(space).items()}

    def _forecaster(self) -> Estimator:
        return self._quiet()

    def _quiet(self) -> Recursive:
        """A copy that saves nothing, for runs that the user did not start."""
        engine = copy.copy(self)
        engine.autosave = None
        return engine

    def _infer(self, space: StateSpace) -> Findings:
        seed = self._seed_for(space)
        record = self._record(space, self._detail(space), seed)
        if has_values(space.readings):
            self._review(space, record)
        findings = self._findings(space, record, seed)
        if self.autosave is not None:
            self._wrap(space, findings).save(self.autosave)
        return findings

    def _is_random(self, space: StateSpace) -> bool:
        return bool(self._noise_shapes(space, space.segments[0].program))

    def _seed_for(self, space: StateSpace) -> int:
        return resolve_seed(self.seed) if self._is_random(space) else 0

    def _record(self, space: StateSpace, detail: Detail, seed: int) -> Record:
        engine = copy.copy(self)
        engine._detail_wanted = detail
        engine._adapt(space)
        carry, noise = engine._start(space), NoiseStream(seed, space.dtype, space.device)
        if detail == "history":
            size = 2 * space.num_steps * sum(tensor.nbytes for tensor in carry.values())
            advice = "Use a filter with history=False, or fewer steps."
            require_memory(size, space.device, "The history of this run", advice)
        recursion = Recursion(
            lambda carry, step, given: outputs_of(
                engine._advance(carry, step, given), step, detail
            ),
            (settings_key(engine), torch.is_grad_enabled()),
            engine._constants(space),
            engine._rows(space),
            partial(engine._noise_shapes, space),
            block_seconds=self._block_seconds(detail),
            repeated=detail == "likelihood",
        )
        compile = engine._compile_for(space, seed, sum(t.numel() for t in carry.values()))
        if (handover := space.handover) is not None:
            carry = {name: handover.carry[name].to(like) for name, like in carry.items()}
            noise = noise if handover.noise is None else noise.restore(handover.noise)
        steps = range(handover is not None, space.num_steps)
        spans: Any = {"checkpoint": self.checkpoint, "truncate": self.truncate}
        blocks = drive_in_spans(space, recursion, carry, noise, compile, steps, **spans)
        record = self._collect(space, blocks, noise, detail, seed)
        if self._first_order_only:
            record.update({k: first_order_only(v, self._name) for k, v in record.items()})
        return record

    def _compile_for(self, space: StateSpace, seed: int, numbers: int) -> Switch:
        if self.compile != "auto" or not self._is_random(space):
            return self.compile
        # Training repeats one seed on new parameters, and must not be kept from compiling.
        run = object() if space.requires_grad else seed
        longest = max(space.segments, key=lambda segment: len(segment.steps))
        key = (settings_key(self), space.requires_grad)
        return policy.for_random_run(longest.program.cache, key, run, len(longest.steps), numbers)

    def _block_seconds(self, detail: Detail) -> float | None:
        if not self._responsive or detail == "likelihood":
            return None
        return (
            _BLOCK_SECONDS if self.autosave is None else min(_BLOCK_SECONDS, self.autosave_seconds)
        )

    def _collect(
        self,
        space: StateSpace,
        blocks: Iterator[Any],
        noise: NoiseStream,
        detail: Detail,
        seed: int,
    ) -> Record:
        """Run the blocks, keeping at all times what is needed to stop cleanly after the last."""
        collector, saved_at = Collector(space.num_steps), time.monotonic()
        reached: Any = None

        def record() -> Record:
            count, carry, state = reached
            found = Record(collector.result(count))
            if any_true(~found["healthy"]):
                step = int(found["healthy"].all(-1).int().argmin())
                raise self._failure(space, Record(collector.result(step)), step, seed)
            found.ending = space.ending(carry, state, count - 1)
            return found

        progress = False if detail == "likelihood" and self.progress == "auto" else self.progress
        try:
            with Progress(progress, self._name, space.num_steps - space.first_row) as bar:
                for first, carry, outputs in blocks:
                    if space.handover is not None and reached is None:
                        collector.add(handed_over(space.handover.carry, outputs))
                    collector.add(outputs)
                    reached = collector.filled, carry, noise.state()
                    # An accelerator is left to run ahead, and is asked only at the end.
                    if space.device.type == "cpu" and any_true(~outputs["healthy"]):
                        break
                    bar.advance(collector.filled - max(first, space.first_row))
                    due = time.monotonic() - saved_at >= self.autosave_seconds
                    if self.autosave is not None and due and "mean" in outputs:
                        self._so_far(space, record(), seed).save(self.autosave)
                        saved_at = time.monotonic()
        except BaseException as error:  # such as Ctrl-C, or a simulator that crashed
            stopped = isinstance(error, KeyboardInterrupt)
            wanted = stopped or (self.autosave and not isinstance(error, DivergenceError | OSError))
            if wanted and reached is not None and detail != "likelihood":
                posterior = self._so_far(space, record(), seed)
                if isinstance(error, KeyboardInterrupt):
                    attach(error, posterior)
                if self.autosave is not None:
                    posterior.save(self.autosave)
            raise
        return record()

    def _so_far(self, space: StateSpace, record: Record, seed: int) -> Posterior:
        """The filtered results of a run that has not reached its end."""
        posterior = self._wrap(space, self._filtered(space, record, seed))
        posterior._findings.future = None
        return posterior

    def _failure(self, space: StateSpace, record: Record, step: int, seed: int) -> DivergenceError:
        has_results = step and "mean" in record
        blame_inputs(space, step, record["mean"][-1] if has_results else None)
        return DivergenceError(
            f"{self._name} failed at {space.where(step)}: {self._failure_advice}.",
            step - space.first_row,
            self._so_far(space, record, seed) if has_results else None,
        )

    def _findings(self, space: StateSpace, record: Tensors, seed: int) -> Findings:
        """The results of a whole run; a smoother goes back over the record here."""
        return self._filtered(space, record, seed)

    def _filtered(self, space: StateSpace, record: Tensors, seed: int) -> Findings:
        @cache
        def history() -> Tensors:
            if "members" in record or "covariance" in record:
                return record
            return self._replay(space, record, seed)

        def track(prefix: str) -> Track:
            return self._track(record, prefix, history)

        predicted = track("predicted_")
        diagnostics = {
            name.removeprefix("diagnostic "): value[space.first_row :].reshape(
                max(len(value) - space.first_row, 0), *space.series_shape, *value.shape[2:]
            )
            for name, value in record.items()
            if name.startswith("diagnostic ")
        }
        forecasts = track("reading_")
        if isinstance(predicted, SampleTrack):
            moments = forecasts.mean, forecasts.variance
            forecasts = SampleTrack(
                *moments, lambda: draw_readings(space, Cloud(*predicted.members()), seed)
            )
        findings = Findings(track(""), predicted, forecasts, record["log_likelihood"])
        findings.diagnostics, ending = diagnostics, getattr(record, "ending", None)
        findings.ending = None if ending is None else lambda: ending
        for own in (findings.states, predicted, forecasts):
            own.has_covariance = "covariance" in record
            own.has_detail = "members" in record or own.has_covariance
        if isinstance(forecasts, SampleTrack):  # whose members would have to be drawn
            forecasts.has_detail &= forecasts.mean.numel() * FORECAST_DRAWS <= _SMALL_HISTORY
        return findings

    def _track(self, record: Tensors, prefix: str, history: Callable[[], Tensors]) -> Track:
        moments = record[f"{prefix}mean"], record[f"{prefix}variance"]
        return SampleTrack(*moments, lambda: members_of(history(), prefix))

    def _replay(self, space: StateSpace, record: Tensors, seed: int) -> Tensors:
        """Run again with the same noise, this time keeping the history."""
        if self.history is not False and len(record["mean"]) == space.num_steps:
            with torch.set_grad_enabled(record["mean"].requires_grad):
                again = self._quiet()._record(space, "history", seed)
            slack = 1e-3 * record["variance"].sqrt() + 1e-5 * record["mean"].abs()
            if not any_true((again["mean"] - record["mean"]).abs() > slack):
                return again
        raise UnavailableError(
            "Quantiles, covariances and members need the history of the run, which was not kept "
            f"and cannot be reproduced. Use {self._name}(..., history=True)."
        )


class RecursiveFilter(Recursive, Filter):
    """A recursive engine that yields a likelihood."""

    def _log_likelihoods(self, space: StateSpace) -> Tensor:
        record = self._record(space, "likelihood", self._seed_for(space))
        if has_values(space.readings):
            self._review(space, record)
        return record["log_likelihood"]
