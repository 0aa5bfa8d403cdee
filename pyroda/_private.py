"""Every use of a private torch or Pyro name, so that an upgrade breaks in one place."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from pyro.distributions.torch_distribution import MaskedDistribution
from pyro.poutine.runtime import _PYRO_STACK
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal
from torch.distributions.multivariate_normal import _precision_to_scale_tril

handler_stack = _PYRO_STACK
unrecorded = torch._C.DisableTorchFunction
is_batched = torch._C._functorch.is_batchedtensor
# False only inside the forward method of a torch.autograd.Function.
forward_grad_enabled = torch._C._is_fwd_grad_enabled
COVARIANCE_FACTORING_CODE = (
    MultivariateNormal.__init__.__code__,
    _precision_to_scale_tril.__code__,
)
# Attributes that a rebuilt distribution or transform must not inherit.
VALIDATE_ATTRIBUTE = "_validate_args"
RESET_ATTRIBUTES = {VALIDATE_ATTRIBUTE: False, "_cached_x_y": (None, None), "_cache_size": 0}
INVERSE_ATTRIBUTE = "_inv"
BATCH_SHAPE_ATTRIBUTE = "_batch_shape"


@contextmanager
def validation_off() -> Iterator[bool]:
    """Switch off torch's argument checks; yields whether they were on."""
    previous = Distribution._validate_args
    Distribution._validate_args = False
    try:
        yield previous
    finally:
        Distribution._validate_args = previous


def view_base(tensor: Tensor) -> Tensor | None:
    return tensor._base


def mask_of(fn: MaskedDistribution) -> Tensor | bool:
    return fn._mask


def covariance_root_of(fn: Any) -> Tensor:
    """The Cholesky factor of a multivariate distribution, without batch expansion."""
    return fn._unbroadcasted_scale_tril


def trace(function: Callable[..., Any], inputs: Sequence[Tensor]) -> torch.fx.GraphModule:
    """Record ``function(*inputs)`` as a graph of ATen operations."""
    from torch.fx.experimental.proxy_tensor import make_fx

    return make_fx(function)(*inputs)
