"""What stands in for a library in a native kernel, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from rdide_jax._base import triangular
from rdide_jax._base.native.kernel import as_kernel, compile_kernels

RANDOM = np.random.default_rng(0)


def in_a_kernel(function, *arrays):
    kernel = compile_kernels(jax.jit(as_kernel(function)), *arrays)
    return kernel and kernel(*arrays)


@pytest.mark.parametrize(
    ("formula", "left", "right"),
    [
        ("i,i->", (7,), (7,)),
        ("ij,j->i", (12, 50), (50,)),
        ("ij,kj->ik", (12, 10), (9, 10)),
        ("ji,jk->ik", (23, 12), (23, 11)),  # in blocks, with padding
        ("ji,jk->ik", (23, 12), (23, 5)),
        ("aibj,jakb->aik", (2, 3, 4, 5), (5, 2, 9, 4)),
    ],
)
def test_products(formula, left, right):
    sides = [RANDOM.normal(size=shape).astype(np.float32) for shape in (left, right)]
    found = in_a_kernel(lambda *sides: jnp.einsum(formula, *sides), *sides)
    np.testing.assert_allclose(found, np.einsum(formula, *sides), atol=1e-5)


def test_sorts_are_stable_with_nan_last():
    values = RANDOM.choice(np.float32([-np.inf, -1, -0.0, 0, 2, np.inf, np.nan]), (5, 17))
    second = RANDOM.integers(3, size=values.shape, dtype=np.int32)

    def sorts(values, second):
        return jnp.sort(values, axis=0), jnp.argsort(values), jnp.lexsort([second, values])

    expected = np.sort(values, 0), np.argsort(values, kind="stable"), np.lexsort([second, values])
    for found, right in zip(in_a_kernel(sorts, values, second), expected, strict=True):
        np.testing.assert_array_equal(found, right)


@pytest.mark.parametrize("function", [jnp.sort, lambda x: x @ x, jnp.fft.fft, jnp.linalg.inv])
def test_what_is_large_or_needs_a_library_is_no_kernel(function):
    assert in_a_kernel(function, np.eye(100, dtype=np.float32)) is None


@pytest.mark.parametrize("size", [1, 7, 65])
def test_cholesky_and_its_solves(size, x64):
    root, given = RANDOM.normal(size=(size + 3, size)), RANDOM.normal(size=(size, 2))
    matrix = root.T @ root
    upper = np.asarray(triangular.cholesky(matrix))
    np.testing.assert_allclose(upper, scipy.linalg.cholesky(matrix), atol=1e-10)
    np.testing.assert_allclose(matrix @ triangular.cholesky_solve(upper, given), given, atol=1e-9)
    np.testing.assert_allclose(
        triangular.solve_upper(upper, given[:, 0], unit_diagonal=True),
        scipy.linalg.solve_triangular(upper, given[:, 0], unit_diagonal=True),
    )
    assert np.isnan(triangular.cholesky(-matrix)).any()
