"""A model's learnable tensors as they were at a run, for running its Python again later."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from pyroda.devices import equal_values


class Weights(NamedTuple):
    """Each parameter of a module with a copy of it, and the ``pyro.param`` sites by name."""

    held: tuple[tuple[Tensor, Tensor], ...] = ()
    named: Mapping[str, Tensor] = {}

    @staticmethod
    def of(reachable: Iterable[Tensor], named: Mapping[str, Tensor]) -> Weights:
        own = {
            id(t): t
            for t in reachable
            if isinstance(t, torch.nn.Parameter) or (t.requires_grad and t.is_leaf)
        }
        held = tuple([(tensor, tensor.detach().clone()) for tensor in own.values()])
        return Weights(held, {name: value.clone() for name, value in named.items()})

    @contextmanager
    def restored(self) -> Iterator[None]:
        """The model sees these values meanwhile, and its own ones afterwards."""
        changed = [(own, own.data, then) for own, then in self.held if not _is_same(own, then)]
        try:
            for own, _, then in changed:
                own.data = then
            with _Named(self.named):
                yield
        finally:
            for own, now, _ in changed:
                own.data = now


def _is_same(own: Tensor, then: Tensor) -> bool:
    return own.device == then.device and equal_values(own.detach(), then)


class _Named(Messenger):
    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_param(self, msg: Any) -> None:
        if msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]]
