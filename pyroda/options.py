"""Checks on the options that users pass."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal

Switch = bool | Literal["auto"]


def check_switch(name: str, value: Any) -> Switch:
    if isinstance(value, bool) or (isinstance(value, str) and value == "auto"):
        return value  # type: ignore[return-value]
    raise ValueError(f'{name} must be "auto", True or False, not {value!r}.')


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return value


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def check_number(
    name: str, value: Any, low: float = 0.0, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite number from ``low`` to ``high``; with ``above``, not ``low`` itself."""
    if getattr(value, "requires_grad", False):
        raise ValueError(f"{name} is a fixed setting and cannot be learned; pass a number.")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, Real) and not isinstance(number, bool) and math.isfinite(number):
        if low <= float(number) <= high and not (above and number == low):
            return float(number)
    bounds = f"{'above' if above else 'at least'} {low:g}"
    bounds += f" and at most {high:g}" if math.isfinite(high) else ""
    raise ValueError(f"{name} must be a finite number {bounds}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}.")
    return value


def check_writable(name: str, value: Any) -> Path:
    """A file in a folder that exists, so that a long run does not find out at its first save."""
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"{name} must be the path of a file, not {value!r}.")
    path = Path(value).absolute()
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"{name} must be a file in a folder that can be written, not '{value}'.")
    return path
