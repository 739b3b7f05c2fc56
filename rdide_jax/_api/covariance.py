"""The uncertainty of fitted parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._base.arithmetic import product
from rdide_jax._base.pytree import PyTree
from rdide_jax._domain.layout import read_bounds
from rdide_jax._domain.options import Options

_ROUNDING = 16  # times eps, in a singular value of a Jacobian whose columns have length 1


def covariance(fn: Callable[..., PyTree], x: PyTree, args: tuple[Any, ...] = ()) -> Array:
    """The covariance of a fit's parameters, which SciPy's `curve_fit` returns as `pcov`.

    The roots of its diagonal are the standard errors. The size of the noise is estimated from the
    residuals, as with `absolute_sigma=False`. It works under `jit` and `vmap`.

    Args:
        fn: `fn(x, *args)` returns the residuals, as for `run`, in code that JAX can differentiate.
        x: the fitted point, such as `result.x`.
        args: a tuple of data for `fn`.

    Returns:
        A (D, D) array, in the order of `jax.flatten_util.ravel_pytree(x)`, which sorts a dict's
        keys. The row and column of a parameter that the data do not determine are infinite. So
        is everything, if there are no more residuals than parameters. Bounds play no part: for a
        parameter on one, the figure is how closely the data alone would hold it, and is no
        confidence interval.

    >>> errors = lambda x, measured: x[0] - measured
    >>> rdide_jax.covariance(errors, [2.0], args=(jnp.array([0.0, 4.0]),)).round(3).tolist()
    [[4.0]]
    """
    Options(fn=fn, args=args)  # for its checks
    layout, point, _ = read_bounds(x, x)

    def residuals(flat: Array) -> tuple[Array, Array]:
        leaves = jax.tree.leaves(fn(layout.unflatten(flat), *args))
        if any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError("fn must return real residuals; stack their real and imaginary parts.")
        found = jnp.concatenate([jnp.ravel(leaf).astype(flat.dtype) for leaf in leaves])
        if found.size == 1 and jnp.ndim(leaves[0]) == 0:
            raise ValueError("fn returns one number, but must return the residuals, not their sum.")
        return found, found

    try:
        jacobian, found = jax.jacfwd(residuals, has_aux=True)(jnp.asarray(point))
    except TypeError as error:
        if "forward-mode" not in str(error):
            raise
        # It has a rule for reverse mode alone, as Diffrax has by default.
        jacobian, found = jax.jacrev(residuals, has_aux=True)(jnp.asarray(point))
    return _from_jacobian(jacobian, found)


@jax.jit
def _from_jacobian(jacobian: Array, residuals: Array) -> Array:
    count, dimension = jacobian.shape
    if count <= dimension:
        return jnp.full((dimension, dimension), jnp.inf, jacobian.dtype)
    # With columns of one length, the parameters' units decide neither the rank nor the rounding.
    lengths = _length(jacobian)
    lengths = jnp.where(lengths == 0, 1, lengths)
    _, singular, ways = jnp.linalg.svd(jacobian / lengths[None], full_matrices=False)
    least = _ROUNDING * float(np.finfo(jacobian.dtype).eps)
    is_flat = (singular <= least * singular[0])[:, None]
    undetermined = jnp.where(is_flat, ways**2, 0).sum(axis=0) > least
    noise = _length(residuals) / (count - dimension) ** 0.5
    root = jnp.where(is_flat, 0, ways / singular[:, None]) * (noise / lengths)[None]
    return jnp.where(undetermined[:, None] | undetermined[None], jnp.inf, product(root.T, root))


def _length(columns: Array) -> Array:
    """Without squares that could overflow or vanish."""
    largest = jnp.abs(columns).max(axis=0)
    return largest * jnp.linalg.norm(columns / jnp.where(largest > 0, largest, 1)[None], axis=0)
