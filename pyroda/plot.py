"""Figures of results. Each function takes and returns matplotlib axes."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyroda.data.conversion import convert
from pyroda.diagnostics import scores
from pyroda.errors import DataError, PyrodaWarning, UnavailableError
from pyroda.options import check_choice
from pyroda.results.export import drawn_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pyroda.results.posterior import Posterior

__all__ = ["error_and_spread", "estimate", "rank_histogram", "space_time", "traces"]

_MOST_COMPONENTS = 5
_MOST_CHAINS_NAMED = 8
_MOST_BINS = 21
_MOST_TICKS = 20


def estimate(
    posterior: Posterior,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    level: float = 0.95,
    truth: Any = None,
    observations: Any = None,
    components: Any = None,
) -> Axes:
    """Draw a site's mean and credible band over time.

    Args:
        posterior: The result of a run, or a forecast.
        name: The site; by default the first.
        ax: The axes to draw on; by default new ones.
        level: The probability inside the band.
        truth: ``(time, *site_shape)``, drawn dashed.
        observations: Drawn as dots: ``(time, *site_shape)``, or a column for each component drawn.
        components: One or a list of them, each a flat index, a tuple of indices or a column's
            label; by default the first five.
    """
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, not {level}.")
    name = _site(posterior, name)
    marginal = posterior[name]
    mean, chosen = marginal.mean, _choose(posterior, name, components)
    band = None
    with suppress(UnavailableError):
        band = [_flat(edge) for edge in marginal.quantile([(1 - level) / 2, (1 + level) / 2])]
    known = None if truth is None else _flat(_known("truth", truth, posterior, name))[:, chosen]
    dots = None
    if observations is not None:
        dots = _flat(_rows("observations", observations, posterior, name))
        if dots.shape[1] not in (len(chosen), _flat(mean).shape[1]):
            raise DataError(
                f"observations has {dots.shape[1]} columns, but '{name}' has shape "
                f"{tuple(mean.shape[1:])} and {len(chosen)} components are drawn. Give a column "
                "for each, or pick the observed ones with components=."
            )
        dots = dots[:, chosen] if dots.shape[1] == _flat(mean).shape[1] else dots
    ax = _axes(ax)
    time = _time_axis(ax, posterior)
    parts = [(np.real, "Re "), (np.imag, "Im ")] if mean.is_complex() else [(np.real, "")]
    source = posterior.engine + " forecast" * posterior._findings.is_forecast
    keys: dict[str, Any] = {}
    for at, column in enumerate(chosen):
        for part, prefix in parts:
            label = f"{prefix}{_component_name(posterior, name, column)}, {source}"
            marker = "o" if len(time) == 1 else None
            (line,) = ax.plot(time, part(_flat(mean)[:, column]), label=label, marker=marker)
            color = line.get_color()
            ink = "black" if len(chosen) * len(parts) == 1 else color
            if band is not None:
                low, high = (part(edge[:, column]) for edge in band)
                area = ax.fill_between(time, low, high, color=color, alpha=0.2, linewidth=0)
                keys.setdefault(f"{100 * level:g}% band", area)
            if known is not None:
                (line,) = ax.plot(time, part(known[:, at]), "--", color=ink, linewidth=1)
                keys.setdefault("truth", line)
            if dots is not None:
                values = np.where(np.isnan(dots[:, at]), np.nan, part(dots[:, at]))
                (line,) = ax.plot(time, values, ".", color=ink, markersize=4, alpha=0.6)
                keys.setdefault("observations", line)
    for label, artist in keys.items():
        if label not in ax.get_legend_handles_labels()[1]:
            artist.set_label(label)
    ax.set_ylabel(name)
    return _with_legend(ax)


def error_and_spread(
    posterior: Posterior, truth: Any, name: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the root mean square error and the spread at each step. Calibrated, they are alike.

    Args:
        truth: ``(time, *site_shape)``.
        posterior, name, ax: As for ``estimate``.
    """
    name = _site(posterior, name)
    error = scores.rmse(posterior[name], _known("truth", truth, posterior, name), per_step=True)
    ax = _axes(ax)
    time = _time_axis(ax, posterior)
    (line,) = ax.plot(time, _flat(error), label=f"error, {posterior.engine}")
    with suppress(UnavailableError):
        spread = _flat(scores.spread(posterior[name], per_step=True))
        ax.plot(time, spread, "--", color=line.get_color(), label=f"spread, {posterior.engine}")
    ax.set_ylabel(f"root mean square over {name}")
    line.sticky_edges.y.append(0)  # type: ignore[union-attr]
    ax.update_datalim([(ax.dataLim.x0, 0)])
    ax.autoscale_view()
    return _with_legend(ax)


def rank_histogram(
    posterior: Posterior,
    truth: Any,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    num_bins: int | None = None,
    burn_in: int = 0,
) -> Axes:
    """Draw how often the truth takes each rank among the members. A U means too little spread.

    Args:
        truth: ``(time, *site_shape)``.
        num_bins: By default one for each rank, up to 21.
        burn_in: How many steps to leave out at the start.
        posterior, name, ax: As for ``estimate``.
    """
    name = _site(posterior, name)
    marginal, truth = posterior[name], _known("truth", truth, posterior, name)
    ranks = marginal.members.shape[1] + 1
    num_bins = min(ranks, _MOST_BINS) if num_bins is None else num_bins
    counts = _flat(scores.rank_histogram(marginal, truth, num_bins=num_bins, burn_in=burn_in))[:, 0]
    ax, width = _axes(ax), ranks / num_bins
    centers = (np.arange(num_bins) + 0.5) * width - 0.5
    ax.bar(centers, counts / counts.sum(), 0.9 * width, alpha=0.7, label=posterior.engine)
    ax.axhline(1 / num_bins, color="black", linestyle="--", linewidth=1, label="calibrated")
    ax.set(xlabel=f"rank of the true {name} among {ranks - 1} members", ylabel="share")
    ax.locator_params(axis="x", integer=True)
    return _with_legend(ax)


def space_time(
    posterior: Posterior,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    statistic: str = "mean",
    truth: Any = None,
) -> Axes:
    """Draw all components of a site against time, in colour. A complex value shows its modulus.

    Args:
        statistic: "mean", "stddev", or "error" for the mean minus ``truth``.
        truth: ``(time, *site_shape)``, for the error.
        posterior, name, ax: As for ``estimate``.
    """
    check_choice("statistic", statistic, ["mean", "stddev", "error"])
    if (statistic == "error") != (truth is not None):
        raise ValueError('truth and statistic="error" go together.')
    name = _site(posterior, name)
    values = _flat(posterior[name].stddev if statistic == "stddev" else posterior[name].mean)
    title, colors = f"{statistic} of {name}", dict[str, Any]()
    if truth is not None:
        values = values - _flat(_known("truth", truth, posterior, name))
    if np.iscomplexobj(values):
        values, title = np.abs(values), f"modulus of the {title}"
    elif truth is not None:
        limit = np.abs(values[np.isfinite(values)]).max(initial=0) or 1
        colors = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    ax = _axes(ax)
    time, places = _time_axis(ax, posterior), np.arange(values.shape[1])
    dim, labels = _only_dimension(posterior, name)
    if labels is not None and labels.dtype.kind in "iuf" and _is_monotonic(labels):
        places = labels
    elif labels is not None:
        shown = slice(None, None, -(-len(labels) // _MOST_TICKS))
        ax.set_yticks(places[shown], labels[shown].astype(str))
    else:
        ax.locator_params(axis="y", integer=True)
    mesh = ax.pcolormesh(time, places, values.T, shading="nearest", rasterized=True, **colors)
    ax.figure.colorbar(mesh, ax=ax, label=title)
    ax.set_ylabel(dim or f"component of {name}")
    return ax


def traces(
    posterior: Posterior,
    name: str | None = None,
    *,
    ax: Axes | None = None,
    component: int = 0,
    row: int | None = None,
) -> Axes:
    """Draw each chain's draws of one number. A complex value shows its real part.

    Args:
        posterior: A result of ``MCMCSmoother``.
        name: A parameter or a site; by default the first parameter, or else the first site.
        ax: As for ``estimate``.
        component: A flat index.
        row: For a site in time, which row; by default the last.
    """
    if not posterior._findings.num_chains:
        raise UnavailableError(f"{posterior.engine} has no chains to draw. Use MCMCSmoother.")
    name = next(iter([*posterior.parameters, *posterior])) if name is None else name
    if name in posterior.parameters:
        if row is not None:
            raise ValueError(f"'{name}' is a parameter, which has no rows.")
        draws, where = posterior.parameters[name], ""
    elif name not in posterior:
        raise KeyError(f"{name!r} is not among {[*posterior.parameters, *posterior]}.")
    elif (paths := drawn_paths(posterior, name)) is None:
        raise UnavailableError(
            f"No draws of '{name}' were kept. Use history=True, without marginalize."
        )
    else:
        row = _position("row", -1 if row is None else row, paths.shape[2])
        draws, where = paths[:, :, row], f" at row {row}"
    values = draws.numpy(force=True).reshape(*draws.shape[:2], -1)
    component = _position("component", component, values.shape[2])
    ax, named = _axes(ax), len(values) <= _MOST_CHAINS_NAMED
    for chain, own in enumerate(values[..., component].real):
        label = f"chain {chain}" if named else f"{len(values)} chains" * (chain == 0)
        ax.plot(own, linewidth=0.7, alpha=0.8 if named else 0.4, label=label)
    index = f"[{component}]" * (values.shape[2] > 1)
    ax.set(xlabel="draw", ylabel=f"{'Re ' * draws.is_complex()}{name}{index}{where}")
    return _with_legend(ax)


def _site(posterior: Posterior, name: str | None) -> str:
    if not (len(posterior) and posterior.num_steps):
        raise DataError("This result has no rows to draw.")
    return next(iter(posterior)) if name is None else name


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(8, 3.5), layout="constrained")[1]


def _with_legend(ax: Axes) -> Axes:
    labels = ax.get_legend_handles_labels()[1]
    inches = ax.bbox.width / ax.figure.dpi
    fitting = int(inches / (0.6 + 0.065 * max(map(len, labels))))
    ax.set_ymargin(0.15)  # room for the legend
    ax.legend(fontsize="small", ncols=max(1, min(len(labels), fitting))).set_in_layout(False)
    return ax


def _time_axis(ax: Axes, posterior: Posterior) -> np.ndarray:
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


def _flat(values: Tensor) -> np.ndarray:
    return values.numpy(force=True).reshape(len(values), -1)


def _rows(what: str, data: Any, posterior: Posterior, name: str) -> Tensor:
    """Data of any kind that ``run`` takes, checked against the rows of the result."""
    if isinstance(data, Mapping) and name in data:  # what simulate returns
        data = data[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PyrodaWarning)  # uneven gaps do a figure no harm
        _, converted, sources = convert((), {what: data})
    values, own = converted[what], posterior._labels.times
    if not isinstance(values, Tensor) or values.shape[:1] != (posterior.num_steps,):
        found = tuple(values.shape) if isinstance(values, Tensor) else f"a {type(data).__name__}"
        raise DataError(f"{what} must be an array with {posterior.num_steps} rows, not {found}.")
    if own is not None and sources is not None and sources.times is not None:
        if difference := own.difference(sources.times):
            raise DataError(f"The times of the result and of {what} disagree: {difference}.")
    return values if values.is_floating_point() or values.is_complex() else values.double()


def _known(what: str, data: Any, posterior: Posterior, name: str) -> Tensor:
    values, shape = _rows(what, data, posterior, name), posterior[name].mean.shape
    if values.squeeze().shape != torch.empty(shape, device="meta").squeeze().shape:
        raise DataError(f"{what} has shape {tuple(values.shape)}, but '{name}' {tuple(shape)}.")
    return values.reshape(shape)


def _only_dimension(posterior: Posterior, name: str) -> tuple[str | None, np.ndarray | None]:
    """The name and the labels of a vector site's dimension."""
    dims = posterior._labels.dims.get(name, ())
    if len(dims) != 1 or dims[0] is None:
        return None, None
    return dims[0], posterior._labels.coords.get(dims[0])


def _choose(posterior: Posterior, name: str, components: Any) -> list[int]:
    shape = posterior[name].mean.shape[1:]
    if components is None:
        return list(range(min(shape.numel(), _MOST_COMPONENTS)))
    if hasattr(components, "tolist"):
        components = components.tolist()
    single = isinstance(components, str) or not isinstance(components, Sequence)
    single = single or (isinstance(components, tuple) and len(shape) > 1)
    labels, chosen = _only_dimension(posterior, name)[1], []
    for own in [components] if single else components:
        if isinstance(own, tuple) and len(own) == len(shape):
            index = [_position("component", *pair) for pair in zip(own, shape, strict=True)]
            chosen.append(int(np.ravel_multi_index(index, shape)))
        elif isinstance(own, str):
            known = [] if labels is None else labels.astype(str).tolist()
            if own not in known:
                raise ValueError(f"'{name}' has no component {own!r}. Its labels are {known}.")
            chosen.append(known.index(own))
        else:
            chosen.append(_position("component", own, shape.numel()))
    if not chosen:
        raise ValueError("components is empty.")
    return chosen


def _position(what: str, index: Any, size: int) -> int:
    if not isinstance(index, Integral) or not -size <= int(index) < size:
        raise ValueError(f"A {what} must be an integer below {size}, not {index!r}.")
    return int(index) % size


def _component_name(posterior: Posterior, name: str, column: int) -> str:
    shape, labels = posterior[name].mean.shape[1:], posterior._labels
    if shape.numel() == 1:
        return name
    dims = labels.dims.get(name, (None,) * len(shape))
    words = [
        str(labels.coords[dim][at] if dim and dim in labels.coords else at)
        for dim, at in zip(dims, np.unravel_index(column, shape), strict=True)
    ]
    return f"{name}[{', '.join(words)}]"


def _is_monotonic(labels: np.ndarray) -> bool:
    gaps = np.diff(labels.astype(float))
    return len(gaps) > 0 and bool((gaps > 0).all() or (gaps < 0).all())
