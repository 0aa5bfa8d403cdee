"""Saves the results so far as a run goes, and when it is stopped."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from pathlib import Path

from pyroda.results.divergence import DivergenceError
from pyroda.results.posterior import Posterior


class Autosave:
    """With no ``path``, it does nothing."""

    def __init__(
        self, path: Path | None, seconds: float, so_far: Callable[[], Posterior | None]
    ) -> None:
        self.path, self.seconds, self.so_far = path, seconds if path else math.inf, so_far
        self._saved_at = time.monotonic()

    def __enter__(self) -> Autosave:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # Ctrl-C or a simulator that crashed; after these two, there is nothing to gain.
        if error is not None and not isinstance(error, DivergenceError | OSError):
            self._save()

    def if_due(self) -> None:
        if time.monotonic() - self._saved_at >= self.seconds:
            self._save()

    def _save(self) -> None:
        if self.path is not None and (posterior := self.so_far()) is not None:
            posterior.save(self.path)
        self._saved_at = time.monotonic()
