"""The uncertainty of fitted parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax.arithmetic import product
from rdide_jax._jax.lanes import max_over_lanes
from rdide_jax._jax.pytree import PyTree, is_traced
from rdide_jax._jax.settings import full_precision
from rdide_jax._problem.arguments import refuse_lossy_args
from rdide_jax._problem.layout import read_bounds
from rdide_jax._problem.options import Options
from rdide_jax._problem.outcome import split_aux
from rdide_jax._run.result import Result

_ROUNDING = 16  # times eps, in a singular value of a Jacobian whose columns have length 1


def covariance(
    fn: Callable[..., PyTree],
    x: Result | PyTree,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
) -> Array:
    """The covariance of a fit's parameters, which SciPy's `curve_fit` returns as `pcov`.

    The roots of its diagonal are the standard errors. It works under `jit` and `vmap`.

    Args:
        fn: `fn(x, *args)` returns the residuals, as for `run`, in code that JAX can differentiate.
            One that is 0 whatever the parameters is a gap in the data, and does not count.
        x: the fit's `Result`, which tells the fixed variables and `has_aux`; or a fitted point.
        args: a tuple of data for `fn`.
        absolute_sigma: the residuals are already divided by their noise's deviation. Otherwise its
            size is estimated from them.

    Returns:
        A (D, D) array, in the order of `jax.flatten_util.ravel_pytree(x)`, which sorts a dict's
        keys. The row and column of a fixed, integer or categorical variable are 0. Those of a
        parameter that the data do not determine are infinite. So are all, if there are no more
        residuals than parameters to estimate the noise from. Other bounds play no part: for a
        parameter on one, the figure is how closely the data alone would hold it, and is no
        confidence interval.

    >>> errors = lambda x, measured: x[0] - measured
    >>> rdide_jax.covariance(errors, [2.0], args=(jnp.array([0.0, 4.0]),)).round(3).tolist()
    [[4.0]]
    """
    Options(fn=fn, args=args)  # for its checks
    refuse_lossy_args(args)
    has_aux = False
    is_free: Any = True
    if isinstance(x, Result):
        has_aux, is_free, x = x.aux is not None, _free_variables(x), x.x
    layout, point, _ = read_bounds(x, x)

    def residuals(flat: Array) -> Array:
        leaves = jax.tree.leaves(split_aux(fn(layout.unflatten(flat), *args), has_aux)[0])
        if any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError("fn must return real residuals; stack their real and imaginary parts.")
        found = jnp.concatenate([jnp.ravel(leaf).astype(flat.dtype) for leaf in leaves])
        if found.size == 1 and jnp.ndim(leaves[0]) == 0:
            raise ValueError("fn returns one number, but must return the residuals, not their sum.")
        return found

    point, is_free = jnp.asarray(point), jnp.broadcast_to(is_free, point.shape)
    with full_precision():
        jacobian, found = _derivatives(residuals, point)
        jacobian = jnp.where(is_free[None], jacobian, 0)
        is_data = (found != 0) | (jacobian != 0).any(axis=1)
        # A rule can give 0 times infinity where the function itself is smooth, as for 0 ** x.
        is_known = jnp.isfinite(jacobian)
        if is_traced(is_known) or not is_known.all():
            differences = lax.cond(
                max_over_lanes(~is_known.all()),
                partial(_central_differences, residuals, point),
                lambda: jacobian,
            )
            jacobian = jnp.where(is_known, jacobian, differences)
    return _from_jacobian(jacobian, found, is_data.sum(), is_free, bool(absolute_sigma))


def _free_variables(result: Result) -> Any:
    if result.state is None:
        raise ValueError(
            "This result has no state, which would tell its fixed variables. Pass keep_state=True "
            "to run_many, or if no variable is fixed and fn has no aux, give result.x."
        )
    if np.ndim(result.status):
        raise ValueError("The result holds a batch of runs. Map over it with jax.vmap.")
    space = result.state.space
    is_free = space.lower < space.upper
    return is_free if space.integer is None else is_free & ~space.integer


def _derivatives(residuals: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """The Jacobian, and the residuals."""

    def twice(flat: Array) -> tuple[Array, Array]:
        return (found := residuals(flat)), found

    try:
        return jax.jacfwd(twice, has_aux=True)(point)
    except TypeError as error:
        if "forward-mode" not in str(error):
            raise
        # It has a rule for reverse mode alone, as Diffrax has by default.
        return jax.jacrev(twice, has_aux=True)(point)


def _central_differences(residuals: Callable[[Array], Array], point: Array) -> Array:
    def column(step: Array) -> Array:
        above, below = point + step, point - step
        return (residuals(above) - residuals(below)) / (above - below).sum()

    sizes = float(np.finfo(point.dtype).eps) ** (1 / 3) * jnp.where(point == 0, 1, abs(point))
    return jax.vmap(column, out_axes=1)(jnp.diag(sizes))


@partial(jax.jit, static_argnames="absolute_sigma")
def _from_jacobian(
    jacobian: Array, residuals: Array, count: Array, is_free: Array, absolute_sigma: bool
) -> Array:
    """`count` of the residuals are data."""
    # With columns of one length, the parameters' units decide neither the rank nor the rounding.
    lengths = _length(jacobian)
    lengths = jnp.where(lengths == 0, 1, lengths)
    # A row of its own holds each fixed variable. It also makes the matrix tall.
    held = jnp.diag(~is_free).astype(jacobian.dtype)
    _, singular, ways = jnp.linalg.svd(
        jnp.vstack([jacobian / lengths[None], held]), full_matrices=False
    )
    least = _ROUNDING * float(np.finfo(jacobian.dtype).eps)
    is_flat = (singular <= least * singular[0])[:, None]
    undetermined = jnp.where(is_flat, ways**2, 0).sum(axis=0) > least
    noise: Any = 1
    spare = (count - is_free.sum()).astype(jacobian.dtype)
    if not absolute_sigma:
        noise, undetermined = _length(residuals) / jnp.sqrt(spare), undetermined | (spare <= 0)
    root = jnp.where(is_flat, 0, ways / singular[:, None]) * (noise / lengths)[None]
    found = jnp.where(undetermined[:, None] | undetermined[None], jnp.inf, product(root.T, root))
    return jnp.where(is_free[:, None] & is_free[None], found, 0)


def _length(columns: Array) -> Array:
    """Measure each column, without squares that could overflow or vanish."""
    largest = jnp.abs(columns).max(axis=0)
    return largest * jnp.linalg.norm(columns / jnp.where(largest > 0, largest, 1)[None], axis=0)
