"""Where a filter stopped: all that it needs to carry on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from pyroda.layout import Slot


@dataclass(frozen=True)
class Ending:
    """The belief after the last step.

    Attributes:
        slots: The layout of the flat state.
        handed: The slots as the last step filled them.
        carry: "mean" ``(B, n)`` alone, or with a "root" ``(B, n, n)`` of the covariance; or
            "members" ``(B, N, n)``, alone or with "log_weights" ``(B, N)``.
        noise: The state of the noise stream, in plain types.
        read: The names of the slots that a step reads; None if a version 1 file does not say.
    """

    slots: tuple[Slot, ...]
    handed: tuple[Slot, ...]
    carry: dict[str, Tensor]
    noise: dict[str, Any] | None = None
    read: tuple[str, ...] | None = None
