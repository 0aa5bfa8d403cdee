"""Picks the site, components and data that a figure shows."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from pyroda.data.conversion import convert
from pyroda.errors import DataError, PyrodaWarning

if TYPE_CHECKING:
    from pyroda.results.posterior import Posterior

_MOST_COMPONENTS = 5


def chosen_site(posterior: Posterior, name: str | None) -> str:
    if not (len(posterior) and posterior.num_steps):
        raise DataError("This result has no rows to draw.")
    return next(iter(posterior)) if name is None else name


def flat_array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True).reshape(len(values), -1)


def given_rows(what: str, data: Any, posterior: Posterior, name: str) -> Tensor:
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


def known_rows(what: str, data: Any, posterior: Posterior, name: str) -> Tensor:
    values, shape = given_rows(what, data, posterior, name), posterior[name].mean.shape
    if values.squeeze().shape != torch.empty(shape, device="meta").squeeze().shape:
        raise DataError(f"{what} has shape {tuple(values.shape)}, but '{name}' {tuple(shape)}.")
    return values.reshape(shape)


def only_dimension(posterior: Posterior, name: str) -> tuple[str | None, np.ndarray | None]:
    """The name and the labels of a vector site's dimension."""
    dims = posterior._labels.dims.get(name, ())
    if len(dims) != 1 or dims[0] is None:
        return None, None
    return dims[0], posterior._labels.coords.get(dims[0])


def chosen_columns(posterior: Posterior, name: str, components: Any) -> list[int]:
    shape = posterior[name].mean.shape[1:]
    if components is None:
        return list(range(min(shape.numel(), _MOST_COMPONENTS)))
    if hasattr(components, "tolist"):
        components = components.tolist()
    single = isinstance(components, str) or not isinstance(components, Sequence)
    single = single or (isinstance(components, tuple) and len(shape) > 1)
    labels, chosen = only_dimension(posterior, name)[1], []
    for own in [components] if single else components:
        if isinstance(own, tuple) and len(own) == len(shape):
            index = [position_in("component", *pair) for pair in zip(own, shape, strict=True)]
            chosen.append(int(np.ravel_multi_index(index, shape)))
        elif isinstance(own, str):
            known = [] if labels is None else labels.astype(str).tolist()
            if own not in known:
                raise ValueError(f"'{name}' has no component {own!r}. Its labels are {known}.")
            chosen.append(known.index(own))
        else:
            chosen.append(position_in("component", own, shape.numel()))
    if not chosen:
        raise ValueError("components is empty.")
    return chosen


def position_in(what: str, index: Any, size: int) -> int:
    if not isinstance(index, Integral) or not -size <= int(index) < size:
        raise ValueError(f"A {what} must be an integer below {size}, not {index!r}.")
    return int(index) % size


def component_name(posterior: Posterior, name: str, column: int) -> str:
    shape, labels = posterior[name].mean.shape[1:], posterior._labels
    if shape.numel() == 1:
        return name
    dims = labels.dims.get(name, (None,) * len(shape))
    words = [
        str(labels.coords[dim][at] if dim and dim in labels.coords else at)
        for dim, at in zip(dims, np.unravel_index(column, shape), strict=True)
    ]
    return f"{name}[{', '.join(words)}]"


def is_monotonic(labels: np.ndarray) -> bool:
    gaps = np.diff(labels.astype(float))
    return len(gaps) > 0 and bool((gaps > 0).all() or (gaps < 0).all())
