"""The 3D-Var analysis, solved in observation space so that nothing inverts the background.

The state is written ``background + B v``, whose background cost is ``v' B v``.
Shapes: ``B`` series, ``n`` states, ``m`` observations.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from pyroda.devices import any_true, is_host
from pyroda.ops.ensemble import present_noise
from pyroda.ops.kalman.system import apply, square
from pyroda.ops.linalg import cholesky, conjugate_gradient, jacobian, resolved_cholesky

Operator = Callable[[Tensor], Tensor]
_ITERATIONS, _HALVINGS = 200, 40


class Problem(NamedTuple):
    background: Tensor  #: ``(B, n)``
    multiply: Operator  #: rows ``(..., n)`` times the background covariance
    predict: Operator  #: ``(B, n)`` to ``(B, m)``
    observations: Tensor  #: ``(B, m)``, zero where missing
    present: Tensor  #: ``(B, m)``
    noise: Tensor  #: deviations ``(B, m)`` or a root ``(B, m, m)``


class Analysis(NamedTuple):
    mean: Tensor  #: ``(B, n)``
    observation_variance: Tensor  #: ``(B, m)``, of the forecast; zero where it is not known
    converged: Tensor  #: ``(B,)``


def analyse(problem: Problem, *, linear: bool, dense: bool) -> Analysis:
    """Minimise the cost by Gauss-Newton steps, of which linear observations need one."""

    def predict(state: Tensor) -> Tensor:
        return torch.where(problem.present, original(state), 0.0)

    original, start = problem.predict, problem.background
    problem = problem._replace(predict=predict, noise=present_noise(problem.noise, problem.present))
    solve = _solve_dense if dense else _solve_by_iteration
    target, variance = solve(problem, start)
    converged = problem.present.new_ones(len(start))
    if linear:
        return Analysis(start + problem.multiply(target), variance, converged)
    dual = torch.zeros_like(start)
    cost = _cost(problem, dual)
    for _ in range(_ITERATIONS):
        direction = target - dual
        distance = (direction * problem.multiply(direction)).sum(-1)
        dual, before = _line_search(problem, dual, direction, cost), cost
        cost = _cost(problem, dual)
        converged = (distance <= 1e-20) | ((cost >= before) & (distance <= 1e-6 * (1 + cost)))
        if not any_true(~converged & (cost < before)):
            break
        target, _ = solve(problem, start + problem.multiply(dual))
    mean = start + problem.multiply(dual)
    return Analysis(torch.where(target.isnan(), target, mean), variance, converged)


def _cost(problem: Problem, dual: Tensor) -> Tensor:
    increment = problem.multiply(dual)
    residual = problem.observations - problem.predict(problem.background + increment)
    if problem.noise.dim() == residual.dim():
        white = residual / problem.noise
    else:
        white = torch.linalg.solve_triangular(problem.noise, residual[..., None], upper=False)[
            ..., 0
        ]
    return (dual * increment).sum(-1) + white.square().sum(-1)


def _line_search(problem: Problem, dual: Tensor, direction: Tensor, cost: Tensor) -> Tensor:
    """Halve each series' step for as long as that lowers the cost further."""
    best, length = cost.detach(), torch.zeros_like(cost)
    with torch.no_grad():
        for halvings in range(_HALVINGS):
            trial = _cost(problem, dual + 0.5**halvings * direction)
            if not any_true((length == 0) | (trial < best)):
                break
            length = torch.where(trial < best, 0.5**halvings, length)
            best = torch.where(trial < best, trial, best)
    return torch.where(length.unsqueeze(-1) > 0, dual + length.unsqueeze(-1) * direction, dual)


def _solve_dense(problem: Problem, state: Tensor) -> tuple[Tensor, Tensor]:
    """``v`` for the observations linearised at ``state``, and their forecast variance."""
    expected, sensors = jacobian(problem.predict, state)
    sensors = torch.where(problem.present.unsqueeze(-1), sensors, 0.0)  # may be undefined there
    residual = problem.observations - expected + apply(sensors, state - problem.background)
    noise = problem.noise
    noise = square(noise) if noise.dim() > residual.dim() else noise.square().diag_embed()
    covariance = problem.multiply(sensors) @ sensors.mT + noise
    weights = torch.cholesky_solve(residual.unsqueeze(-1), resolved_cholesky(covariance))
    return (sensors.mT @ weights).squeeze(-1), covariance.diagonal(dim1=-2, dim2=-1)


def _solve_by_iteration(problem: Problem, state: Tensor) -> tuple[Tensor, Tensor]:
    expected, forward, backward = _linearize(problem.predict, state)
    residual = problem.observations - expected + forward(state - problem.background)
    noise, correlated = problem.noise, problem.noise.dim() > residual.dim()
    variances = noise.square().sum(-1) if correlated else noise.square()

    def multiply(weights: Tensor) -> Tensor:
        own = apply(noise, apply(noise.mT, weights)) if correlated else variances * weights
        return forward(problem.multiply(backward(weights))) + own

    weights = conjugate_gradient(
        multiply, residual, torch.where((variances > 0).all(), variances, 1.0)
    )
    return backward(weights), torch.zeros_like(residual)


def _linearize(function: Operator, point: Tensor) -> tuple[Tensor, Operator, Operator]:
    """The value, and products with the Jacobian and with its transpose."""
    value, backward = torch.func.vjp(function, point)[:2]
    forward = torch.func.vjp(lambda rows: backward(rows)[0], torch.zeros_like(value))[1]
    return value, lambda rows: forward(rows)[0], lambda rows: backward(rows)[0]


def least_change(sensors: Tensor, residual: Tensor, weighed: Tensor) -> Tensor:
    """The shortest increment ``(B, n)`` that best explains ``(B, m)`` through ``(B, m, n)``.

    Series that are not ``weighed`` ``(B, 1)`` get rows of one length, to be free of the units.
    """
    squares = sensors.square().sum(-1, keepdim=True)
    scales = torch.where((squares > 0) & ~weighed.unsqueeze(-1), squares, 1.0).rsqrt()
    sensors, residual = (sensors * scales).nan_to_num(0.0), residual * scales[..., 0]
    if is_host(sensors.device):
        return apply(torch.linalg.pinv(sensors), residual)
    # pinv would make an accelerator wait. A damped solve, repeated, has the same limit.
    gram = square(sensors)
    variances = gram.diagonal(dim1=-2, dim2=-1)
    root = cholesky(gram + torch.where(variances > 0, 1e-9 * variances, 1.0).diag_embed())
    increment = sensors.new_zeros(len(sensors), sensors.shape[-1])
    for _ in range(3):
        left = (residual - apply(sensors, increment)).unsqueeze(-1)
        increment = increment + (sensors.mT @ torch.cholesky_solve(left, root)).squeeze(-1)
    return increment


def least_change_by_iteration(predict: Operator, state: Tensor, observations: Tensor) -> Tensor:
    """The same for a linear function that is too large to be a matrix."""
    expected, forward, backward = _linearize(predict, state)
    return conjugate_gradient(
        lambda rows: backward(forward(rows)), backward(observations - expected)
    )
