"""The structure of one step, apart from the tensors that it closed over."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyroda.layout import Slot
from pyroda.model.laws import Law
from pyroda.tracing.graph import Op


class Site(NamedTuple):
    """A random site; the integers index the graph.

    ``slot`` places a latent site's noise in the noise vector, and an observation among the
    observations.
    """

    name: str
    law: Law
    slot: Slot
    arguments: tuple[int, ...]
    value: int
    noise: int | None
    mask: int | None

    @property
    def observed(self) -> bool:
        return self.noise is None


class Structure(NamedTuple):
    """A step as a function of the previous state, noise and bound tensors."""

    ops: tuple[Op, ...]
    inputs: tuple[tuple[Slot, int], ...]
    outputs: tuple[tuple[Slot, int], ...]
    sites: tuple[Site, ...]
    bound: tuple[int, ...]


def subsampling_scale(plates: Sequence[Any]) -> float:
    return math.prod((plate.full_size or plate.size) / plate.size for plate in plates)
