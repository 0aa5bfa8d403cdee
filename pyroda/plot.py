"""Figures of results. Each function takes and returns matplotlib axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from pyroda.errors import UnavailableError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyroda.results.posterior import Posterior

__all__ = ["estimate"]

_MOST_COMPONENTS = 5


def estimate(
    posterior: Posterior, name: str | None = None, *, ax: Axes | None = None, level: float = 0.95
) -> Axes:
    """Draw a site's mean and credible band over time, for up to five components.

    Args:
        posterior: The result of a run.
        name: The site; by default the first.
        ax: The axes to draw on; by default new ones.
        level: The probability inside the band.
    """
    name = next(iter(posterior)) if name is None else name
    marginal, ax = posterior[name], _axes(ax)
    mean = _columns(marginal.mean)
    try:
        band = [_columns(marginal.quantile((1 + sign * level) / 2)) for sign in (-1, 1)]
    except UnavailableError:
        band = []
    time = range(len(mean))
    for column in range(min(mean.shape[1], _MOST_COMPONENTS)):
        label = name if mean.shape[1] == 1 else f"{name}[{column}]"
        (line,) = ax.plot(time, mean[:, column], label=f"{label}, {posterior.engine}")
        if band:
            low, high = (edge[:, column] for edge in band)
            ax.fill_between(time, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="step", ylabel=name)
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(8, 3.5), layout="constrained")[1]


def _columns(values: Tensor) -> Any:
    values = torch.view_as_real(values) if values.is_complex() else values
    return values.detach().reshape(len(values), -1).cpu().numpy()
