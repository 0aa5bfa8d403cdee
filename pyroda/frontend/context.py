"""What the Pyro handlers around the present call are doing."""

from __future__ import annotations

from typing import Any

from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.plate_messenger import PlateMessenger

from pyroda import _private


def active_plates() -> tuple[Any, ...]:
    """The frames of the open vectorised plates, from the leftmost dimension."""
    frames = [
        CondIndepStackFrame(plate.name, plate.dim, plate.subsample_size, 0, plate.size)
        for plate in _private.handler_stack
        if isinstance(plate, PlateMessenger) and plate.dim is not None and plate.size != -1
    ]
    return tuple(sorted(frames, key=lambda frame: frame.dim or 0))


def _fixed_data() -> list[Any]:
    return [
        getattr(handler.data, "nodes", handler.data)
        for handler in _private.handler_stack
        if isinstance(handler, ConditionMessenger | DoMessenger)
    ]


def fixed_names() -> set[str]:
    """The sites that ``condition`` or ``do`` sets."""
    return set().union(*_fixed_data())


def is_fixed(name: str) -> bool:
    return any(name in data for data in _fixed_data())
