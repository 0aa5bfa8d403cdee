"""How ATen operations become graph nodes. An operation without a rule is called back."""

from pyroda.compiler.rules import indexing, linalg, movement, pointwise, reductions
from pyroda.compiler.rules.registry import lower

__all__ = ["indexing", "linalg", "lower", "movement", "pointwise", "reductions"]
