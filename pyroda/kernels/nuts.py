"""One chain of the C++ No-U-Turn sampler, and the tuning of its metric."""

from __future__ import annotations

import ctypes
from typing import Any, NamedTuple

import numpy as np

from pyroda.compiler.native import address_of, load

Array = np.ndarray[Any, Any]
_INTEGERS = (
    "size count dense deepest relative restart tune collect "
    "tuned collected accepted_count divergences rejected evaluations "
    "compiled words plain point density slope position root means squares draws work"
)
_REALS = "goal step anchor shortfall average_log_step accepted"
_FIRST_WINDOW, _LONG_WINDOW, _LAST_SHARE = 15, 50, 0.15


class _State(ctypes.Structure):
    """The ``Chain`` of ``nuts.h``."""

    _fields_ = (
        *((name, ctypes.c_int64) for name in _INTEGERS.split()),
        ("random", ctypes.c_uint64 * 4),
        *((name, ctypes.c_double) for name in _REALS.split()),
    )


class Density(NamedTuple):
    """Functions of ``words`` that read ``point`` and write the log ``density`` and its ``slope``.

    ``plain`` is asked where ``compiled`` fails or is None. If it fails too, the chain stops.
    """

    point: Array
    density: Array
    slope: Array
    plain: Any
    compiled: Any = None
    words: int = 0
    relative: bool = False  #: whether it is relative to the standard normal


class Settings(NamedTuple):
    goal: float
    deepest: int
    dense: bool


def sampler() -> Any:
    """The compiled sampler, or None."""
    return load(__package__, "nuts.h", "advance")


class Chain:
    """Starts at ``position``, in units of ``scale``, and tunes itself for ``warmup_steps``."""

    def __init__(
        self,
        density: Density,
        position: Array,
        scale: Array,
        settings: Settings,
        warmup_steps: int,
        seed: int,
    ) -> None:
        size, dense = len(position), settings.dense
        self.density, self.warmup_steps, self.iteration = density, warmup_steps, 0
        self.position, self.root = position.copy(), np.diag(scale) if dense else scale.copy()
        self.means, self.squares = np.zeros((2, size)), np.zeros((2, *self.root.shape))
        self.work = np.empty((17 + 5 * settings.deepest, size))
        self.state = state = _State(size, 0, dense, settings.deepest, density.relative, True)
        state.goal, state.step, state.words = settings.goal, 1.0, density.words
        state.plain, state.compiled = address_of(density.plain), address_of(density.compiled)
        state.random[:] = np.random.SeedSequence(seed).generate_state(4, np.uint64).tolist()
        for name in ("point", "density", "slope"):
            setattr(state, name, getattr(density, name).ctypes.data)
        for name in ("position", "root", "means", "squares", "work"):
            setattr(state, name, getattr(self, name).ctypes.data)
        self._window_ends = _window_ends(warmup_steps)

    def advance(self, count: int) -> Array | None:
        """The next positions ``(count, size)``; None if the density has stopped the chain."""
        state, draws, done = self.state, np.empty((count, len(self.position))), 0
        while done < count:
            edges = [end - self.iteration for end in (*self._window_ends, self.warmup_steps)]
            state.count = min([count - done, *(edge for edge in edges if edge > 0)])
            state.tune, state.collect = edges[-1] > 0, any(edge > 0 for edge in edges[:-1])
            state.draws = draws[done:].ctypes.data
            if sampler()(ctypes.addressof(state)):
                return None
            done, self.iteration = done + state.count, self.iteration + state.count
            if self.iteration in self._window_ends:
                self._learn_metric()
            if self.iteration == self.warmup_steps:
                state.step = np.exp(state.average_log_step)
                state.accepted = state.accepted_count = state.divergences = 0
        return draws

    @np.errstate(all="ignore")
    def _learn_metric(self) -> None:
        """The metric under which the positions and the slopes vary alike.

        For a Gaussian that is its covariance, from far fewer draws than the positions alone need.
        """
        state, squares = self.state, self.squares
        variances = squares.diagonal(0, 1, 2) if state.dense else squares
        old = np.sqrt(np.square(self.root).sum(-1)) if state.dense else self.root
        scale = (variances[0] / variances[1]) ** 0.25
        if not state.dense and state.collected >= _LONG_WINDOW:
            # Correlated coordinates mix sooner in units of their own spread.
            scale = np.sqrt(variances[0] / state.collected)
        usable = np.isfinite(scale) & (scale > 0)
        # A slope that hardly varies, as on a flat prior, says nothing of the width.
        scale = np.where(usable, np.minimum(scale, 100 * old), old)
        if not state.dense:
            self.root[:] = scale
        elif usable.all() and state.collected >= 2 * len(scale) + _FIRST_WINDOW:
            units = np.outer(scale, scale)
            mixing = _balanced_root(squares[0] / units, squares[1] * units, state.collected)
            self.root[:] = scale[:, None] * mixing
        else:
            self.root[:] = np.diag(scale)
        self.means[:] = self.squares[:] = state.collected = 0
        state.restart = True


def _window_ends(warmup_steps: int) -> list[int]:
    """Each window is as long as all before it. The last steps tune the step size alone."""
    last = warmup_steps - max(round(_LAST_SHARE * warmup_steps), 10)
    if last < _FIRST_WINDOW:
        return []
    doubled = (_FIRST_WINDOW << power for power in range(last.bit_length()))
    return [*(end for end in doubled if 2 * end <= last), last]


def _balanced_root(positions: Array, slopes: Array, count: int) -> Array:
    """The Cholesky factor of the ``S`` with ``S @ slopes @ S == positions``."""

    def shrunk(squares: Array) -> Array:
        return squares + np.diag(squares.diagonal()) * 2 / count

    def power(matrix: Array, exponent: float) -> Array:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * values**exponent @ vectors.T

    try:
        half, inverse = power(shrunk(slopes), 0.5), power(shrunk(slopes), -0.5)
        root = np.linalg.cholesky(inverse @ power(half @ shrunk(positions) @ half, 0.5) @ inverse)
    except np.linalg.LinAlgError:
        return np.eye(len(slopes))
    return root if np.isfinite(root).all() else np.eye(len(slopes))
