"""The errors and warnings that pyroda raises."""

from __future__ import annotations

import os
import sys
import warnings

from pyro.ops.integrator import register_exception_handler


class ModelError(ValueError):
    """This engine cannot run this model."""


class DataError(ValueError):
    """The data are malformed."""


class Rejection(Exception):
    """Condemns one value of the parameters rather than the model."""


class InvalidValueError(Rejection, ModelError, DataError):
    """A distribution got a value outside its domain, from a parameter or from the inputs."""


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
    return isinstance(error, Rejection)


# Lets Pyro's own HMC and NUTS reject a leapfrog step that lands where the model is invalid.
register_exception_handler("pyroda", is_rejection, warn_on_overwrite=False)
