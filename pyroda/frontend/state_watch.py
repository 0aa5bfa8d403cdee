"""Watches the Python state that a step can reach, while it is recorded."""

from __future__ import annotations

import collections
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType
from typing import Any

from pyroda.errors import ModelError
from pyroda.tracing.snapshot import Snapshot
from pyroda.tracing.tape import Tape

# The iterators that recordings have advanced, which cannot be wound back.
_spent: collections.deque[Any] = collections.deque(maxlen=16)


class StateWatch:
    """What outside simulators change or draw is their own affair, and does not count.

    Attributes:
        changes, draws: How many looks have found the state changed, or a generator advanced.
    """

    def __init__(self, step: Callable[..., Any], tape: Tape) -> None:
        self.step, self.tape = step, tape
        self.changes = self.draws = 0
        self._changed = self._drew = False
        self._start = self._last = self._snapshot()
        tape.around_outside = self._looking_away

    def look(self) -> bool:
        """Whether the state has changed since the last look."""
        self._note()
        changed, self._changed = self._changed, False
        self.changes += changed
        self.draws, self._drew = self.draws + self._drew, False
        return changed

    @property
    def code(self) -> list[Any]:
        """All the code that the step can reach, and the flags and counts that may steer it."""
        return [own for own in self._start.marks if isinstance(own, CodeType | int | str)]

    def undo(self) -> None:
        self.tape.undo(self._start)

    def spends_iterators(self) -> bool:
        places = {id(iterator): place for iterator, place in self._start.iterators}
        moved = [own for own, place in self._last.iterators if places.get(id(own), place) != place]
        if any(own is other for own in moved for other in _spent):
            raise ModelError(
                "The step draws from an iterator that outlives the call of the model, so each "
                "call is another model. Make the iterator inside the model, or pass its values "
                "as inputs."
            )
        _spent.extend(moved)
        return bool(moved)

    def _note(self) -> None:
        before, self._last = self._last, self._snapshot()
        self._changed |= before.marks != self._last.marks
        self._drew |= before.draws != self._last.draws

    def _snapshot(self) -> Snapshot:
        return Snapshot(self.step, self.tape.unrecorded_part)

    @contextmanager
    def _looking_away(self) -> Iterator[None]:
        self._note()
        yield
        self._last = self._snapshot()
