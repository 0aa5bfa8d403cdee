"""The time loop: a step run over a block of rows, eagerly or as compiled code."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Sequence
from time import perf_counter
from typing import Any, Literal

import torch
from torch import Tensor

from pyroda import _private
from pyroda.compiler.compilation import Draft
from pyroda.compiler.gradient import Differentiable, keeping_carry
from pyroda.compiler.policy import Ledger
from pyroda.compiler.program import Program
from pyroda.compiler.recorder import paused
from pyroda.compiler.step import (
    Arguments,
    Function,
    NotCompilable,
    StepFailed,
    Tensors,
    run_eagerly,
    without_carry,
)
from pyroda.compiler.verify import verify
from pyroda.errors import warn
from pyroda.ops.host import is_tracing

_TYPICAL_COMPILE_SECONDS = 1.0


class _Variant:
    """All that is known of a step for one set of shapes, dtypes and ``requires_grad`` flags.

    Attributes:
        steady: Whether the new carry has the form of the old one; None until a step has run.
        tracked: Whether each result requires grad.
        refusal: Why it cannot be compiled.
    """

    def __init__(self, size: int) -> None:
        self.ledger, self.lock = Ledger(size), threading.RLock()
        self.steady: bool | None = None
        self.tracked: list[bool] = []
        self.draft: Draft | None = None
        self.program: Program | Differentiable | None = None
        self.refusal: str | None = None


class Loop:
    """Runs ``function(carry, row, constants) -> (new_carry, outputs)`` over rows.

    Args:
        function: A pure function of tuples of tensors.
        cache: Keeps compiled code from one ``Loop`` to the next.
        key: All that ``function`` depends on besides its arguments.
        compile: "auto" compiles when that is likely to save time.
        recheck: Whether ``function`` may have changed in a way that ``key`` does not show, so
            that code from the cache must first agree with it again.

    Attributes:
        compiled: Whether the last ``run`` used compiled code.
    """

    def __init__(
        self,
        function: Function,
        cache: dict[Any, Any],
        key: Hashable,
        compile: bool | Literal["auto"],
        recheck: bool = False,
    ) -> None:
        self.function, self.cache, self.key, self.compile = function, cache, key, compile
        self.compiled, self._recheck = False, recheck

    def run(
        self,
        carry: Sequence[Tensor],
        rows: Sequence[Tensor],
        constants: Sequence[Tensor],
        *,
        count: int,
        remaining: int = 0,
    ) -> tuple[Tensors, Tensors]:
        """The last carry, and each output stacked as ``(count, ...)``.

        ``remaining`` is how many further steps this run will ask for.
        """
        block, first = Arguments(tuple(carry), tuple(rows), tuple(constants)), len(carry)
        self.compiled = False
        if any(row.shape[0] < count for row in rows):
            raise IndexError(f"{count} steps were asked for, but there are fewer rows.")
        # Within a step that is being traced, a loop is called, and a single step is written out.
        nested = self.compile is True and count > 1 and is_tracing()
        if not (nested or (self.compile and count > 0 and _private.are_plain(block.flat()))):
            results = run_eagerly(self.function, block, count)
            return results[:first], results[first:]
        parts, variants = [], []
        while True:
            with paused():
                variants.append(self._variant(block))
                self._make_ready(variants[-1], block, count + remaining)
            done, results = self._advance(variants[-1], block, count)
            parts.append(results[first:])
            if not (count := count - done):
                break
            block = block.select(slice(done, None))._replace(carry=results[:first])
        if not remaining:
            for variant in variants:
                variant.ledger.end_run()
        outputs = tuple(map(torch.cat, zip(*parts, strict=True))) if parts[1:] else parts[0]
        return results[:first], outputs

    def _variant(self, block: Arguments) -> _Variant:
        rows = tuple([(row.shape[1:], row.dtype, row.requires_grad) for row in block.rows])
        forms = (_form(block.carry), rows, _form(block.constants))
        key = ("loop", self.key, forms, torch.is_grad_enabled(), torch.get_default_dtype())
        variant = self.cache.get(key)
        if self._recheck and variant is not None and variant.program is not None:
            self._recheck = False
            if not self._still_agrees(variant.program, block):
                self.cache.pop(key, None)
                variant = None
        if variant is None:
            size = sum(tensor.numel() for tensor in block.select(0).flat())
            variant = self.cache.setdefault(key, _Variant(size))
        return variant

    def _still_agrees(self, program: Program | Differentiable, block: Arguments) -> bool:
        function = self.function
        if isinstance(program, Differentiable):
            program, function = program.program, keeping_carry(function)
        try:
            with torch.random.fork_rng([]):
                for row in {0, len(block.rows[0]) - 1 if block.rows else 0}:
                    verify(program, function, block.select(row))
        except NotCompilable:
            return False
        return True

    def _make_ready(self, variant: _Variant, block: Arguments, ahead: int) -> None:
        if variant.steady is None and self.compile is True:
            with torch.random.fork_rng([]):
                self._run_eagerly(variant, block, 1)
        if variant.steady and variant.program is None:
            with variant.lock:
                self._prepare(variant, block, ahead)

    def _advance(self, variant: _Variant, block: Arguments, count: int) -> tuple[int, Tensors]:
        """Run as many of ``count`` steps as can be run in one way; how many, and the results."""
        ledger, forced = variant.ledger, self.compile is True
        if variant.steady is False:
            return 1, self._run_once(block)
        program = variant.program
        if program is None and is_tracing():
            raise NotCompilable(f"an inner loop is not compiled: {variant.refusal}")
        if program is None or (ledger.is_slower_compiled and not forced):
            count = count if variant.steady and (ledger.is_timed or forced) else 1
            return count, self._run_eagerly(variant, block, count)
        start = perf_counter()
        try:
            if isinstance(program, Program):
                results = program.run(block, count)
                if not is_tracing():
                    ledger.add_compiled(count, perf_counter() - start)
            else:
                exact = all(row.shape[0] == count for row in block.rows)
                block = block if exact else block.select(slice(count))
                results = program.run(self.function, block, count, self._report)
        except StepFailed:
            if is_tracing():
                raise NotCompilable("an inner loop fails") from None
            return count, run_eagerly(self.function, block, count)
        self.compiled = True
        return count, results

    def _run_once(self, block: Arguments) -> Tensors:
        """Run a step that changes the form of its carry, as a loop that has no carry."""
        first = len(block.carry)
        loop = Loop(
            without_carry(self.function, first), self.cache, ("once", first, self.key), "auto"
        )
        results = loop.run((), block.rows, block.carry + block.constants, count=1)[1]
        self.compiled |= loop.compiled
        return (*[tensor[0] for tensor in results[:first]], *results[first:])

    def _run_eagerly(self, variant: _Variant, block: Arguments, count: int) -> Tensors:
        start = perf_counter()
        results = run_eagerly(self.function, block.select(slice(count)), count)
        variant.ledger.add_eager(count, perf_counter() - start)
        if variant.steady is None:
            variant.tracked = [tensor.requires_grad for tensor in results]
            variant.steady = _form(results[: len(block.carry)]) == _form(block.carry)
        return results

    def _prepare(self, variant: _Variant, block: Arguments, ahead: int) -> None:
        """Go as far towards compiled code as pays."""
        ledger, forced = variant.ledger, self.compile is True
        wanted = forced or ledger.repays_tracing(ahead)
        if wanted and variant.refusal is None and variant.program is None:
            differentiable = torch.is_grad_enabled() and any(variant.tracked)
            function = keeping_carry(self.function) if differentiable else self.function
            try:
                draft = variant.draft = variant.draft or Draft(function, block.select(0))
                if forced or ledger.repays(draft.seconds, ahead):
                    program = draft.finish(function, block.select(0))
                    variant.program = (
                        Differentiable(program, variant.tracked) if differentiable else program
                    )
            except NotCompilable as refusal:
                variant.refusal = str(refusal)
        if variant.refusal and (forced or ledger.repays(_TYPICAL_COMPILE_SECONDS, ahead)):
            self._report(variant.refusal)

    def _report(self, cause: str) -> None:
        if ("loop warning", cause) not in self.cache:
            self.cache["loop warning", cause] = True
            warn(
                f"The step is not compiled and falls back to plain torch, which is slower: "
                f"{cause}. Use compile=False to silence this."
            )


def _form(tensors: Tensors) -> tuple[Any, ...]:
    return tuple([(tensor.shape, tensor.dtype, tensor.requires_grad) for tensor in tensors])
