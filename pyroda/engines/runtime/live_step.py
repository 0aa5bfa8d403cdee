"""A stream's update as one compiled call, from the row as it comes to the filter's report."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyroda import _private
from pyroda.compiler.compilation import Draft
from pyroda.compiler.program import Bound
from pyroda.compiler.step import Arguments, NotCompilable, Tensors
from pyroda.engines.runtime.beliefs import Summary
from pyroda.engines.runtime.driver import Given
from pyroda.engines.runtime.method import Detail
from pyroda.engines.runtime.reports import Report, report_of
from pyroda.errors import UnavailableError
from pyroda.model.next_row import NextRow
from pyroda.randomness import NoiseStream
from pyroda.results.tracks import Track
from pyroda.trees import leaves_of, map_tree, refill

if TYPE_CHECKING:
    from pyroda.engines.runtime.filter import Filter

Array = np.ndarray[Any, Any]


class LiveStep:
    """It fails wherever the plain route would raise, or would branch another way.

    It raises ``NotCompilable`` if it cannot be made for ``row``.
    """

    _report_form: Report

    def __init__(self, engine: Filter, model: NextRow, carry: Tensors, row: Tensors) -> None:
        self._engine, self._model, space = engine, model, model.space(row)
        self._detail: Detail = "moments" if engine.history is False else "history"
        program = space.segments[-1].program
        noise = engine._method(space, self._detail).noise(program)
        self._noise_form, self._noise_shapes = noise, [own.shape for own in leaves_of(noise)]
        self.noise_size = sum(shape.numel() for shape in self._noise_shapes)
        self.size = len(carry)
        carry = tuple(map(Tensor.to, carry, leaves_of(engine._start(space))))
        given = (*carry, *row, NoiseStream(0, space.dtype, space.device).normal((self.noise_size,)))
        example = Arguments(
            (), (), (*(own.contiguous().clone() for own in given), *model.constants)
        )
        if not _private.are_plain(example.constants):
            raise NotCompilable("the tensors are not in the CPU's memory")
        forms = [(own.shape, own.dtype) for own in example.constants]
        key = ("live", type(engine), repr(engine), model.key, *forms)
        cache = program.cache if engine._has_plain_settings and not program.calls_user_code else {}
        self._num_leaves = len(row)
        if key not in cache or Bound(cache[key][0], example).fails():
            compiled = Draft(self._step, example, guarded=True).finish(self._step, example)
            cache[key] = compiled, self._report_form
        compiled, self._report_form = cache[key]
        self._call = Bound(compiled, example)
        self._inputs = [own.numpy() for own in self._call.inputs[: len(given)]]
        self._results = [own.numpy() for own in self._call.results]

    def _step(self, _: Tensors, __: Tensors, given: Tensors) -> tuple[Tensors, Tensors]:
        engine, first, last = self._engine, self.size, self.size + self._num_leaves
        space = self._model.space(given[first:last], given[last + 1 :])
        method, step = engine._method(space, self._detail), space.step_at(1)
        parts = given[last].split([shape.numel() for shape in self._noise_shapes] or [0])
        noise = refill(self._noise_form, map(Tensor.reshape, parts, self._noise_shapes))
        row = map_tree(lambda rows: rows[0], method.rows(slice(1, 2)))
        belief = refill(engine._start(space), iter(given[:first]))
        outcome = method.advance(method.setup, belief, step, Given(noise, method.constants, row))
        report = report_of(outcome, step, self._detail)._replace(kept=None)
        if not report.healthy.all() or engine._own_obstacle(space) is not None:
            raise NotCompilable("the filter fails on the row that it is compiled for")
        self._report_form = map_tree(lambda _: ..., report)
        return (), (*leaves_of(outcome.carry), *leaves_of(report))

    def __call__(
        self, carry: Sequence[Array], row: Sequence[Tensor], noise: NoiseStream
    ) -> list[Array] | None:
        """The new carry and then the report, as arrays ``(1, ...)``; None if it fails."""
        for place, own in zip(
            self._inputs, [*carry, *[leaf.numpy() for leaf in row]], strict=False
        ):
            place[...] = own
        if self.noise_size:
            self._inputs[-1][...] = noise.steps(1, self.noise_size)[0].numpy()
        return None if self._call.fails() else [own.copy() for own in self._results]

    def filtered(self, results: Sequence[Array]) -> Track:
        """The states alone, at less cost than the whole report. Their mean and variance lead."""

        def whole() -> Summary:
            estimates = self.report(results).estimates
            assert estimates is not None
            if self._detail != "history":
                raise UnavailableError("Members and covariances are not kept with history=False.")
            return estimates.filtered

        mean, variance = results[self.size + 2 : self.size + 4]
        return self._engine._track(
            Summary(torch.from_numpy(mean), torch.from_numpy(variance)), whole
        )

    def means(self, results: Sequence[Array]) -> Array:
        """``(1, B, n)``."""
        return results[self.size + 2]

    def log_likelihood(self, results: Sequence[Array]) -> Tensor:
        """``(B,)``."""
        return torch.from_numpy(results[self.size][0])

    def report(self, results: Sequence[Array]) -> Report:
        return refill(self._report_form, map(torch.from_numpy, results[self.size :]))
