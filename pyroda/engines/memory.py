"""Refuses work that cannot fit in memory before it starts."""

from __future__ import annotations

import os
from functools import cache
from pathlib import Path

import torch

from pyroda.errors import ModelError


@cache
def capacity(device: torch.device) -> float:
    """The bytes of memory on a device; infinite if that cannot be told."""
    if device.type == "cuda" and torch.cuda.is_available():
        return torch.cuda.get_device_properties(device).total_memory
    try:
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return float("inf")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container, or no limit
        return total


def shortage(size: float, device: torch.device) -> str | None:
    """In words, how far ``size`` bytes exceed the device; None if they fit."""
    if size <= capacity(device):
        return None
    return f"about {size / 1e9:,.0f} GB of memory, and there are {capacity(device) / 1e9:,.0f} GB"


def require_memory(size: float, device: torch.device, what: str, advice: str) -> None:
    if (lack := shortage(size, device)) is not None:
        raise ModelError(f"{what} needs {lack}. {advice}")
