"""Holds a recording against the program itself, run untaped at other, far-apart points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyroda.devices import equal_values
from pyroda.errors import ModelError
from pyroda.frontend.sightings import Observer, Sighting
from pyroda.model.program import is_hidden
from pyroda.tracing.graph import Node, ancestry, call
from pyroda.tracing.tape import Tape

#: The sizes of the latent values at each point.
SCALES = (2.0, -50.0, 3000.0)
_NUDGES = 6


class Prober(Observer):
    """Takes sites down as constants, and gives the Gaussian ones values of about ``scale``."""

    def __init__(self, scale: float) -> None:
        super().__init__(Tape(), seed=1)
        self.scale = scale

    def spread(self, like: Tensor) -> Tensor:
        if not (like.is_floating_point() or like.is_complex()):
            return like.clone()
        return (self.scale * (0.5 + self._jitter(tuple(like.shape)))).to(like)

    def _gaussian_value(self, loc: Tensor, shape: tuple[int, ...]) -> Tensor:
        return self.spread(loc.expand(shape))

    def sight(self, *args: Any, **kwargs: Any) -> tuple[Sighting, Tensor]:
        site, value = super().sight(*args, **kwargs)
        site.value = Node(site.value.value.clone())  # the model may go on to change them in place
        site.arguments = [Node(node.value.clone()) for node in site.arguments]
        site.mask = site.mask and Node(site.mask.value.clone())
        return site, value


def disagreement(
    recorded: Sequence[Sighting],
    probed: Sequence[Sighting],
    given: dict[Node, Tensor],
    results: Iterable[tuple[str, Node, Tensor]] = (),
) -> str | None:
    """The first site, or else of the further ``results``, at which the two differ.

    ``given`` holds what the probe was handed, by the recording's nodes for it.
    """
    pairs: list[tuple[str, Node, Tensor]] = []
    # A weight is made from the site's law, so a probe cannot always tell that there is one.
    recorded, probed = ([s for s in own if not is_hidden(s.name)] for own in (recorded, probed))
    for own, other in itertools.zip_longest(recorded, probed):
        if own is None or other is None:
            return (own or other).name
        if own.name != other.name or len(own.nodes) != len(other.nodes) or own.law != other.law:
            if own.law is None or own.law.kind != "exact":
                if own.role != "deterministic" or other.law is None or other.law.kind != "exact":
                    return own.name
        if own.role == "latent":
            given[own.value] = other.value.value
        pairs += [(own.name, a, b.value) for a, b in zip(own.nodes, other.nodes, strict=False)]
    pairs += results
    nodes = ancestry([node for _, node, _ in pairs], given)
    with torch.no_grad():
        found = _replay(nodes, given)
        for name, node, value in pairs:
            if not equal_values(found[node], value) and not _is_round_off(
                nodes, given, found, node, value
            ):
                return name
    return None


def _replay(
    nodes: Sequence[Node], given: Mapping[Node, Tensor], nudge: Callable[[Any], Any] | None = None
) -> dict[Node, Any]:
    values: dict[Node, Any] = {}
    for node in nodes:
        if node in given or node.func is None or node.label is not None:
            value = given.get(node, node.value)
        else:
            value = call(node.func, node.template, [values[source] for source in node.inputs])
            if isinstance(value, Tensor) and value.dtype != node.value.dtype:
                value = value.to(node.value.dtype)
        values[node] = value if nudge is None else nudge(value)
    return values


def _is_round_off(
    nodes: Sequence[Node],
    given: Mapping[Node, Tensor],
    found: Mapping[Node, Any],
    node: Node,
    value: Tensor,
) -> bool:
    """Whether errors in the last digits of each call could make the whole difference."""
    own = found[node]
    if own.shape != value.shape:
        return False
    floats = [v for v in found.values() if isinstance(v, Tensor) and v.is_floating_point()]
    epsilon = max([torch.finfo(v.dtype).eps for v in floats], default=1e-16)
    own, value = (v.to(torch.complex128) for v in (own, value))
    gap = (own - value).abs().nan_to_num(0.0, 0.0)  # far points may leave the model's domain
    slack = 100 * epsilon * own.abs().nan_to_num(0.0)
    generator = torch.Generator().manual_seed(0)

    def nudge(part: Any) -> Any:
        if not (isinstance(part, Tensor) and (part.is_floating_point() or part.is_complex())):
            return part
        noise = torch.randn(part.shape, generator=generator, device="cpu").to(part)
        return part * (1 + 8 * epsilon * noise)

    for _ in range(_NUDGES):
        if (gap <= slack).all():
            return True
        moved = _replay(nodes, given, nudge)[node]
        slack = slack.maximum(30 * (moved - own).abs().nan_to_num(math.inf))
    return bool((gap <= slack).all())


def mismatch(name: str) -> ModelError:
    return ModelError(
        f"Site '{name}' changed between two runs in a way that the latent sites and the inputs do "
        "not explain. The model may draw random numbers outside pyro.sample, keep a counter where "
        "pyroda cannot see it, or pass a state through code that cannot be recorded. Pass what "
        "varies as an input, and wrap outside code in pyroda.external."
    )
