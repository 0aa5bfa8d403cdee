"""Linear algebra whose first derivatives stay right at singular and repeated values.

Factorisations are taken of detached matrices, and the derivative is added back as a linear term.
Second derivatives would be wrong, so callers pass their results through ``first_order_only``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyroda.devices import any_true, is_host
from pyroda.ops.host import host_call

#: The least share of a variance that conditioning can leave and still be told from zero.
LEAST_PIVOT = 2.0**-44


class _FirstOrderOnly(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, owner: str) -> Tensor:
        ctx.owner = owner
        return value.view_as(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                f"{ctx.owner} has first derivatives only, so it refuses create_graph=True. Take "
                "finite differences of the gradient, or use KalmanFilter or EnKF."
            )
        return gradient, None


def first_order_only(value: Tensor, owner: str) -> Tensor:
    """``value``, raising if anyone prepares to differentiate it twice."""
    return _FirstOrderOnly.apply(value, owner) if value.requires_grad else value


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor; NaN, which the driver reports, for a matrix that has none."""
    root, failed = torch.linalg.cholesky_ex(matrix)
    return torch.where(failed[..., None, None] == 0, root, math.nan)


def resolved_cholesky(matrix: Tensor) -> Tensor:
    """The same, but also NaN if a pivot is so small that it is mostly round-off."""
    root = cholesky(matrix)
    pivots, variances = (each.diagonal(dim1=-2, dim2=-1) for each in (root, matrix))
    resolved = (pivots.square() > LEAST_PIVOT * variances).all(-1)
    return torch.where(resolved[..., None, None], root, math.nan)


def semidefinite_root(covariance: Tensor) -> Tensor:
    """A root of a covariance that may be singular, to twelve digits in any units."""
    variances = covariance.diagonal(dim1=-2, dim2=-1)
    lifted = covariance + torch.where(variances > 0, 1e-12 * variances, 1.0).diag_embed()
    return cholesky(lifted) * (variances > 0).unsqueeze(-1)


def log_determinant(root: Tensor) -> Tensor:
    return root.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def triangular_root(wide: Tensor) -> Tensor:
    """The lower triangular ``(..., n, n)`` with the same square as ``(..., n, w)``."""
    if (short := wide.shape[-2] - wide.shape[-1]) > 0:
        wide = torch.nn.functional.pad(wide, (0, short))
    basis, upper = torch.linalg.qr(wide.detach().mT, "reduced" if wide.requires_grad else "r")
    signs = torch.where(upper.diagonal(dim1=-2, dim2=-1) < 0, -1.0, 1.0).unsqueeze(-2)
    root = upper.mT * signs
    if not wide.requires_grad:
        return root
    change = (wide - wide.detach()) @ (basis * signs)
    # Any rotation leaves the square alone. This one keeps the root triangular where it can.
    lengths = root.norm(dim=-1)
    null = root.diagonal(dim1=-2, dim2=-1) <= 1e-9 * lengths
    regular = root + (null * torch.where(lengths > 0, lengths, 1.0)).diag_embed()
    turn = torch.linalg.solve_triangular(regular, change, upper=False).triu(1)
    return root + change - root @ (turn - turn.mT)


def inverse_root(gram: Tensor) -> Tensor:
    """The symmetric ``(I + gram) ** -0.5`` of a positive semidefinite ``(..., n, n)``."""
    if not is_host(gram.device):
        return inverse_root_by_iteration(gram)
    return _inverse_root(gram) if gram.requires_grad else host_call(_inverse_root, gram)


def _inverse_root(gram: Tensor) -> Tensor:
    def spectrum(values: Tensor) -> tuple[Tensor, Tensor]:
        roots = (1 + values).sqrt()
        return 1 / roots, -1 / (roots * roots.mT * (roots + roots.mT))

    return _matrix_function(gram, spectrum)


def symmetric_root(matrix: Tensor) -> Tensor:
    """The symmetric root of a positive semidefinite ``(..., n, n)``."""
    if not is_host(matrix.device):
        root = cholesky(matrix)
        return root @ _orthogonal_factor(root.mT)

    def spectrum(values: Tensor) -> tuple[Tensor, Tensor]:
        roots = values.sqrt()
        sums = roots + roots.mT
        return roots, torch.where(sums > 0, 1 / sums, 0.0)

    return _matrix_function(matrix, spectrum)


def inverse_root_by_iteration(gram: Tensor) -> Tensor:
    """``inverse_root`` with no eigendecomposition, which would make an accelerator wait."""
    upper = cholesky(gram + identity_like(gram)).mT
    return torch.linalg.solve_triangular(upper, _orthogonal_factor(upper), upper=True)


def _orthogonal_factor(matrix: Tensor) -> Tensor:
    """Of the polar decomposition. Higham's scaled Newton iteration needs at most nine steps."""
    for _ in range(9):
        inverse = torch.linalg.inv_ex(matrix).inverse.mT
        sizes = [each.detach().square().sum((-2, -1), keepdim=True) for each in (inverse, matrix)]
        scale = (sizes[0] / sizes[1]) ** 0.25
        matrix = (scale * matrix + inverse / scale) / 2
    return matrix


def _matrix_function(matrix: Tensor, spectrum: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Tensor:
    """``spectrum`` maps eigenvalues ``(..., 1, n)`` to new ones and their divided differences.

    Those must have no zero over zero at repeated eigenvalues.
    """
    finite = matrix.isfinite().flatten(-2).all(-1)[..., None, None]
    values, vectors = torch.linalg.eigh(torch.where(finite, matrix.detach(), 0.0))
    mapped, slopes = spectrum(values.clamp(min=0).unsqueeze(-2))
    result = (vectors * mapped) @ vectors.mT
    if matrix.requires_grad:
        change = vectors.mT @ (matrix - matrix.detach()) @ vectors
        result = result + vectors @ (slopes * change) @ vectors.mT
    return torch.where(finite, result, math.nan)


def jacobian(function: Callable[[Tensor], Tensor], point: Tensor) -> tuple[Tensor, Tensor]:
    """The value ``(B, m)`` and Jacobians ``(B, m, n)`` of a function of independent rows."""
    value, pull_back = torch.func.vjp(function, point)[:2]
    if not value.shape[-1] or not point.shape[-1]:
        return value, value.new_zeros(*value.shape, point.shape[-1])
    basis = identity_like(value).unsqueeze(1).expand(-1, len(value), -1)
    return value, torch.vmap(pull_back)(basis)[0].transpose(0, 1)


def conjugate_gradient(
    multiply: Callable[[Tensor], Tensor], right: Tensor, diagonal: Tensor | float = 1.0
) -> Tensor:
    """Solve a positive definite system for each row of ``(..., m)``; NaN if that fails.

    ``diagonal`` approximates the matrix's own, as a preconditioner.
    """
    solution, residual = torch.zeros_like(right), right
    direction = residual / diagonal
    size = first = (residual * direction).sum(-1, keepdim=True)
    for _ in range(min(10 * right.shape[-1] + 10, 20_000)):
        active = size > 1e-26 * first
        if not any_true(active):
            break
        image = multiply(direction)
        curvature = (direction * image).sum(-1, keepdim=True)
        active = active & (curvature > 0)
        if not any_true(active):
            break
        length = torch.where(active, size / torch.where(active, curvature, 1.0), 0.0)
        solution, residual = solution + length * direction, residual - length * image
        before, size = size, (residual.square() / diagonal).sum(-1, keepdim=True)
        direction = residual / diagonal + size / torch.where(active, before, math.inf) * direction
    return torch.where(size <= 1e-14 * first, solution, math.nan)
