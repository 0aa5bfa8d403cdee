"""A filter that takes one row at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import Any, NoReturn

import torch
from torch import Tensor

from pyroda.compiler.step import NotCompilable
from pyroda.data.rows import RowReader
from pyroda.devices import any_true
from pyroda.engines.runtime.autosave import Autosave
from pyroda.engines.runtime.data_review import WILD_ADVICE, WILD_LOSS, review_observations
from pyroda.engines.runtime.filter import Filter
from pyroda.engines.runtime.job import Job
from pyroda.engines.runtime.live_step import Array, LiveStep
from pyroda.engines.runtime.reports import handed_over
from pyroda.engines.runtime.resuming import obstacle_to_taking_over
from pyroda.engines.runtime.run import Pass
from pyroda.engines.runtime.task import Task
from pyroda.errors import DataError, ModelError, warn
from pyroda.model.next_row import NextRow, obstacle_to_streaming
from pyroda.model.recording import Group
from pyroda.precision import default_dtype
from pyroda.randomness import NoiseStream
from pyroda.results.ending import Ending
from pyroda.results.posterior import Posterior
from pyroda.results.update import Update
from pyroda.trees import flatten, leaves_of, refill
from pyroda.turns import in_turn


class Stream:
    """What ``engine.stream`` gives. It holds the latest belief, and nothing of earlier rows.

    The model's parameters stay as they were when it began, and no gradient flows through it.

    Attributes:
        num_steps: How many rows it has filtered, the first ones included.
    """

    def __init__(self, engine: Filter, task: Task) -> None:
        space, recording = task.space, task.space.recording
        if obstacle := obstacle_to_streaming(recording):
            raise ModelError(f"{engine._name} cannot stream this model: {obstacle}.")
        assert recording.signature is not None
        with default_dtype(space.dtype):
            first = engine._solve_reviewed(task)
            review_observations(first, is_whole=False)
            assert first._findings.ending is not None
            ending, inputs = first._findings.ending(), recording.signature[1]
            row = [rows[-1].detach().clone() for rows in inputs.tensors]
            self._filter = _RowFilter(engine._quiet(), task, recording.groups[-1])
            self._filter.prepare(ending, row)
        # Where observations feed back, a row with gaps has more latent values.
        gaps = recording.with_gaps
        self._for_gaps = gaps and _RowFilter(engine._quiet(), task, gaps)
        self._read = RowReader(
            inputs.row(row), [*first._labels.coords.values(), *first._labels.columns.values()]
        )
        self._noise = NoiseStream(0, space.dtype, space.device)
        self._first_rows, self._labels = first.num_steps, first._labels
        self._belief = _Belief(ending)
        if ending.noise is not None:
            self._noise.restore(ending.noise)
        self._latest = Update.of(first)
        self._autosave = engine.autosave and Autosave(
            engine.autosave, engine.autosave_seconds, lambda: self.posterior
        )
        self.num_steps, self._least_likely = first.num_steps, -WILD_LOSS - 30 * space.sensors.size

    def update(self, row: Any = None) -> Update:
        """Take one row, as the step gets it; None or NaN is missing.

        If the row is refused or the filter fails on it, the stream stays as it was.
        """
        leaves, own, before = self._read(row), self._filter, self._belief
        if self._for_gaps and any(any_true(leaf != leaf) for leaf in leaves):
            own = self._for_gaps
        try:
            update, belief = own(before, leaves, self._noise)
        except BaseException as error:
            if before.noise is not None:
                self._noise.restore(before.noise)
            if isinstance(error, Exception):
                error.add_note(
                    f"That was the stream's row {self.num_steps}, which it has not taken."
                )
            raise
        self._latest, self._belief, self.num_steps = update, belief, self.num_steps + 1
        if min(update._log_likelihood().flatten().tolist()) < self._least_likely:
            warn(
                f"The stream's row {self.num_steps - 1} is all but impossible under the model, and "
                f"has pulled the estimates far. {WILD_ADVICE}"
            )
        if self._autosave:
            self._autosave.if_due()
        return update

    @property
    def posterior(self) -> Posterior:
        """The result for the latest row, or for the first rows before any update."""
        found, updates = self._latest._posterior, self.num_steps - self._first_rows
        if updates:
            labels = self._labels.future(updates)
            times = labels.times and labels.times.part(slice(-1, None))
            found._outline.labels = replace(labels, times=times)
        return found

    def forecast(self, steps: int, /, *args: Any, **kwargs: Any) -> Posterior:
        """As ``Posterior.forecast``, from the latest row."""
        with torch.no_grad():
            return self.posterior.forecast(steps, *args, **kwargs)

    def save(self, path: str | PathLike[str]) -> None:
        """Write ``posterior``; ``engine.stream(pyroda.load(path), model, rows)`` carries on."""
        self.posterior.save(path)

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A stream holds its model and compiled code, so it cannot be pickled or copied. Keep "
            "stream.posterior, and carry on with engine.stream(posterior, model, rows)."
        )

    def __repr__(self) -> str:
        return f"Stream({self._filter.engine._name}, {self.num_steps} rows)"


class _Belief:
    """An ``Ending``, with these arrays ``(1, ...)`` from compiled code in place of its tensors."""

    def __init__(self, like: Ending, arrays: Sequence[Array] = (), noise: Any = None) -> None:
        self.like, self._arrays, self.noise = like, arrays, noise or like.noise

    @property
    def arrays(self) -> Sequence[Array]:
        return self._arrays or [tensor.numpy() for tensor in self.like.carry.values()]

    @cached_property
    def ending(self) -> Ending:
        if not self._arrays:
            return self.like
        tensors = [torch.from_numpy(array)[0] for array in self._arrays]
        carry = dict(zip(self.like.carry, tensors, strict=True))
        return replace(self.like, carry=carry, noise=self.noise)


class _RowFilter:
    """Filters one row of one kind: by compiled code if it can, and otherwise as ``resume`` does."""

    def __init__(self, engine: Filter, task: Task, group: Group) -> None:
        assert task.job is not None
        self.engine, self.model, self.dtype = engine, NextRow(task.space, group), task.space.dtype
        self.job = Job(task.job.model, ())
        self._origin = task
        self._live: LiveStep | None = None
        self._is_prepared = False

    @torch.no_grad()
    def prepare(self, ending: Ending, row: Sequence[Tensor]) -> None:
        """Check that rows like this one can follow, and compile for them."""
        engine, task = self.engine, self._task(ending, row)
        engine._require(task.space)
        if obstacle := obstacle_to_taking_over(task.space, ending, engine._start(task.space)):
            raise ModelError(f"{engine._name} cannot stream this model: {obstacle}.")
        self._outline, self._is_prepared = task.outline(engine._why_dropped), True
        self._ending = task.space.ending(ending.carry, ending.noise)
        try:
            if engine.compile is not False:
                self._live = LiveStep(engine, self.model, tuple(ending.carry.values()), tuple(row))
        except (NotCompilable, DataError):
            self._live = None

    def __call__(
        self, before: _Belief, row: Sequence[Tensor], noise: NoiseStream
    ) -> tuple[Update, _Belief]:
        if not self._is_prepared:
            self._prepare_late(before.ending, row)
        live, row = self._live, [leaf.clone() for leaf in row]
        if live is None or (results := live(before.arrays, row, noise)) is None:
            return self._plainly(before.ending, row, noise)
        after = _Belief(self._ending, results[: live.size], live.noise_size and noise.state())
        posterior = partial(self._posterior, before, after, row, results)
        states, score = partial(live.filtered, results), partial(live.log_likelihood, results)
        return Update(self._outline, states, score, posterior), after

    @in_turn
    def _prepare_late(self, ending: Ending, row: Sequence[Tensor]) -> None:
        with default_dtype(self.dtype):
            self.prepare(ending, row)

    def _task(self, ending: Ending, row: Sequence[Tensor]) -> Task:
        space = self.model.space(row)
        space.handover = ending
        return Task(space, self.job)

    @in_turn
    @torch.no_grad()
    def _plainly(
        self, ending: Ending, row: Sequence[Tensor], noise: NoiseStream
    ) -> tuple[Update, _Belief]:
        with default_dtype(self.dtype):
            task = self._task(ending, row)
            self.engine._require(task.space)
            found = self.engine._solve(task)
        assert found._findings.ending is not None
        after = found._findings.ending()
        if after.noise is not None:
            noise.restore(after.noise)
        return Update.of(self._with_future(found, task)), _Belief(after)

    @in_turn
    @torch.no_grad()
    def _posterior(
        self,
        before: _Belief,
        after: _Belief,
        row: Sequence[Tensor],
        results: Sequence[Array],
    ) -> Posterior:
        assert self._live is not None
        with default_dtype(self.dtype):
            engine, task = self.engine, self._task(before.ending, row)
            report, start = self._live.report(results), engine._start(task.space)
            handed = handed_over(
                refill(start, map(before.ending.carry.get, flatten(start))), report
            )
            both = map(torch.cat, zip(leaves_of(handed), leaves_of(report), strict=True))
            done = Pass(refill(report, both), after.ending, engine.seed or 0)
            return self._with_future(engine._wrap(task, engine._filtered(task, done)), task)

    def _with_future(self, found: Posterior, task: Task) -> Posterior:
        """A forecast may need the form of the model's arguments, which only the first call had."""
        assert found._findings.ending is not None
        found._findings.future = self.engine._future(task, found._findings.ending, self._origin)
        return found
