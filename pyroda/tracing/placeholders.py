"""What a recording leaves in the user's hands in place of latent values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from pyroda import _private
from pyroda.errors import ModelError
from pyroda.tracing.calls import Role, role_of
from pyroda.tracing.graph import name_of


class Retired(Tensor):
    """A placeholder that has outlived its recording. It has a shape, but any use is an error."""

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if name_of(func) in ("__repr__", "__format__"):
            return "<a state that was integrated out>"
        if name_of(func) in ("__deepcopy__", "__reduce_ex__") or role_of(func) in _HARMLESS:
            with _private.unrecorded():
                return func(*args, **(kwargs or {}))
        raise ModelError(
            "This value comes from a state that an engine has integrated out, so it has no "
            "value. Move what uses it inside the engine's model, or take it from the posterior "
            "of engine.run."
        )


_HARMLESS = (Role.QUERY, Role.SHAPE_QUERY)


def retire(tensor: Tensor) -> None:
    # The user's own references to the object have to change, so a new one would not do.
    if type(tensor) is Tensor:
        tensor.__class__ = Retired
