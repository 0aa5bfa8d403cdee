"""Distributions split into a hashable description and their tensors, and put together again."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import MaskedDistribution
from torch import Tensor
from torch import distributions as td
from torch.distributions import biject_to, constraints

from pyroda import _private
from pyroda.errors import ModelError
from pyroda.tracing.graph import HOLE, Template

_OBJECTS = (td.Distribution, td.Transform, constraints.Constraint, torch.nn.Module)


@dataclass(frozen=True)
class Law:
    """A site's distribution without its tensors.

    The tensors of "normal" are ``(loc, scale)``, of "correlated" ``(loc, scale_tril)``, and of
    "exact" ``(value,)``. Those of "other" and "factor" fill the holes of ``template``.
    """

    kind: Literal["normal", "correlated", "exact", "other", "factor"]
    title: str
    shape: tuple[int, ...]
    event_dim: int = 0
    template: Template = None
    discrete: bool = False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.shape[: len(self.shape) - self.event_dim]

    @property
    def gaussian(self) -> bool:
        return self.kind in ("normal", "correlated", "exact")

    def build(self, tensors: Sequence[Any], lead: tuple[int, ...] = ()) -> Any:
        """The distribution, with ``lead`` extra batch dimensions that all tensors share."""
        if self.kind == "normal":
            return dist.Normal(tensors[0], tensors[1], validate_args=False)
        if self.kind == "correlated":
            return dist.MultivariateNormal(tensors[0], scale_tril=tensors[1], validate_args=False)
        if self.kind == "exact":
            return dist.Delta(tensors[0], validate_args=False)
        return _rebuild(self.template, iter(tensors), lead)


def unwrap(fn: Any) -> tuple[Any, Tensor | None]:
    """Strip ``to_event`` and ``mask``; the mask comes back broadcastable to the site's shape."""
    mask = None
    while True:
        if isinstance(fn, MaskedDistribution):
            mask = both(mask, elementwise(_private.mask_of(fn), len(fn.event_shape)))
        elif not isinstance(fn, td.Independent):
            return fn, mask
        fn = fn.base_dist


def elementwise(mask: Tensor | bool | None, event_dim: int) -> Tensor | None:
    """Turn a mask over batch dimensions into one over elements; None hides nothing."""
    if mask is None or mask is True:
        return None
    mask = torch.tensor(False) if mask is False else mask
    return mask.reshape(mask.shape + (1,) * event_dim) if event_dim else mask


def both(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    if first is None or second is None:
        return second if first is None else first
    return first & second


def behaves_as(fn: Any, kind: type, methods: tuple[str, ...] = ("log_prob", "rsample")) -> bool:
    """Whether ``fn`` is a ``kind`` that overrides none of these methods."""
    return _inherits(fn.__class__, kind, methods)


@lru_cache(maxsize=1024)
def _inherits(own: type, kind: type, methods: tuple[str, ...]) -> bool:
    return issubclass(own, kind) and all(getattr(own, m) is getattr(kind, m) for m in methods)


def describe(fn: Any) -> tuple[Law, list[Tensor]]:
    """Split an unwrapped distribution into its law and its tensors."""
    shape, title = tuple(fn.batch_shape + fn.event_shape), type(fn).__name__
    if behaves_as(fn, td.Normal):
        return Law("normal", title, shape), [fn.loc, fn.scale]
    if behaves_as(fn, td.MultivariateNormal):
        return Law("correlated", title, shape, 1), [fn.loc, _private.covariance_root_of(fn)]
    if behaves_as(fn, td.LowRankMultivariateNormal):
        return Law("correlated", title, shape, 1), [fn.loc, fn.scale_tril]
    if type(fn) is dist.Delta:
        return Law("exact", title, shape), [fn.v]
    tensors: list[Tensor] = []
    kind: Any = "factor" if isinstance(fn, dist.Unit) else "other"
    discrete = getattr(support_of(fn), "is_discrete", False)
    return Law(kind, title, shape, len(fn.event_shape), _flatten(fn, tensors), discrete), tensors


def support_of(fn: Any) -> Any:
    """The support of a distribution, or None if it states none."""
    try:
        support = fn.support
    except NotImplementedError:
        return None
    return None if constraints.is_dependent(support) else support


def _flatten(item: Any, tensors: list[Tensor]) -> Template:
    if isinstance(item, Tensor):
        tensors.append(item)
        return HOLE
    if isinstance(item, _OBJECTS) and vars(item):
        attributes = dict(vars(item))
        for name in _private.RESET_ATTRIBUTES.keys() & attributes.keys():
            attributes[name] = _private.RESET_ATTRIBUTES[name]
        if isinstance(item, td.Transform) and not isinstance(item, _private.InverseTransform):
            attributes[_private.INVERSE_ATTRIBUTE] = None  # a cache that points back here
        return (object, type(item), _flatten(attributes, tensors))
    if isinstance(item, dict):
        return (dict, *[(key, _flatten(part, tensors)) for key, part in item.items()])
    if isinstance(item, list | tuple | set) and not isinstance(item, torch.Size):
        container = tuple if isinstance(item, tuple) else type(item)
        return (container, *[_flatten(part, tensors) for part in item])
    return (None, item)


def _rebuild(template: Template, tensors: Iterator[Any], lead: tuple[int, ...]) -> Any:
    if template is HOLE:
        return next(tensors)
    container = template[0]
    if container is None:
        return template[1]
    if container is dict:
        return {key: _rebuild(part, tensors, lead) for key, part in template[1:]}
    if container is not object:
        return container([_rebuild(part, tensors, lead) for part in template[1:]])
    item = object.__new__(template[1])
    attributes = vars(item)
    attributes.update(_rebuild(template[2], tensors, lead))
    if isinstance(item, td.Distribution):
        attributes[_private.VALIDATE_ATTRIBUTE] = False
        attributes[_private.BATCH_SHAPE_ATTRIBUTE] = torch.Size(lead + item.batch_shape)
    return item


def argument_checks(fn: Any) -> Iterator[tuple[str, Any, Tensor]]:
    """Each constrained argument of ``fn`` and of the distributions inside it.

    Yields its name, its constraint and its value. Arguments given as None are passed over.
    """
    try:
        declared = fn.arg_constraints
    except NotImplementedError:
        declared = {}
    for name, constraint in declared.items():
        value = vars(fn).get(name)
        if isinstance(value, Tensor) and not constraints.is_dependent(constraint):
            if not any(bound is None for bound in vars(constraint).values()):
                yield name, constraint, value
    for part in vars(fn).values():
        if isinstance(part, td.Distribution):
            yield from argument_checks(part)


def valid_arguments(fn: Any) -> Tensor | None:
    """Whether the arguments are in their domains, per batch element; None if nothing is bound."""
    valid, rank = None, len(fn.batch_shape)
    for _, constraint, value in argument_checks(fn):
        checked = constraint.check(value)
        valid = both(valid, checked.flatten(rank).all(-1) if checked.dim() > rank else checked)
    return valid


def log_prior(law: Law, arguments: Sequence[Tensor], value: Tensor) -> Tensor:
    """The log density by batch element, which is minus infinity outside the support."""
    fn = law.build(arguments)
    density = fn.log_prob(value)
    if law.gaussian or (support := support_of(fn)) is None:
        return density
    return torch.where(support.check(value), density, -torch.inf)


def unconstraining(name: str, fn: Any) -> torch.distributions.Transform:
    """The map from unconstrained space onto the support of a parameter's prior."""
    support = support_of(fn)
    if support is None or support.is_discrete:
        raise ModelError(
            f"The parameter '{name}' is not continuous, so it cannot be optimised or sampled "
            "here. Fix it with pyro.condition and compare the values' log likelihoods, or make "
            "it part of the state and use ParticleFilter."
        )
    return biject_to(support)
