"""The errors and warnings that pyroda raises."""

from __future__ import annotations

import os
import sys
import warnings
from typing import TYPE_CHECKING

from pyro.ops.integrator import register_exception_handler

if TYPE_CHECKING:
    from pyroda.results.posterior import Posterior


class ModelError(ValueError):
    """This engine cannot run this model."""


class DataError(ValueError):
    """The data are malformed."""


class InvalidValueError(ModelError, DataError):
    """A distribution got a value outside its domain, from a parameter or from the inputs."""


class DivergenceError(RuntimeError):
    """The numbers failed.

    Attributes:
        step: The result row that failed, or -1 for an initial state that has no row.
        posterior: The results before that row, if the engine was collecting any.
    """

    def __init__(self, message: str, step: int = -1, posterior: Posterior | None = None) -> None:
        super().__init__(message)
        self.step = step
        self.posterior = posterior


class UnavailableError(RuntimeError):
    """The engine that made this result cannot supply what was asked for."""


class PyrodaWarning(RuntimeWarning):
    """A result may be poor, or a run slower than it could be."""


def warn(message: str) -> None:
    """Issue a ``PyrodaWarning`` that points at the caller's own code."""
    package = os.path.dirname(__file__)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package + os.sep):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, PyrodaWarning, stacklevel=level)


def is_rejection(error: Exception) -> bool:
    """Whether the error condemns one parameter value rather than the model."""
    return isinstance(error, InvalidValueError | DivergenceError)


# Lets Pyro's own HMC and NUTS reject a leapfrog step that lands where the model is invalid.
register_exception_handler("pyroda", is_rejection, warn_on_overwrite=False)
