"""Nested tuples, lists and dicts, taken apart into their leaves and put together again."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

Tree = TypeVar("Tree")


def flatten(tree: Any, path: str = "") -> dict[str, Any]:
    """The leaves of nested tuples, lists and dicts, by path. None holds no leaves."""
    if isinstance(tree, dict):
        branches: Iterable[tuple[Any, Any]] = tree.items()
    elif isinstance(tree, tuple | list):
        branches = zip(getattr(tree, "_fields", range(len(tree))), tree, strict=True)
    else:
        return {} if tree is None else {path: tree}
    leaves: dict[str, Any] = {}
    for key, branch in branches:
        leaves.update(flatten(branch, f"{path}.{key}" if path else str(key)))
    return leaves


def refill(tree: Any, leaves: Iterator[Any]) -> Any:
    """A tree like ``tree`` with new leaves, in the order of ``flatten``."""
    if isinstance(tree, dict):
        return {key: refill(branch, leaves) for key, branch in tree.items()}
    if isinstance(tree, tuple | list):
        branches = [refill(branch, leaves) for branch in tree]
        return type(tree)(*branches) if hasattr(tree, "_fields") else type(tree)(branches)
    return None if tree is None else next(leaves)


def leaves_of(tree: Any) -> list[Any]:
    """The leaves in the order of ``flatten``, without their paths."""
    if isinstance(tree, dict | tuple | list):
        branches = tree.values() if isinstance(tree, dict) else tree
        return [leaf for branch in branches for leaf in leaves_of(branch)]
    return [] if tree is None else [tree]


def map_tree(change: Callable[[Any], Any], tree: Tree) -> Tree:
    return refill(tree, map(change, leaves_of(tree)))
