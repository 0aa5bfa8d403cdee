"""The vectorised routines of the Kalman kernels, at sizes on both sides of a vector's length."""

import numba
import numpy as np
import pytest

from pyroda.kernels.jit import add_product
from pyroda.kernels.kalman.factor import reflect

WIDTHS = [1, 7, 8, 9, 16, 21]


@numba.njit
def multiply(out, left, right):
    add_product(out, left, right)


@numba.njit
def triangularize(array, count):
    reflector, active = np.empty(len(array)), np.empty(len(array), np.uint64)
    for row in range(count):
        reflect(array, row, row, reflector, active)


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("height", [1, 4, 7])
def test_a_product_is_added_to_its_own_rows_only(height, width):
    generator = np.random.default_rng(0)
    shapes = (height + 2, width), (height, 5), (5, width)
    out, left, right = (generator.normal(size=shape) for shape in shapes)
    expected = out + np.pad(left @ right, [(1, 1), (0, 0)])
    multiply(out[1:-1], left, right)
    np.testing.assert_allclose(out, expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("width", WIDTHS)
def test_reflections_give_the_cholesky_factor(width):
    array = np.random.default_rng(0).normal(size=(2 * width + 1, width))
    array[1::3, 0] = 0.0
    expected = np.pad(np.linalg.cholesky(array.T @ array).T, [(0, width + 1), (0, 0)])
    triangularize(array, width)
    np.testing.assert_allclose(array, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("width", WIDTHS)
def test_further_rows_change_no_bit_of_a_factorisation(width):
    wide = np.random.default_rng(0).normal(size=(30, width + 11))
    narrow = wide[:, :width].copy()
    triangularize(wide, width)
    triangularize(narrow, width)
    np.testing.assert_array_equal(wide[:, :width], narrow)
