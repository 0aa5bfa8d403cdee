"""Tensors that are on an accelerator and have no values, for machines that have none."""

import ctypes
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

_CUDA, _META = 1, 14  # c10::DeviceType


@contextmanager
def fake_tensors():
    """A ``FakeTensorMode`` in which "cuda" tensors can be indexed, as "meta" ones can.

    Indexing takes a device guard, which a CPU build lacks for CUDA, so the meta device lends its
    idle one. Autograd also wants CUDA streams, and aborts without them: use "meta" for that.
    """
    library = Path(torch.__file__).parent / "lib" / "libc10.so"
    if not library.exists():
        pytest.skip("needs Linux")
    symbol = "_ZN3c104impl26device_guard_impl_registryE"
    guards = (ctypes.c_void_p * (_META + 1)).in_dll(ctypes.CDLL(str(library)), symbol)
    own = guards[_CUDA]
    guards[_CUDA] = own or guards[_META]
    try:
        with FakeTensorMode(allow_non_fake_inputs=True):
            yield
    finally:
        guards[_CUDA] = own or None
