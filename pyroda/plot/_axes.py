"""Axes, legends and the time axis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyroda.results.posterior import Posterior

MOST_TICKS = 20


def axes_for(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(8, 3.5), layout="constrained")[1]


def with_legend(ax: Axes) -> Axes:
    labels = ax.get_legend_handles_labels()[1]
    inches = ax.bbox.width / ax.figure.dpi
    fitting = int(inches / (0.6 + 0.065 * max(map(len, labels))))
    ax.set_ymargin(0.15)  # room for the legend
    ax.legend(fontsize="small", ncols=max(1, min(len(labels), fitting))).set_in_layout(False)
    return ax


def time_axis(ax: Axes, posterior: Posterior) -> np.ndarray:
    """Label the horizontal axis, and give the rows' places on it."""
    times = posterior._labels.times
    if times is None:
        ax.set_xlabel("step")
        ax.locator_params(axis="x", integer=True)
        return np.arange(posterior.num_steps)
    values, label = times.values, "time"
    if times.calendar is not None:  # matplotlib knows only the standard calendar
        starts = [date.replace(month=1, day=1, hour=0, minute=0, second=0) for date in values]
        years = [
            start.year + (date - start) / (start.replace(year=start.year + 1) - start)
            for date, start in zip(values, starts, strict=True)
        ]
        values, label = np.array(years), f"year ({times.calendar} calendar)"
        ax.ticklabel_format(axis="x", useOffset=False)
    elif times.kind == "duration":
        # The unit follows the gaps, so that a forecast shares it with its past.
        gap = times.frequency[1] if times.frequency else times.gaps.min(initial=np.inf)
        unit, word = ("D", "days") if gap >= 86400 else ("h", "hours") if gap >= 600 else ("s", "s")
        values, label = values / np.timedelta64(1, unit), f"time ({word})"  # type: ignore[call-overload]
    elif times.kind == "date":
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        ax.xaxis.axis_date(times.tzinfo)
        ax.xaxis.set_major_locator(locator := AutoDateLocator(times.tzinfo))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, times.tzinfo))
        label = f"time ({times.zone})" if times.zone else label
    ax.set_xlabel(label)
    return values
