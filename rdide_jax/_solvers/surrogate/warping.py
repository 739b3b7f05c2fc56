"""Values as the model sees them: free of their units, and with outliers drawn in."""

import jax.numpy as jnp
from jax import Array

# Set on `benchmarks.tuning`.
_WORST = 30.0  # no value counts as further from the best than so many times the median


def warped_values(values: Array, rows: Array) -> Array:
    """One column, in the same order, with a mean of 0 and a deviation of 1 over its `rows`.

    The better half keeps its shape, and the worse half is put on a logarithmic scale.
    """
    leads = jnp.minimum(_leads(values, rows), _WORST)
    return _standardised(jnp.where(leads > 1, 1 + jnp.log(leads), leads), rows)


def outlying(values: Array, rows: Array) -> Array:
    """The rows of one column that are too bad to say anything of the shape around them."""
    return _leads(values, rows) > _WORST


def warped_limits(limits: Array, rows: Array) -> Array:
    """One constraint, with the same signs, and of about unit size. A column of NaN gives zeros."""
    usable = rows & jnp.isfinite(limits)
    size = _usual_size(jnp.where(usable, jnp.abs(limits), jnp.nan))
    warped = jnp.arcsinh(jnp.clip(limits / size, -_WORST, _WORST))
    return jnp.where(rows & ~jnp.isnan(limits), warped, 0)


def _leads(values: Array, rows: Array) -> Array:
    """How far each is from the best, in units of the median's distance."""
    values = jnp.where(rows, values / 2, jnp.nan)  # a difference can overflow
    leads = values - jnp.nanmin(values)
    return leads / _usual_size(leads)


def _usual_size(sizes: Array) -> Array:
    """The median of those above 0, or else 1."""
    positive = sizes > 0
    ordered = jnp.sort(jnp.where(positive, sizes, jnp.inf))
    return jnp.where(positive.any(), ordered[(positive.sum() - 1) // 2], 1)


def _standardised(values: Array, rows: Array) -> Array:
    count = jnp.maximum(rows.sum(), 1).astype(values.dtype)
    centred = jnp.where(rows, values - jnp.where(rows, values, 0).sum() / count, 0)
    deviation = jnp.sqrt((centred**2).sum() / count)
    return centred / jnp.where(deviation > 0, deviation, 1)
