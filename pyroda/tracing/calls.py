"""Sorts torch functions by what the tape must do about them."""

from __future__ import annotations

from collections.abc import Callable
from enum import Enum, auto
from functools import cache
from typing import Any

from pyroda.tracing.graph import name_of


class Role(Enum):
    PLAIN = auto()
    QUERY = auto()  # tells something about a tensor other than its values
    SHAPE_QUERY = auto()
    ARITHMETIC = auto()  # accepts a tensor wherever it accepts a number
    INDEX = auto()
    SET_ITEM = auto()
    IN_PLACE = auto()
    BROADCAST = auto()
    LIKE_FIRST = auto()  # uses only the shape and dtype of its first argument
    LIKE_SECOND = auto()
    RAGGED = auto()  # the shape of its result depends on values
    COPY = auto()  # copies values out of torch's sight
    RANDOM = auto()
    AUTOGRAD = auto()
    DETACH = auto()
    CHOLESKY = auto()


_NAMES = {
    Role.QUERY: """dtype device dim ndim ndimension requires_grad grad_fn is_leaf is_cuda is_cpu
        is_sparse is_mps is_meta is_nested is_quantized is_mkldnn is_xpu layout is_floating_point
        is_complex is_contiguous is_conj is_neg element_size itemsize get_device result_type names
        has_names __repr__ __format__ __hash__ __dir__ _version _is_view is_inference
        _is_all_true""",
    Role.SHAPE_QUERY: "shape size numel nelement __len__ stride storage_offset",
    Role.ARITHMETIC: """add sub mul div true_divide subtract multiply divide __radd__ __rsub__
        __rmul__ __rdiv__ __rtruediv__ __add__ __sub__ __mul__ __truediv__ gt ge lt le __gt__
        __ge__ __lt__ __le__""",
    Role.INDEX: "__getitem__",
    Role.SET_ITEM: "__setitem__",
    Role.IN_PLACE: """__iadd__ __isub__ __imul__ __idiv__ __itruediv__ __ipow__ __imod__
        __ifloordiv__ __iand__ __ior__ __ixor__""",
    Role.BROADCAST: "broadcast_tensors",
    Role.LIKE_FIRST: """zeros_like ones_like empty_like full_like new_zeros new_ones new_empty
        new_full""",
    Role.LIKE_SECOND: "expand_as view_as reshape_as type_as to",
    Role.RAGGED: """nonzero argwhere masked_select unique unique_consecutive arange bincount
        repeat_interleave where""",
    Role.COPY: "tensor new_tensor as_tensor asarray new",
    Role.RANDOM: """rand randn randint randperm rand_like randn_like randint_like normal bernoulli
        poisson multinomial binomial _standard_gamma _sample_dirichlet normal_ uniform_ bernoulli_
        exponential_ cauchy_ geometric_ log_normal_ random_ gumbel_softmax dropout dropout1d
        dropout2d dropout3d alpha_dropout feature_alpha_dropout""",
    Role.AUTOGRAD: "grad backward requires_grad_ __set__",
    Role.DETACH: "detach detach_ data",
    Role.CHOLESKY: "linalg_cholesky",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}


@cache
def role_of(func: Callable[..., Any]) -> Role:
    name = name_of(func)
    if name in _ROLES:
        return _ROLES[name]
    return Role.IN_PLACE if name.endswith("_") and not name.endswith("__") else Role.PLAIN
