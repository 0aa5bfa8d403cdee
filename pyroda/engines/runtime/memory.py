"""Refuses work that cannot fit in memory before it starts."""

from __future__ import annotations

import torch

from pyroda.devices import capacity
from pyroda.errors import ModelError
from pyroda.model.state_space import StateSpace

_DENSE_COPIES = 8


def shortage(size: float, device: torch.device) -> str | None:
    """In words, how far ``size`` bytes exceed the device; None if they fit."""
    if size <= capacity(device):
        return None
    return f"about {size / 1e9:,.0f} GB of memory, and there are {capacity(device) / 1e9:,.0f} GB"


def require_memory(size: float, device: torch.device, what: str, advice: str) -> None:
    if (lack := shortage(size, device)) is not None:
        raise ModelError(f"{what} needs {lack}. {advice}")


def fits_dense_covariance(space: StateSpace) -> str | None:
    """The requirement of filters that hold matrices over the states and the observations."""
    states, sensors = space.states.size, space.sensors.size
    size = 8 * _DENSE_COPIES * space.num_series * (states + sensors) ** 2
    if (lack := shortage(size, space.device)) is None:
        return None
    return f"dense covariances over {states:,} states and {sensors:,} observations need {lack}"
