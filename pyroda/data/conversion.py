"""Turns the data among the arguments of a run into tensors, and keeps their labels."""

from __future__ import annotations

import copy
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyroda.data import arrays, indexes
from pyroda.data.arrays import Numbers
from pyroda.data.indexes import Source
from pyroda.data.sources import STEPS_NAME, Sources
from pyroda.errors import DataError

_PLAIN = (Tensor, int, float, str, type(None))


def convert(
    args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[tuple[Any, ...], dict[str, Any], Sources | None]:
    """The arguments with copies of their data as tensors, and what ``label`` needs.

    Anything that is not data comes back as the same object.
    """
    if all(isinstance(value, _PLAIN) for value in (*args, *kwargs.values())):
        return args, kwargs, None
    walk = _Walk()
    args = tuple(walk.visit(value, f"argument {at}") for at, value in enumerate(args, 1))
    kwargs = {key: walk.visit(value, f"argument {key!r}") for key, value in kwargs.items()}
    walk.match_precision()
    if not any(source.axes for source in walk.sources.arrays):
        return args, kwargs, None
    walk.sources.check()
    return args, kwargs, walk.sources


def is_labelled(value: Any) -> bool:
    """Whether this is an object of pandas or xarray, or a table or column like theirs."""
    return is_columnar(value) or _library(value) in ("pandas", "xarray")


def is_columnar(value: Any) -> bool:
    """Whether this is a table or a column of polars or Arrow."""
    kinds = ("DataFrame", "LazyFrame", "Series", "Table", "RecordBatch", "Array")
    return _library(value) in ("polars", "pyarrow") and type(value).__name__.endswith(kinds)


def as_pandas(data: Any) -> Any:
    """A table or a column of polars or Arrow. polars' own ``to_pandas`` would need pyarrow."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            "Reading polars and Arrow data needs pandas: pip install pandas."
        ) from error
    if _library(data) == "pyarrow":
        return data.to_pandas()
    data = data.collect() if type(data).__name__ == "LazyFrame" else data
    if hasattr(data, "get_columns"):
        return pandas.DataFrame({column.name: as_pandas(column) for column in data.get_columns()})
    column = pandas.Series(data.to_numpy(), name=data.name or None)
    zone = getattr(data.dtype, "time_zone", None)
    return column.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else column


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


class _Walk:
    def __init__(self) -> None:
        self.sources = Sources([])
        self._flexible: list[Tensor] = []
        self._precisions: set[torch.dtype] = set()

    def visit(self, value: Any, name: str) -> Any:
        if isinstance(value, Tensor):
            return self._note(value, Source(name))
        if isinstance(value, np.ndarray):
            if arrays.is_names(value):
                return value
            return self._tensor(arrays.from_array(value, name), Source(name))
        if isinstance(value, list) and (numbers := arrays.from_list(value, name)) is not None:
            return self._tensor(numbers, Source(name))
        if isinstance(value, dict | tuple | list):
            return self._container(value, name)
        if is_columnar(value):
            if hasattr(getattr(value, "dtype", None), "inner"):  # polars' column of arrays
                return self.visit(value.to_list(), name)
            value = as_pandas(value)
        # An object of theirs cannot exist unless they have been imported.
        if (pandas := sys.modules.get("pandas")) is not None:
            if isinstance(value, pandas.Series | pandas.DataFrame):
                return self._pandas(value, name)
            if isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray):
                if value.dtype.kind in "biufc":
                    numbers = arrays.from_column(pandas.Series(value), name)
                    return self._tensor(numbers, Source(name))
        if (xarray := sys.modules.get("xarray")) is not None:
            if isinstance(value, xarray.DataArray):
                return self._xarray(value, name)
            if isinstance(value, xarray.Dataset):
                return self._container(dict(value.data_vars), name)
        return value

    def match_precision(self) -> None:
        """A list of numbers must not turn a run on float32 data into one in float64."""
        if self._precisions and torch.float64 not in self._precisions:
            for tensor in self._flexible:
                tensor.data = tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)

    def _container(self, tree: Any, name: str) -> Any:
        old = tree if isinstance(tree, dict) else dict(enumerate(tree))
        new = {key: self.visit(value, f"{name}[{key!r}]") for key, value in old.items()}
        if all(new[key] is value for key, value in old.items()):
            return tree
        if isinstance(tree, dict):
            tree = copy.copy(tree)
            tree.update(new)
            return tree
        return type(tree)(*new.values()) if hasattr(tree, "_fields") else type(tree)(new.values())

    def _pandas(self, data: Any, name: str) -> Tensor:
        if data.ndim == 2:
            data = indexes.with_time_index(data, name)
            source = indexes.of_pandas(data, name)
            return self._tensor(arrays.from_table(data, name), source)
        name = name if data.name is None else f"{name} ({data.name!r})"
        source, numbers = indexes.of_pandas(data, name), arrays.from_column(data, name)
        if not (isinstance(data.name, str) and data.name == STEPS_NAME):
            return self._tensor(numbers, source)
        steps = self._tensor(Numbers(numbers.array, numbers.array.dtype.kind == "f"), source)
        self.sources.named_steps.append(steps)
        return steps

    def _xarray(self, data: Any, name: str) -> Tensor:
        name = name if data.name is None else f"{name} ({data.name!r})"
        data, source = indexes.of_xarray(data, name)
        numbers, attrs = arrays.from_array(data.values, name), data.attrs
        packed = attrs.get("scale_factor", 1) != 1 or attrs.get("add_offset", 0) != 0
        fills = [attrs[key] for key in ("_FillValue", "missing_value") if key in attrs]
        if packed or any(np.isin(numbers.array, fill).any() for fill in fills):
            raise DataError(
                f"The values of {name} are still packed, or hold a fill value, by its attributes. "
                "Open the file with mask_and_scale=True, or use xarray.decode_cf."
            )
        return self._tensor(numbers, source)

    def _tensor(self, numbers: Numbers, source: Source) -> Tensor:
        tensor = torch.from_numpy(numbers.array)
        if numbers.flexible:
            self._flexible.append(tensor)
        return self._note(tensor, source, firm=not numbers.flexible)

    def _note(self, tensor: Tensor, source: Source, firm: bool = True) -> Tensor:
        if firm and (tensor.is_floating_point() or tensor.is_complex()):
            self._precisions.add(tensor.dtype.to_real())
        if tensor.dim() and len(tensor):
            source.values = tensor
            self.sources.arrays.append(source)
        return tensor
