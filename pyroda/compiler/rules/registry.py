"""The table of rules.

A rule gets the layout of the result (a list of them if there are several), then the arguments
of the operation with views for tensors. It returns views, or None to decline. The operation has
already run, so the arguments are valid.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from pyroda.compiler.graph import Layout, View

Rule = TypeVar("Rule", bound=Callable[..., Any])

_RULES: dict[str, tuple[Callable[..., Any], inspect.Signature]] = {}
# The layout of the result says all that these do.
_IMPLIED = {"dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking"}


def rule(names: str) -> Callable[[Rule], Rule]:
    """Register for operations named as ``add``, or for overloads named as ``max.dim``."""

    def register(function: Rule) -> Rule:
        _RULES.update(dict.fromkeys(names.split(), (function, inspect.signature(function))))
        return function

    return register


def lower(
    name: str, overload: str, layouts: list[Layout], args: Sequence[Any], kwargs: dict[str, Any]
) -> list[View] | None:
    """The results of an operation, or None if no rule covers this call."""
    found = _RULES.get(f"{name}.{overload}") or _RULES.get(name)
    if found is None or not layouts:
        return None
    function, signature = found
    out = layouts[0] if len(layouts) == 1 else layouts
    kwargs = {key: value for key, value in kwargs.items() if key not in _IMPLIED}
    try:
        signature.bind(out, *args, **kwargs)
    except TypeError:
        return None
    result = function(out, *args, **kwargs)
    if result is None:
        return None
    views = [result] if isinstance(result, View) else result
    return [v.reshape(o.shape).to(o.dtype) for v, o in zip(views, layouts, strict=True)]
