"""Seeds and streams of noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyroda.devices import has_values

_CPU = torch.device("cpu")
_PIECE = 2**20  # numbers; a step with more noise takes it from several generators


def check_seed(seed: int | None) -> int | None:
    if seed is None:
        return None
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise ValueError(f"seed must be None or a non-negative integer, not {seed!r}.")
    return int(seed)


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or a fresh one from torch's global generator."""
    if seed is not None:
        return seed
    drawn = torch.randint(2**62, (), device=_CPU)
    return int(drawn) if has_values(drawn) else 0


@contextmanager
def seeded(seed: int | None, device: torch.device = _CPU) -> Iterator[None]:
    """Seed torch's global generator for a while, then put it back. None does nothing."""
    if seed is None:
        yield
        return
    generators = [torch.default_generator]
    if device.type == "cuda" and torch.cuda.is_available():
        torch.cuda.init()
        generators.append(torch.cuda.default_generators[device.index or 0])
    states = [generator.get_state() for generator in generators]
    try:
        for generator in generators:
            generator.manual_seed(seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


class NoiseStream:
    """Standard normal numbers that do not depend on how many steps are drawn at a time."""

    def __init__(self, seed: int, dtype: torch.dtype, device: torch.device) -> None:
        self.dtype, self.device = dtype, device
        # On the CPU, NumPy is twice as fast as torch, and its stream ignores block sizes.
        self._numpy = np.random.Generator(np.random.SFC64(seed))
        self._torch = None
        if device.type == "cuda" and torch.cuda.is_available():
            self._torch = torch.Generator(device).manual_seed(seed)

    def state(self) -> dict[str, Any]:
        """Where the stream is, in plain types."""
        own: Any = self._numpy.bit_generator.state
        state = {"sfc64": [*own["state"]["state"].tolist(), own["has_uint32"], own["uinteger"]]}
        if self._torch is not None:
            state["cuda"] = self._torch.get_state().tolist()
        return state

    def restore(self, state: dict[str, Any]) -> NoiseStream:
        *words, has_half, half = state["sfc64"]
        self._numpy.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": np.array(words, np.uint64)},
            "has_uint32": has_half,
            "uinteger": half,
        }
        if self._torch is not None and "cuda" in state:
            self._torch.set_state(torch.tensor(state["cuda"], dtype=torch.uint8, device=_CPU))
        elif self._torch is not None:  # a run on the CPU is carried on here
            self._torch.manual_seed(int(self._numpy.integers(2**62)))
        return self

    def copy(self) -> NoiseStream:
        """A stream that goes on as this one will."""
        return NoiseStream(0, self.dtype, self.device).restore(self.state())

    def normal(self, shape: tuple[int, ...]) -> Tensor:
        if self._torch is not None:
            return torch.randn(shape, generator=self._torch, dtype=self.dtype, device=self.device)
        numbers = self._numpy.standard_normal(math.prod(shape)).reshape(shape)
        return torch.from_numpy(numbers).to(self.device, self.dtype)

    def steps(self, count: int, size: int) -> Tensor:
        """Noise ``(count, size)`` for ``count`` consecutive steps."""
        if self._torch is None and size <= _PIECE:
            return self.normal((count, size))
        rows = [self.step(size)(0, size) for _ in range(count)]
        return rows[0].unsqueeze(0) if count == 1 else torch.stack(rows)

    def step(self, size: int) -> Callable[[int, int], Tensor]:
        """The next step's noise ``(size,)``, as a function of the start and stop of any part.

        A part costs about its own length, so ranks can share out a large ensemble's noise.
        """
        if size <= _PIECE:
            whole = self.normal((size,))
            return lambda start, stop: whole[start:stop]
        key = int(self._numpy.integers(2**62))

        @lru_cache(1)
        def piece(first: int) -> Tensor:
            stream = NoiseStream(key + first // _PIECE, self.dtype, self.device)
            return stream.normal((min(_PIECE, size - first),))

        def part(start: int, stop: int) -> Tensor:
            result = torch.empty(stop - start, dtype=self.dtype, device=self.device)
            for first in range(start - start % _PIECE, stop, _PIECE):
                low, high = max(first, start), min(first + _PIECE, stop)
                result[low - start : high - start] = piece(first)[low - first : high - first]
            return result

        return part
