"""From a model and its arguments to a checked ``StateSpace``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pyroda.errors import ModelError
from pyroda.model.inputs import default_dtype, precision_of_arguments
from pyroda.model.reader import Reader
from pyroda.model.recording import Recording
from pyroda.model.state_space import StateSpace
from pyroda.model.validation import validate


def check_model(model: Any) -> None:
    if not callable(model):
        raise ModelError(
            f"The first argument must be the model function, not {type(model).__name__}. "
            "Write engine.run(model, data), without calling the model."
        )


def read(model: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any]) -> Reader:
    """Run the model once under a ``Reader``."""
    check_model(model)
    with default_dtype(precision_of_arguments(args, kwargs)), Reader() as reader:
        model(*args, **kwargs)
    return reader


def state_space(recording: Recording, dropped: frozenset[str] | None = frozenset()) -> StateSpace:
    space = StateSpace(recording, dropped)
    validate(space)
    return space
