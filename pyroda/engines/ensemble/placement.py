"""Lines up the coordinates of a ``Localization`` with a model's flat state and observations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyroda.devices import any_true, has_values
from pyroda.engines.ensemble.localization import Coordinates, Localization
from pyroda.engines.runtime.memory import require_memory
from pyroda.engines.runtime.ordering import slots_as_written
from pyroda.errors import DataError
from pyroda.layout import Slot
from pyroda.model.state_space import StateSpace
from pyroda.ops.neighbours import Array
from pyroda.trees import map_tree

# Takes the placement and the observations' coordinates (m, d), and gives a tree of tables.
Build = Callable[["Placement", Array], Any]
_WIDTH_STEP = 8  # moving observations' tables are padded to a multiple, to limit recompiling


class Neighbours(NamedTuple):
    """The indices and tapers ``(P, K)`` of the sources in reach of each of ``P`` points."""

    places: Tensor
    taper: Tensor


def site_of(name: str) -> str:
    """The model's own name behind a slot, such as ``x`` for a lagged copy of it."""
    return name.split(" (")[0]


class Placement:
    """Coordinates of every column.

    Attributes:
        states: ``(n, d)``; NaN for augmented parameters, which are everywhere.
        shared: The columns of those parameters.
        sensors: ``(S, m, d)``, or ``(1, m, d)`` if the observations stay put.
    """

    def __init__(self, localization: Localization, space: StateSpace) -> None:
        self.localization, self.space = localization, space
        slots = [slot for slot in slots_as_written(space) if slot.size]
        local = [slot for slot in slots if site_of(slot.name) not in space.recording.lifted]
        placed = _place("state_coords", localization._state_coords, local, None, None)
        self.states = _gather(placed, space.states.size, None)[0]
        self.shared = torch.from_numpy(np.flatnonzero(np.isnan(self.states[:, 0])))
        rank, rows = self.states.shape[1], space.num_steps - space.first_row
        sensors = [slot for slot in space.sensors.slots.values() if slot.size]
        placed = _place("obs_coords", localization._obs_coords, sensors, rank, rows)
        self.sensors = _gather(placed, space.sensors.size, rank)
        if len(self.sensors) > 1 and space.first_row:
            self.sensors = np.concatenate([np.full_like(self.sensors[:1], np.nan), self.sensors])
        unplaced = np.isnan(self.sensors).any(-1)
        if unplaced.any() and any_true(
            lost := space.present.any(1).cpu() & torch.from_numpy(unplaced)
        ):
            step, column = lost.nonzero()[0].tolist()
            raise DataError(f"obs_coords is NaN for observation {column} at {space.where(step)}.")

    def near(self, points: Array, sources: Array) -> Neighbours:

        def reserve(size: int) -> None:
            what, advice = "The table of neighbours", "Use a smaller half_width."
            require_memory(2 * size, torch.device("cpu"), what, advice)

        return Neighbours(*self.localization._weights(points, sources, reserve))

    def constants(self, build: Build) -> Any:
        """The tables for observations that stay put. The last ones are kept for the next run."""
        if len(self.sensors) > 1:
            return None
        space, cache = self.space, self.localization._cache
        key = (build, space.device, *slots_as_written(space), *space.sensors.slots.values())
        if key in cache:
            return cache[key]
        cache.clear()
        tables = map_tree(lambda table: table.to(space.device), build(self, self.sensors[0]))
        return cache.setdefault(key, tables) if has_values(space.observations) else tables

    def rows(self, build: Build, steps: slice) -> Any:
        """The tables for observations that move, made a block of steps at a time."""
        if len(self.sensors) == 1:
            return None
        stacked = _stack([build(self, sensors) for sensors in self.sensors[steps]])
        return map_tree(lambda table: table.to(self.space.device), stacked)


def _stack(tables: Sequence[Any]) -> Any:
    if isinstance(tables[0], Tensor):
        return torch.stack(list(tables))
    if isinstance(tables[0], Neighbours):
        width = -(-max(own.taper.shape[-1] for own in tables) // _WIDTH_STEP) * _WIDTH_STEP
        tables = map_tree(lambda t: torch.nn.functional.pad(t, (0, width - t.shape[-1])), tables)
    return tables[0]._make(map(_stack, zip(*tables, strict=True)))


def _place(
    name: str, given: Coordinates, slots: list[Slot], rank: int | None, rows: int | None
) -> list[tuple[Slot, Array]]:
    """Coordinates ``(rows or 1, elements, d)`` for each slot."""
    sites = {site_of(slot.name): slot for slot in reversed(slots)}
    order = list(dict.fromkeys(site_of(slot.name) for slot in slots))
    counts = [int(np.prod(sites[site].own_shape)) for site in order]
    by_site: dict[str, Any] = {}
    if isinstance(given, dict):
        by_site = {s: _fit(given[s], sites[s].own_shape, rank, rows) for s in order if s in given}
    elif len(order) > 1 and (whole := _fit(given, (sum(counts),), rank, rows)) is not None:
        by_site = dict(zip(order, np.split(whole, np.cumsum(counts)[:-1], 1), strict=True))
    else:
        by_site = {site: _fit(given, sites[site].own_shape, rank, rows) for site in order}
    for site in order:
        if by_site.get(site) is None:
            own = given.get(site) if isinstance(given, dict) else given
            last = f", then {rank} coordinates" if rank and rank > 1 else ""
            moving = f"; observations that move have {rows} rows first" if rows else ""
            raise DataError(
                f"{name} has {'nothing' if own is None else f'shape {own.shape}'} for site "
                f"'{site}', which needs its shape {sites[site].own_shape}{last}{moving}. For "
                "several sites, give a dict by name."
            )
    return [(slot, by_site[site_of(slot.name)]) for slot in slots]


def _fit(array: Array, shape: tuple[int, ...], rank: int | None, rows: int | None) -> Array | None:
    count = int(np.prod(shape))
    for lead in [()] + ([(rows,)] if rows else []):
        for own in (shape, (count,)):
            front = (*lead, *own)
            if array.shape == front and rank in (None, 1):
                return array.reshape(-1, count, 1)
            if array.ndim and array.shape[:-1] == front and rank in (None, array.shape[-1]):
                return array.reshape(-1, count, array.shape[-1])
    return None


def _gather(placed: list[tuple[Slot, Array]], size: int, rank: int | None) -> Array:
    ranks = {array.shape[-1] for _, array in placed} or {rank or 1}
    if len(ranks) > 1:
        raise DataError(f"The sites have different numbers of coordinates: {sorted(ranks)}.")
    flat = np.full((max((len(a) for _, a in placed), default=1), size, ranks.pop()), np.nan)
    for slot, array in placed:
        flat[:, slot.columns] = array.repeat(2, 1) if slot.kind == "complex" else array
    return flat
