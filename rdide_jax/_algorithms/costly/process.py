"""A Gaussian process with a Matérn 5/2 kernel, on a fixed number of rows of which some are masked.

Its columns of targets share one length for each variable, and one level of noise. Each column has
its own mean and variance. See Rasmussen and Williams, Gaussian Processes for Machine Learning.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax.arithmetic import product
from rdide_jax._numerics.triangular import inverse_factor

# Normal priors on logarithms, as a mean and a deviation. Set on `benchmarks.tuning`.
_LENGTH = math.log(0.5), 1.0  # in the cube, over the root of the number of variables
_NOISE = math.log(1e-4), 3.0  # its variance, as a share of the signal's
_DECLARED_NOISE = math.log(3e-2), 2.0
_MEAN_WEIGHT = 0.1  # of the prior mean, 0, beside that of a lone row
_CHOICE_GAP, _SAME = 0.5, 1e-12
_STEPS = 7
_LONGEST_STEP, _SHRINKING = 1.5, 0.8
_LEAST_NOISE, _ROUNDING = 1e-8, 200  # the second is in units of the dtype's precision


def gaps_between(first: Array, second: Array, unordered: Array | None) -> Array:
    """Squared distances in each variable, of shape (D, len(first), len(second)).

    The values of an `unordered` variable are all equally far apart.
    """
    gaps = (first.T[:, :, None] - second.T[:, None, :]) ** 2
    if unordered is None:
        return gaps
    return jnp.where(unordered[:, None, None] & (gaps > _SAME), _CHOICE_GAP, gaps)


def priors(dimension: int, noisy: bool) -> np.ndarray:
    """A row of means, and one of deviations, for a kernel's logarithms."""
    length = _LENGTH[0] + math.log(dimension) / 2, _LENGTH[1]
    return np.array([length] * dimension + [_DECLARED_NOISE if noisy else _NOISE]).T


class Kernel(NamedTuple):
    logarithms: Array  # of the lengths, and last of the noise

    @jax.jit  # to be traced once for each shape
    def correlations(self, gaps: Array) -> tuple[Array, Array]:
        """Give them, and the factor that turns a scaled gap into their slope by its log length."""
        weights = 5 * jnp.exp(-2 * self.logarithms[:-1])
        distance = jnp.sqrt(sum(weights[k] * gaps[k] for k in range(len(gaps))))
        decay = jnp.exp(-jnp.minimum(distance, 30))  # smaller numbers would be slow to multiply
        return (1 + distance + distance**2 / 3) * decay, 5 / 3 * (1 + distance) * decay

    @property
    def noise(self) -> Array:
        least = max(_LEAST_NOISE, _ROUNDING * float(jnp.finfo(self.logarithms.dtype).eps))
        return jnp.exp(self.logarithms[-1]) + least


class Process(NamedTuple):
    kernel: Kernel
    whitener: Array  # the inverse Cholesky factor of the correlations; 0 for a masked row
    weights: Array  # (rows, columns)
    mean: Array
    variance: Array

    def predict(self, gaps: Array) -> tuple[Array, Array]:
        """Means and deviations, of shape (points, columns), from the points' gaps to the rows."""
        correlations = self.kernel.correlations(gaps)[0]
        explained = (product(correlations, self.whitener.T) ** 2).sum(axis=1, keepdims=True)
        left = jnp.maximum(1 - explained, 10 * jnp.finfo(explained.dtype).eps)
        mean = self.mean[None] + product(correlations, self.weights)
        return mean, jnp.sqrt(left * self.variance[None])

    def expecting(self, gaps: Array, rows: Array) -> "Process":
        """Condition it as if all these `rows` were known, and had the values that it predicts."""
        return self._replace(whitener=_whitener(self.kernel, gaps, rows))


def fit(gaps: Array, targets: Array, rows: Array, noisy: bool) -> Process:
    """The most probable process, by Newton's steps from the priors' means.

    Their curvature is the average information (Gilmour, Thompson and Cullis 1995), which costs
    little beside the gradient. So a few steps do, and no fit depends on the one before it.

    Args:
        targets: (rows, columns), each of about unit size. A column of zeros is ignored.
        rows: which are known.
    """
    dtype = gaps.dtype
    centre, width = jnp.array(priors(len(gaps), noisy), dtype)
    targets = jnp.where(rows[:, None], targets, 0)

    def step(number: Array, last: tuple[Array, Process]) -> tuple[Array, Process]:
        logarithms = last[0]
        process = _conditioned(Kernel(logarithms), gaps, targets, rows)
        slope, curvature = _derivatives(process, gaps, (targets != 0).any(axis=0), rows)
        slope -= (logarithms - centre) / width**2
        change = _solve(curvature + jnp.diag(1 / width**2), slope)
        limit = _LONGEST_STEP * _SHRINKING ** number.astype(dtype)
        sound = jnp.isfinite(change).all()
        more_noise = jnp.zeros_like(change).at[-1].set(2 * _LONGEST_STEP)  # if rounding broke it
        change = jnp.where(sound, jnp.clip(change, -limit * width, limit * width), more_noise)
        kept = jax.tree.map(lambda new, old: jnp.where(sound, new, old), process, last[1])
        return logarithms + change, kept

    ones = jnp.ones(targets.shape[1], dtype)
    prior = Process(Kernel(centre), 0 * gaps[0], 0 * targets, 0 * ones, ones)
    return lax.fori_loop(jnp.int32(0), jnp.int32(_STEPS), step, (centre, prior))[1]


def _conditioned(kernel: Kernel, gaps: Array, targets: Array, rows: Array) -> Process:
    """Means and variances take their most probable values, after one imagined row of unit size."""
    whitener = _whitener(kernel, gaps, rows)
    ones, white = whitener.sum(axis=1, keepdims=True), product(whitener, targets)
    mean = (ones * white).sum(axis=0) / ((ones**2).sum() + _MEAN_WEIGHT)
    white -= ones * mean[None]
    variance = ((white**2).sum(axis=0) + 1) / (rows.sum().astype(gaps.dtype) + 1)
    return Process(kernel, whitener, product(whitener.T, white), mean, variance)


@jax.jit
def _whitener(kernel: Kernel, gaps: Array, rows: Array) -> Array:
    noise = kernel.noise * jnp.eye(len(rows), dtype=gaps.dtype)
    return inverse_factor(kernel.correlations(gaps)[0] + noise, rows)


def _derivatives(process: Process, gaps: Array, used: Array, rows: Array) -> tuple[Array, Array]:
    """Give the log likelihood's gradient by the kernel's logarithms, and minus its Hessian."""
    logarithms, whitener, dtype = process.kernel.logarithms, process.whitener, gaps.dtype
    scales = jnp.exp(jnp.append(-2 * logarithms[:-1], logarithms[-1]))
    changes = gaps * process.kernel.correlations(gaps)[1][None]  # of the matrix, over the scales
    weights = process.weights / jnp.sqrt(process.variance)[None]
    moved = jnp.concatenate([product(changes, weights), weights[None]]) * scales[:, None, None]
    fits = (moved * weights[None]).sum(axis=1)
    inverse = product(whitener.T, whitener)
    traces = product(changes.reshape(len(gaps), -1), inverse.ravel())
    traces = jnp.append(traces, jnp.trace(inverse)) * scales
    white = product(moved.transpose(0, 2, 1), whitener.T).reshape(len(scales), -1)
    curvature = product(white, white.T) - product(fits, fits.T) / (rows.sum().astype(dtype) + 1)
    return (fits.sum(axis=1) - used.sum().astype(dtype) * traces) / 2, curvature / 2


@jax.jit
def _solve(matrix: Array, vector: Array) -> Array:
    factor = inverse_factor(matrix, jnp.ones(len(vector), bool))
    return product(product(factor, vector), factor)
