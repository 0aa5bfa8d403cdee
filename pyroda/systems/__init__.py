"""Test systems as ordinary Pyro models, and integrators for writing others.

Each factory returns a model ``model(y)`` with the state site "x" and the observed site "y".
``y`` is ``(time, sensors)``, or ``(time,)`` for one sensor; NaN means missing. The model takes
the dtype and device of ``y``. Systems in continuous time also take ``model(y, intervals)``,
where ``intervals`` ``(time,)`` is the time that passes before each row.

A covariance is a number (times the identity), a vector (a diagonal) or a matrix, and may be zero.
Parameters may be tensors, including ones that require grad or come from ``pyro.sample``.
"""

from pyroda.systems.discretization import Discretization, discretize_linear
from pyroda.systems.integrators import euler_maruyama, rk4
from pyroda.systems.lorenz import lorenz63, lorenz63_tendency, lorenz96, lorenz96_tendency
from pyroda.systems.maps import linear, logistic_map, sin_map, vector_autoregression
from pyroda.systems.stochastic import complex_ou, dyad, dyad_tendency

__all__ = [
    "Discretization",
    "complex_ou",
    "discretize_linear",
    "dyad",
    "dyad_tendency",
    "euler_maruyama",
    "linear",
    "logistic_map",
    "lorenz63",
    "lorenz63_tendency",
    "lorenz96",
    "lorenz96_tendency",
    "rk4",
    "sin_map",
    "vector_autoregression",
]
