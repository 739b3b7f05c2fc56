"""What stands in for a library in a native kernel, against NumPy and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

from rdide_jax._jax import kernel as kernels
from rdide_jax._jax.kernel import as_kernel, compile_kernels
from rdide_jax._numerics import triangular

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


def _computed(x, rng):
    """Products and sums, which XLA may fuse into multiply-adds, differently for each reader."""
    t, shift = rng.uniform(-2, 2, (2, len(x))).astype(x.dtype)
    return abs(x[0] * t * t + x[1] * t + x[2] - shift)


def _by_argsort(x, rng):
    order = jnp.argsort(keys := _computed(x, rng), descending=bool(rng.integers(2)))
    is_permutation = (jnp.zeros(len(x), int).at[order].add(1) == 1).all()
    return jnp.where(is_permutation, keys[order], jnp.full_like(x, 7))


def _scattered(x, rng):
    name, mode = (
        rng.choice(["set", "add", "subtract", "multiply", "min", "max"]),
        rng.choice(["drop", "clip"]),
    )
    # Which of several updates is set in one place is not defined.
    places = rng.permutation(len(x)) if name == "set" else rng.integers(len(x) + 2, size=len(x))
    return getattr(x.at[places + (x[0] != x[0]).astype(int)], name)(_computed(x, rng), mode=mode)


def _scattered_rows(x, rng):
    rows = jnp.stack([x, _computed(x, rng)], axis=1)
    return rows.at[rng.integers(len(x), size=3)].add(rows[:3]).max(axis=1)


def _product(x, rng):
    matrix = (rng.uniform(0, 4, (len(x), len(x))) / len(x)).astype(x.dtype)
    return (matrix + jnp.eye(len(x), dtype=x.dtype)) @ _computed(x, rng)


_STAGES = [
    lambda x, rng: jnp.sort(_computed(x, rng)),
    lambda x, rng: lax.sort([(x > x[0]).astype(int), _computed(x, rng)], num_keys=2)[1],
    lambda x, rng: x + jnp.sort(jnp.outer(_computed(x, rng), x[:3]), axis=0)[len(x) // 2, 0],
    lambda x, rng: lax.cummax(_computed(x, rng)) + _computed(x, rng).min(),
    lambda x, rng: x + _computed(x, rng)[:4].sum(dtype=x.dtype),
    _by_argsort,
    _scattered,
    _scattered_rows,
    _product,
]
_DTYPES = (
    "float64 float32 float16 bfloat16 float8_e4m3fn float8_e5m2 float4_e2m1fn "
    "int64 int32 int16 int8 int4 uint64 uint32 uint16 uint8 uint4 bool"
).split()


@pytest.mark.parametrize("dtype", _DTYPES)
@pytest.mark.smoke
def test_random_objectives_give_what_plain_jax_does(dtype, x64, lenient, optimised, monkeypatch):
    dtype, rng = jnp.dtype(dtype), np.random.default_rng(_DTYPES.index(dtype))
    is_float, compared = jnp.issubdtype(dtype, jnp.floating), 0
    # JAX has little arithmetic for the narrowest, so those are only kept and sorted.
    is_narrow = dtype.kind == "b" or jax.dtypes.itemsize_bits(dtype) <= (8 if is_float else 4)
    working = np.dtype("f4" if is_float else "i4") if is_narrow else dtype
    monkeypatch.setattr(kernels, "_written_out", kernels._written_out.__wrapped__)
    for trial in range(12 if dtype in ("f4", "f8") else 4):
        if trial == 2:  # the rest take our own scatter, whatever the version
            monkeypatch.setattr(kernels, "_has_scatter", lambda: False)
        seed, size = rng.integers(2**31), rng.choice([5, 20, 33])

        def objective(x, seed=seed):
            own = np.random.default_rng(seed)
            x, found = jnp.sort(x)[own.permutation(len(x))].astype(working), []
            for stage in own.choice(len(_STAGES), 4):  # apart, so that rounding does not pile up
                found.append(_STAGES[stage](x, own))
            return jnp.stack(found), jnp.sort(x.astype(dtype)).astype(working)

        points = jnp.asarray(rng.uniform(0, 2 if is_float else 7, (16, size))).astype(dtype)
        if (found := in_a_kernel(jax.vmap(objective), points)) is None:
            continue  # XLA keeps a product of integers, or of narrow floats
        compared += 1
        for ours, plain in zip(found, jax.jit(jax.vmap(objective))(points), strict=True):
            if is_float:
                ours, plain, eps = (
                    np.float64(ours),
                    np.float64(plain),
                    float(jnp.finfo(working).eps),
                )
                np.testing.assert_allclose(ours, plain, rtol=16 * eps, atol=32 * eps)
            else:
                np.testing.assert_array_equal(ours, plain)
    assert compared >= (12 if dtype in ("f4", "f8") else 1)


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
