"""Stretches of time as the elements of an associative scan, in square-root form.

A stretch says two things of the state ``x`` before it. Given ``x`` and the stretch's observations,
its last state is ``A x + b + U u`` with ``u`` standard normal. And those observations say as much
of ``x`` as the made-up observation ``z = Z x + noise``, with unit noise. Joining two is then one
Kalman update. Prefixes are the filter, and suffixes the backward half of a two-filter smoother.

This follows Särkkä and García-Fernández, with roots for covariances and information alike. Tensors
are ``(T, B, ., .)``, and ``b`` and ``z`` have ``C`` columns, for data that share their matrices.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyroda.ops.kalman.reflect import compress


class Stretch(NamedTuple):
    transition: Tensor  #: ``A``, ``(..., n, n)``
    mean: Tensor  #: ``b``, ``(..., n, C)``
    root: Tensor  #: ``U``, ``(..., n, n)``
    evidence: Tensor  #: ``[Z z]``, ``(..., n + 1, n + C)``

    def at(self, steps: slice) -> "Stretch":
        return Stretch(*(field[steps] for field in self))


class Update(NamedTuple):
    mean: Tensor  #: ``(..., n, C)``
    root: Tensor  #: ``(..., n, n)``
    gain: Tensor  #: ``(..., n, m)``, for whitened innovations
    innovation_root: Tensor  #: ``(..., m, m)``
    whitened: Tensor  #: ``(..., m, C)``


def update(mean: Tensor, root: Tensor, operator: Tensor, noise: Tensor, values: Tensor) -> Update:
    """Condition ``mean + root u`` on ``values = operator x + noise eta``; all rows are noisy."""
    m, n = operator.shape[-2:]
    top = torch.cat([operator @ root, noise], -1)
    bottom = torch.nn.functional.pad(root, (0, noise.shape[-1]))
    lower = compress(torch.cat([top, bottom], -2), m + n, m)
    triangle, gain = lower[..., :m, :m], lower[..., m:, :m]
    whitened = torch.linalg.solve_triangular(triangle, values - operator @ mean, upper=False)
    return Update(mean + gain @ whitened, lower[..., m:, m:], gain, triangle, whitened)


def weigh(mean: Tensor, root: Tensor, evidence: Tensor) -> Update:
    """Condition on a stretch's made-up observation."""
    n = mean.shape[-2]
    unit = torch.eye(n + 1, dtype=mean.dtype, device=mean.device).expand(*mean.shape[:-2], -1, -1)
    return update(mean, root, evidence[..., :n], unit, evidence[..., n:])


def absorb(transition: Tensor, operator: Tensor, found: Update, *earlier: Tensor) -> Stretch:
    """The stretch with this ``transition`` once an observation through ``operator`` is used."""
    seen = torch.linalg.solve_triangular(found.innovation_root, operator @ transition, upper=False)
    evidence = torch.cat([torch.cat([seen, found.whitened], -1), *earlier], -2)
    # The one row more than Z needs holds the residual, which the derivative depends on.
    evidence = compress(evidence.mT, transition.shape[-1] + 1).mT
    return Stretch(transition - found.gain @ seen, found.mean, found.root, evidence)


def join(first: Stretch, second: Stretch) -> Stretch:
    """One stretch from two in a row."""
    n = first.mean.shape[-2]
    found = weigh(first.mean, first.root, second.evidence)
    middle = absorb(first.transition, second.evidence[..., :n], found, first.evidence)
    return Stretch(
        second.transition @ middle.transition,
        second.transition @ middle.mean + second.mean,
        compress(torch.cat([second.transition @ middle.root, second.root], -1), n),
        middle.evidence,
    )


def prefixes(items: Stretch, combine: Callable[[Stretch, Stretch], Stretch] = join) -> Stretch:
    """Each step joined to all before it, in ``2 log2 T`` rounds and under ``2 T`` joins."""
    length = len(items.mean)
    if length < 2:
        return items
    odd = prefixes(combine(items.at(slice(0, -1, 2)), items.at(slice(1, None, 2))), combine)
    result = Stretch(*(field.clone() for field in items))
    for field, part in zip(result, odd, strict=True):
        field[1::2] = part
    if length > 2:
        even = combine(odd.at(slice((length - 1) // 2)), items.at(slice(2, None, 2)))
        for field, part in zip(result, even, strict=True):
            field[2::2] = part
    return result


def suffixes(items: Stretch) -> Stretch:
    """Each step joined to all after it."""
    backward = Stretch(*(field.flip(0) for field in items))
    joined = prefixes(backward, lambda later, earlier: join(earlier, later))
    return Stretch(*(field.flip(0) for field in joined))
