"""Progress bars that stay out of the way."""

from __future__ import annotations

import sys
import time
from typing import Any

from pyroda.options import Switch

_PATIENCE = 2.0  # seconds before a run counts as long


def wants_bar(progress: Switch) -> bool:
    """Under "auto", only a terminal or a notebook gets a bar, never a log file."""
    if progress == "auto":
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return progress


class Progress:
    """A bar that under "auto" appears only once a run has proved long."""

    def __init__(self, progress: Switch, title: str, total: int | None, unit: str = "step") -> None:
        self._settings: dict[str, Any] = {"desc": title, "total": total, "unit": unit}
        self._settings["leave"] = progress is True
        self._wanted = wants_bar(progress)
        self._show_at = time.monotonic() + (0 if progress is True else _PATIENCE)
        self._done = 0
        self._bar: Any = None

    def __enter__(self) -> Progress:
        self.advance(0)
        return self

    def __exit__(self, *error: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, count: int = 1) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif self._wanted and time.monotonic() >= self._show_at:
            from tqdm.auto import tqdm

            self._bar = tqdm(initial=self._done, **self._settings)
