"""``Localization``: observations affect only the state near them.

A small ensemble shows correlations between far-apart places that are sampling noise. A taper
that falls to zero with distance removes them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch

from pyroda.ops.neighbours import Array, neighbours
from pyroda.options import check_choice, check_number

Coordinates = Array | dict[str, Array]
_EARTH_RADIUS = 6371.0  # km


def gaspari_cohn(ratio: Array) -> Array:
    """Gaspari and Cohn's fifth-order taper of distance over half-width; zero from 2 on."""
    near, far = np.minimum(ratio, 1.0), np.clip(ratio, 1.0, 2.0)
    inner = 1 + near * near * (-5 / 3 + near * (5 / 8 + near * (1 / 2 - near / 4)))
    # Factored, so that it cannot round to below zero.
    outer = np.square(np.square(2 - far)) * (far * (2 * far + 4) - 1) / (24 * far)
    return np.where(ratio <= 1, inner, outer)


_TAPERS: dict[str, Callable[[Array], Array]] = {
    "gaspari_cohn": gaspari_cohn,
    "boxcar": np.ones_like,
}


class Localization:
    """Where the state's components and the observations are, and how far an observation reaches.

    Args:
        half_width: The taper reaches zero at twice this distance. Infinity means no taper.
        state_coords: The state's shape, or flat, with a last dimension for more than one
            coordinate. For several state sites, a dict by name, unless all share one grid.
        obs_coords: The same for the observations. Observations that move have time first, with a
            row for each row of the results; NaN is allowed where an observation is missing.
        period: The length after which the domain wraps; one for each coordinate if they differ,
            with None for those that do not.
        metric: "euclidean", or "great_circle" for (latitude, longitude) in degrees.
        radius: Of the sphere, in the unit of ``half_width``; by default the Earth's in km.
        taper: "gaspari_cohn", "boxcar", or a function of a NumPy array of distances over
            ``half_width``, from 0 to 2.
    """

    def __init__(
        self,
        half_width: float,
        state_coords: Any,
        obs_coords: Any,
        *,
        period: Any = None,
        metric: str = "euclidean",
        radius: float | None = None,
        taper: str | Callable[[Array], Array] = "gaspari_cohn",
    ) -> None:
        boundless = isinstance(half_width, float) and half_width == math.inf
        self._half_width = (
            math.inf if boundless else check_number("half_width", half_width, above=True)
        )
        metric = metric.replace("-", "_") if isinstance(metric, str) else metric
        self._metric = check_choice("metric", metric, ["euclidean", "great_circle"])
        self._spherical = metric == "great_circle"
        if period is not None and self._spherical:
            raise ValueError('period does not go with metric="great_circle", which wraps itself.')
        if radius is not None and not self._spherical:
            raise ValueError('radius is that of the sphere, so it needs metric="great_circle".')
        self._radius = (
            _EARTH_RADIUS if radius is None else check_number("radius", radius, above=True)
        )
        self._period = _periods(period)
        self._taper = taper if callable(taper) else _TAPERS[check_choice("taper", taper, _TAPERS)]
        self._state_coords = _coordinates("state_coords", state_coords, complete=True)
        self._obs_coords = _coordinates("obs_coords", obs_coords, complete=False)
        self._cache: dict[Any, Any] = {}

    def _weights(
        self, points: Array, sources: Array, reserve: Callable[[int], None]
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Indices and tapers ``(P, K)`` of the sources ``(M, d)`` near the points ``(P, d)``."""
        reach = 2 * self._half_width
        if self._spherical:
            points, sources = _on_unit_sphere(points), _on_unit_sphere(sources)
            angle = reach / self._radius
            reach = 2 * math.sin(angle / 2) if angle < math.pi else math.inf
        if len(self._period) not in (1, points.shape[1]):
            raise ValueError(
                f"period has {len(self._period)} entries for {points.shape[1]} coordinates."
            )
        period = np.broadcast_to(self._period, points.shape[1])
        index, taper = neighbours(points, sources, reach, period, self._weigh, reserve)
        return torch.from_numpy(index), torch.from_numpy(taper)

    def _weigh(self, distances: Array) -> Array:
        if self._spherical:
            distances = 2 * self._radius * np.arcsin(np.minimum(distances / 2, 1.0))
        weights = np.asarray(self._taper(distances / self._half_width), dtype=np.float64)
        if weights.shape != distances.shape or not ((weights >= 0) & (weights <= 1 + 1e-9)).all():
            raise ValueError("taper must give a weight from 0 to 1 for each distance.")
        return weights

    def __repr__(self) -> str:
        return f"Localization(half_width={self._half_width:g}, metric={self._metric!r})"


def _periods(period: Any) -> Array:
    several = isinstance(period, list | tuple) or bool(getattr(period, "ndim", 0))
    return np.array(
        [
            math.inf
            if each is None or each == math.inf
            else check_number("period", each, above=True)
            for each in (period if several else [period])
        ]
    )


def _coordinates(name: str, given: Any, complete: bool) -> Any:
    if isinstance(given, Mapping):
        return {site: _coordinates(name, part, complete) for site, part in given.items()}
    try:
        array = np.array(given.numpy(force=True) if torch.is_tensor(given) else given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers.") from error
    if given is None or np.isinf(array).any() or (complete and np.isnan(array).any()):
        raise ValueError(f"{name} must be finite.")
    return array


def _on_unit_sphere(degrees: Array) -> Array:
    if degrees.shape[1] != 2 or (np.abs(degrees[:, 0]) > 90).any():
        raise ValueError(
            'metric="great_circle" needs coordinates (latitude, longitude) in degrees, in that '
            "order, with latitudes from -90 to 90."
        )
    latitude, longitude = np.radians(degrees).T
    flat = np.cos(latitude)
    return np.stack([flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude)], -1)
