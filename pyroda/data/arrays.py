"""Arrays, columns and lists as NumPy arrays that torch can take, with NaN for what is missing."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from decimal import Decimal
from numbers import Complex, Integral, Number, Real
from typing import Any, NamedTuple

import numpy as np

from pyroda.errors import DataError


class Numbers(NamedTuple):
    """A fresh array. It is ``flexible`` if it is floating, but the data set no precision."""

    array: np.ndarray
    flexible: bool = False


def is_missing(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return value is None or value is np.ma.masked or (pandas is not None and value is pandas.NA)


def is_number(value: Any) -> bool:
    return isinstance(value, Number | np.bool_) and not isinstance(value, np.timedelta64)


def from_array(
    array: np.ndarray, name: str, row: Callable[[int], str] = "row {}".format
) -> Numbers:
    """Copy an array, masked or not. ``row`` describes a row for a message."""
    mask, data = np.ma.getmask(array), np.asarray(array)
    kind, size = data.dtype.kind, data.dtype.itemsize
    if kind in "Mm":
        raise DataError(
            f"There are dates or durations in {name}, where numbers belong. Make them the index, "
            "as with set_index(), or divide durations by a unit such as numpy.timedelta64(1, 'D')."
        )
    if kind == "V":
        raise DataError(f"There are records in {name}. Pass its fields, or a DataFrame of it.")
    if kind not in "biufc":
        return _from_objects(np.where(mask, np.array(None), data.astype(object)), name, row)
    dtype: Any
    flexible = kind in "biu" and bool(mask.any())
    if kind == "c":
        dtype = np.complex64 if size == 8 else np.complex128
    elif kind == "f" or flexible:
        dtype = np.float32 if kind == "f" and size <= 4 else np.float64
    elif kind == "u" and data.size and data.max() >= 2**63:
        dtype, flexible = np.float64, True
    else:
        dtype = np.bool_ if kind == "b" else np.int64  # torch indexes with these
    result = np.array(data, dtype=dtype, order="C")
    if mask.any():
        result[mask] = complex(np.nan, np.nan) if kind == "c" else np.nan
    return Numbers(result, flexible)


def from_column(column: Any, name: str) -> Numbers:
    """Copy a pandas Series."""
    plain = getattr(column.dtype, "numpy_dtype", None)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        array = column.to_numpy()
    elif plain is not None and plain.kind in "biuf":
        array = np.ma.array(column.to_numpy(plain, na_value=plain.type(0)), mask=column.isna())
    elif column.dtype.kind in "Mm":
        array = np.empty(0, "M8[s]")  # to be refused as dates
    else:
        array = np.ma.array(column.to_numpy(object), mask=column.isna())
    return from_array(array, name, lambda row: f"index {column.index[row]}")


def from_table(table: Any, name: str) -> Numbers:
    """Copy a pandas DataFrame. Its floating columns set the precision."""
    dtypes = set(table.dtypes)
    if len(dtypes) < 2 and all(isinstance(d, np.dtype) and d.kind in "biufc" for d in dtypes):
        return from_array(table.to_numpy(), name)
    columns = [from_column(own, f"column {key!r} of {name}") for key, own in table.items()]
    array = np.stack([column.array for column in columns], 1)
    firm = {c.array.dtype for c in columns if c.array.dtype.kind in "fc" and not c.flexible}
    if firm and array.dtype.kind == np.result_type(*firm).kind:
        return Numbers(array.astype(np.result_type(*firm), copy=False))
    return Numbers(array, array.dtype.kind in "fc")


def from_list(items: list[Any], name: str) -> Numbers | None:
    """A list of numbers or of equal rows; None if it is anything else."""
    if not items:
        return None
    if set(map(type, items)) <= {float, int}:
        array = np.array(items)
        return Numbers(from_array(array, name).array, array.dtype.kind in "fO")
    given = [item for item in items if not is_missing(item)]
    if given and all(isinstance(item, list | tuple | np.ndarray) for item in given):
        return _from_rows(items, name)
    numbers = sum(map(is_number, given))
    texts = sum(isinstance(item, str | bytes) for item in given)
    if numbers + texts < len(given) or (texts and texts >= numbers):
        return None
    if given and len(kinds := set(map(type, given))) == 1 and kinds <= {np.float32, np.complex64}:
        return from_array(np.array([np.nan if is_missing(v) else v for v in items], *kinds), name)
    return _from_objects(np.fromiter(items, object, len(items)), name, "row {}".format)


def is_names(array: np.ndarray) -> bool:
    """Whether an array holds only things that are not data, such as words or functions."""
    return (
        array.dtype.kind in "OUST"
        and array.size > 0
        and not any(is_missing(item) or _reads_as_number(item) for item in array.flat)
    )


def _reads_as_number(item: Any) -> bool:
    if isinstance(item, str | bytes):
        try:
            float(item)
        except ValueError:
            return False
        return True
    return is_number(item)


def _from_rows(items: list[Any], name: str) -> Numbers | None:
    rows: dict[int, Numbers] = {}
    for number, item in enumerate(items):
        if is_missing(item):
            continue
        own = f"row {number} of {name}"
        if isinstance(item, np.ndarray):
            row = None if is_names(item) else from_array(item, own, "position {}".format)
        else:
            row = None if hasattr(item, "_fields") else from_list(list(item), own)
        if row is None:
            return None
        rows[number] = row
    if len({row.array.shape for row in rows.values()}) > 1:
        return None
    stacked = np.stack([row.array for row in rows.values()])
    firm = any(row.array.dtype.kind in "fc" and not row.flexible for row in rows.values())
    whole = np.ma.masked_all((len(items), *stacked.shape[1:]), stacked.dtype)
    whole[list(rows)] = stacked
    array = from_array(whole, name).array
    return Numbers(array, array.dtype.kind in "fc" and not firm)


def _from_objects(array: np.ndarray, name: str, row: Callable[[int], str]) -> Numbers:
    items = [np.nan if is_missing(item) else item for item in array.flat]
    if wrong := [at for at, item in enumerate(items) if not is_number(item)]:
        # One stray word makes a whole column text, so name that word.
        at = next((at for at in wrong if not _reads_as_number(items[at])), wrong[0])
        what = "text" if isinstance(items[at], str | bytes) else "value"
        where = f" at {row(at // (array.size // len(array)))}" if array.ndim else ""
        raise DataError(
            f"There is the {what} {items[at]!r} in {name}{where}, where a number belongs. "
            + _advice_on(str(items[at]))
        )
    kinds = set(map(type, items))
    dtype: Any = np.float64
    if all(issubclass(kind, bool | np.bool_) for kind in kinds):
        dtype = np.bool_
    elif all(issubclass(kind, Integral) for kind in kinds) and max(map(abs, items)) < 2**63:
        dtype = np.int64
    elif any(issubclass(k, Complex) and not issubclass(k, Real | Decimal) for k in kinds):
        dtype = np.complex128
    result = np.array(items, dtype=dtype).reshape(array.shape)
    return Numbers(result, result.dtype.kind in "fc")


def _advice_on(text: str) -> str:
    """Coercing would turn numbers that were merely misread into gaps."""
    if re.search(r"[;\t|]|\d +[-\d]|,.*[-/].*|[-/].*,", text.strip().lstrip("-")):
        return "If it was read from a file, check the separator, as in read_csv(..., sep=';')."
    if re.fullmatch(r"\s*[-+]?\d[\d.,']*\s*", text) and not _reads_as_number(text):
        return "Read the file with decimal=',' or thousands=',', as its numbers are written."
    return (
        "Leave that column out, make it the index if it holds the times, skip any title or footer "
        "rows, or convert it, as with pandas.to_numeric(..., errors='coerce'). NaN marks a missing "
        "observation."
    )
