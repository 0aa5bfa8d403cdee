"""One call of an engine: the model, its arguments as tensors, and the labels that they had."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pyro
import torch
from torch import Tensor

from pyroda.data.conversion import convert
from pyroda.frontend.translate import Call, bind
from pyroda.precision import device_of_arguments, precision_of_arguments
from pyroda.results.labelling import label
from pyroda.results.labels import Labels
from pyroda.results.posterior import Outline


@dataclass(frozen=True)
class Job:
    """What to run.

    Attributes:
        previous: The labels of the run that this one carries on.
    """

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any] = field(default_factory=dict)
    sources: Any = None
    previous: Labels | None = None

    @classmethod
    def of(cls, model: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Job:
        bind(model, args, kwargs)
        return cls(model, *convert(args, kwargs))

    @property
    def call(self) -> Call:
        return bind(self.model, self.args, self.kwargs)

    @property
    def precision(self) -> torch.dtype | None:
        return precision_of_arguments(self.args, self.kwargs)

    @property
    def device(self) -> torch.device:
        return device_of_arguments(self.args, self.kwargs)

    def given(self, values: Mapping[str, Tensor]) -> Job:
        """The same call with some parameters fixed."""
        return replace(self, model=pyro.condition(self.model, dict(values)))

    def labels(self, outline: Outline) -> Labels:
        labels = Labels() if self.sources is None else label(self.sources, outline)
        return labels if self.previous is None else labels.following(self.previous)
