"""A quadratic model of the objective near a point, with linear ones of the constraints.

The quasi-Newton search feeds it differences, and the polish JAX's derivatives. Its curvature is
BFGS's, L-BFGS's among many variables, or Gauss-Newton's if there are residuals; with constraints,
its steps are those of SQP. Values are measured in units of the first gradient, so that no scale of
the objective shows.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._jax.arithmetic import ordered_sum, product, weighted_sum
from rdide_jax._jax.barriers import barrier
from rdide_jax._jax.lanes import when
from rdide_jax._jax.pytree import pytree, select
from rdide_jax._numerics import limited_memory, quadratic_program
from rdide_jax._numerics.triangular import cholesky, cholesky_solve
from rdide_jax._problem.space import Box

# Set on `benchmarks.fits`, `benchmarks.constraints` and `benchmarks.quality`.
_FIRST_DAMPING, _MOST_DAMPING = 3e-3, 1e4
_TRUSTED, _DOUBTED = 0.1, 4  # factors on the damping, after a good step and after a bad one
_LEAST_BEND = 0.2  # of the expected curvature, below which Powell's damping sets in
_PRICE = 1.5  # a violation costs at least this many times its multiplier
_LEAST_PRICE = 0.01  # and at least this share of what the gradient could gain by it
_OVERSHOOT = 1.01  # of a violation, where the objective has no value
_FIRST_STEP = 0.5  # in half-widths, where no curvature is known
_EAGER, _GROWTH = 2.5, 10.0  # in enlarging the first guess at the inverse Hessian
_ROUNDING = 16  # times eps: steps aim this far inside the constraints, so as to land feasible


@pytree
class Slopes:
    """What is known at one point. Derivatives that are not finite must be given as 0."""

    point: Array
    value: Array
    gradient: Array
    limits: Any = None  # (C,), feasible where <= 0
    normals: Any = None  # (C, D), their gradients
    curvature: Any = None  # (D,), the Hessian's diagonal, or 0 where it is unknown
    residual_slopes: Any = None  # (D, M)


@pytree
class Penalty:
    limits: Array
    normals: Array
    multipliers: Array
    weights: Array  # of each violation in the merit
    force: Array  # Hessian @ step
    met: Array  # whether the step meets the linearised constraints


@pytree
class Model:
    point: Array
    value: Array
    scale: Array  # from the objective's units to the model's; 0 before the first point
    gradient: Array
    inverse: Array  # of the Hessian; with `steps`, only the diagonal that they correct
    guess: Array  # the part of it that still comes from the first guess
    damping: Array  # Levenberg's, for residuals
    step: Array
    slope: Array  # of the merit along the step
    penalty: Penalty | None
    steps: limited_memory.Steps | None  # where a matrix would be too large


def blank(point: Array, value: Array, limit_count: int, has_matrices: bool = True) -> Model:
    zero, size, penalty = jnp.zeros((), point.dtype), point.size, None
    vector = jnp.zeros_like(point)
    if limit_count:
        row, normals = (
            jnp.zeros(limit_count, point.dtype),
            jnp.zeros((limit_count, size), point.dtype),
        )
        penalty = Penalty(row, normals, row, row, vector, jnp.array(True))
    matrix = jnp.zeros((size, size), point.dtype) if has_matrices else vector
    return Model(
        point,
        value,
        jnp.zeros_like(value),
        vector,
        matrix,
        matrix,
        zero + _FIRST_DAMPING,
        vector,
        zero,
        penalty,
        None if has_matrices else limited_memory.no_steps(point),
    )


def merit(model: Model, values: Array, limits: Array | None) -> Array:
    """Say by how much each point is worse than the model's, with its violations priced in."""
    worse = ((values - model.value) * model.scale).astype(model.point.dtype)
    if (penalty := model.penalty) is not None and limits is not None:
        margin, weights = _margin(model, penalty)[None], penalty.weights[None]
        priced = weights * jnp.maximum(
            _padded(limits, len(penalty.limits)).astype(worse.dtype) + margin, 0
        )
        # Where the objective is not defined, all that counts is to get inside the constraints.
        lost = ~jnp.isfinite(model.value) | (jnp.isnan(values) & (limits > 0).any(axis=1))
        worse = jnp.where(lost, jnp.where(jnp.isfinite(model.value), jnp.inf, 0), worse)
        worse += priced.sum(axis=1) - _priced_violation(model, penalty)
    return jnp.where(jnp.isnan(worse), jnp.inf, worse)


def move(model: Model, there: Slopes, box: Box, half: Array, forget: Array) -> Model:
    """Learn from the way to `there`, and plan the next step. `forget` drops the curvature.

    `half` is each variable's scale: half the width of its box, or of the window in that.
    """
    dtype, half = model.point.dtype, jnp.where(box[1] > box[0], half, 0)
    steepest = jnp.abs(there.gradient).max()
    forget |= model.scale == 0
    scale = jnp.where(forget, jnp.where(steepest > 0, 1 / steepest, 1), model.scale)
    gradient = barrier((there.gradient * scale).astype(dtype))
    moved = replace(model, point=there.point, value=there.value, scale=scale, gradient=gradient)
    if (penalty := model.penalty) is not None:
        count = len(penalty.limits)
        limits, normals = _padded(there.limits, count), _padded(there.normals.T, count).T
        penalty = replace(
            penalty,
            limits=limits.astype(dtype),
            normals=normals.astype(dtype),
            weights=jnp.where(forget, 0, penalty.weights),
        )
        moved = replace(moved, penalty=penalty)
    free, fits = half > 0, there.residual_slopes is not None
    if penalty is None and not fits:
        free &= jnp.where(gradient > 0, there.point > box[0], there.point < box[1])
    if fits:
        inverse, guess = _gauss_newton(moved, there.residual_slopes, free), model.guess
    elif model.steps is not None:
        s, y = moved.point - model.point, jnp.where(free, gradient - model.gradient, 0)
        steps, inverse = select(
            forget,
            (limited_memory.no_steps(gradient), _first_inverse(moved, there, half)),
            limited_memory.remember(model.steps, model.inverse, s, y),
        )
        moved, guess = replace(moved, steps=steps), model.guess
    else:
        first = jnp.where(
            np.eye(half.size, dtype=bool), _first_inverse(moved, there, half)[None], 0
        )
        inverse, guess = select(forget, (first, first), _bfgs(model, moved))
    moved = replace(moved, inverse=inverse, guess=guess)
    if penalty is not None:
        return _with_constrained_step(moved, penalty, box, len(there.limits))
    if fits:  # their valleys are so narrow that a step which is cut at a bound leaves them
        step = -weighted_sum(gradient, inverse)
        inside = (there.point + step >= box[0]) & (there.point + step <= box[1])
        no_limits = jnp.zeros((0, half.size), dtype), jnp.zeros(0, dtype)
        step = when(~inside.all(), lambda: _solve(moved, *no_limits, box)[0], step)
    else:
        push = barrier(jnp.where(free, gradient, 0))
        if moved.steps is None:
            step = -weighted_sum(push, inverse)
        else:
            step = -limited_memory.times_inverse(moved.steps, inverse, push)
        step = open_part(step, there.point, box)
    step = barrier(jnp.where(free, step, 0))
    return replace(moved, step=step, slope=weighted_sum(step, gradient))


def trusted(model: Model, well_predicted: Array) -> Model:
    """Lower the damping after a full step that was taken, and raise it after one that was not."""
    factor = jnp.where(well_predicted, _TRUSTED, _DOUBTED).astype(model.damping.dtype)
    eps = float(np.finfo(factor.dtype).eps)
    return replace(model, damping=jnp.clip(model.damping * factor, 8 * eps, _MOST_DAMPING))


def along(model: Model, lengths: Array, box: Box) -> Array:
    """The points at these multiples of the step, held inside the box."""
    points = model.point[None] + lengths[:, None] * model.step[None]
    return jnp.clip(points, box[0][None], box[1][None])


def best_length(model: Model, length: Array, worse: Array) -> Array:
    """Where the parabola is least that has the model's slope, and this merit at `length`."""
    bend = worse - model.slope * length
    return jnp.where(bend > 0, -model.slope * length * length / (2 * bend), jnp.inf)


def is_flat(model: Model) -> Array:
    """Whether the step promises no more than the values' rounding, and has no violation to mend."""
    rounding = np.finfo(model.value.dtype).eps * jnp.abs(model.value) * model.scale
    flat = ~(-model.slope.astype(rounding.dtype) > rounding) & jnp.isfinite(model.value)
    if model.penalty is not None:
        flat &= (model.penalty.limits <= 0).all()
    return flat | (model.point + model.step == model.point).all()


def open_part(direction: Array, point: Array, box: Box) -> Array:
    """`direction`, without the components that push against a bound or are not finite."""
    has_room = jnp.where(direction < 0, point > box[0], point < box[1])
    return jnp.where(has_room & jnp.isfinite(direction), direction, 0)


def _first_inverse(model: Model, there: Slopes, half: Array) -> Array:
    pull = jnp.abs(model.gradient) * half
    strongest = jnp.where(pull.max() > 0, pull.max(), 1)
    bend = jnp.full_like(pull, strongest / _FIRST_STEP)
    if there.curvature is not None:
        measured = (there.curvature * model.scale).astype(half.dtype) * half * half
        # No variable's step is longer than the box, and one that showed no bend gets the mean.
        usual = barrier(ordered_sum(jnp.maximum(measured, 0)) / half.size)
        known = jnp.maximum(jnp.where(measured > 0, measured, usual), pull / 2)
        bend = jnp.where(known > 0, known, bend)
    return half * half / bend


def _bfgs(old: Model, new: Model) -> tuple[Array, Array]:
    """Update the inverse Hessian H, and its part G from the first guess, by the BFGS formula.

    That is (6.17) in Nocedal and Wright (2006), where s is the step and y the gradient's change.
    """
    s, y = barrier(new.point - old.point), barrier(new.gradient - old.gradient)
    if old.penalty is not None and new.penalty is not None:
        y += product(old.penalty.multipliers, new.penalty.normals - old.penalty.normals)
        # Powell's damping (Procedure 18.2), because a Lagrangian need not be convex.
        expected = old.penalty.force * (product(s, old.step) / product(old.step, old.step))
        seen, wanted = product(s, y), product(s, expected)
        share = jnp.where(
            seen < _LEAST_BEND * wanted, (1 - _LEAST_BEND) * wanted / (wanted - seen), 1
        )
        usable = old.penalty.met & jnp.isfinite(old.value) & jnp.isfinite(new.value)
        y = jnp.where(usable, share * y + (1 - share) * expected, 0)
    hy, gy = weighted_sum(y, old.inverse), weighted_sum(y, old.guess)
    sy, yhy, ygy = (weighted_sum(y, vector) for vector in (s, hy, gy))
    # BFGS soon mends an inverse that is too large, but not one that is too small. So whenever the
    # curvature is lower than expected, all that is left of the first guess is enlarged.
    more = jnp.clip(_EAGER * (sy - yhy) / ygy, 0, _GROWTH)
    more = barrier(jnp.where(ygy > 0, more, 0))

    def updated(matrix: Array, hy: Array, yhy: Array, identity_part: float) -> Array:
        other = (0.5 * (identity_part + yhy / sy) * s - hy) / sy
        return matrix + (s[:, None] * other[None] + other[:, None] * s[None])

    guess = updated(old.guess, gy, ygy, 0)
    inverse = updated(old.inverse, hy, yhy, 1) + more * guess
    has_curvature = (sy > 0) & (yhy > 0) & jnp.isfinite(yhy / (sy * sy))
    return select(barrier(has_curvature), (inverse, (1 + more) * guess), (old.inverse, old.guess))


def _gauss_newton(model: Model, slopes: Array, free: Array) -> Array:
    slopes = jnp.where(free[:, None], slopes * jnp.sqrt(2 * model.scale), 0).astype(
        model.point.dtype
    )
    normal = product(slopes, slopes.T)
    # Marquardt's scaling, with a floor for the variables that the residuals hardly feel.
    diagonal = jnp.diag(normal)
    diagonal += jnp.minimum(model.damping, 1) * diagonal.mean()
    roots = jnp.where(diagonal > 0, diagonal, 1) ** -0.5
    identity, scaling = jnp.eye(free.size, dtype=normal.dtype), roots[:, None] * roots[None]
    inverse = (
        cholesky_solve(cholesky(normal * scaling + model.damping * identity), identity) * scaling
    )
    return jnp.where(free[:, None] & free[None], inverse, 0)


def _with_constrained_step(model: Model, penalty: Penalty, box: Box, count: int) -> Model:
    limits = penalty.limits + _margin(model, penalty)
    # Without a value there is no gradient either; overshoot, to get where there is one.
    limits = jnp.where(jnp.isfinite(model.value), limits, jnp.maximum(limits, _OVERSHOOT * limits))
    step, found, force, met = _solve(model, penalty.normals[:count], limits[:count], box)
    multipliers = jnp.nan_to_num(_padded(found[:count], len(limits)))
    # Powell's weights. The floor keeps a step from ignoring what the model thought far away.
    steepness = jnp.abs(penalty.normals).max(axis=1)
    floor = (
        _LEAST_PRICE * jnp.abs(model.gradient).max() / jnp.where(steepness > 0, steepness, jnp.inf)
    )
    remembered = jnp.where(penalty.met, penalty.weights, 0)
    weights = jnp.maximum(jnp.maximum(_PRICE * multipliers, remembered / 2 + multipliers), floor)
    penalty = Penalty(penalty.limits, penalty.normals, multipliers, weights, force, met)
    left = (weights * jnp.maximum(limits + product(penalty.normals, step), 0)).sum()
    slope = product(model.gradient, step) + left - _priced_violation(model, penalty)
    return replace(model, step=step, slope=jnp.minimum(slope, 0), penalty=penalty)


def _solve(model: Model, normals: Array, limits: Array, box: Box) -> tuple[Array, ...]:
    """The best step within these limits and the box; its multipliers and force; if all are met."""
    identity = jnp.eye(model.point.size, dtype=model.point.dtype)
    normals = jnp.concatenate([normals, identity, -identity])
    gaps = jnp.concatenate([limits, model.point - box[1], box[0] - model.point])
    step, found, met = quadratic_program.solve(model.inverse, model.gradient, normals, gaps)
    step = jnp.clip(jnp.nan_to_num(step), box[0] - model.point, box[1] - model.point)
    return step, found, -model.gradient - product(found, normals), met


def _margin(model: Model, penalty: Penalty) -> Array:
    eps = float(np.finfo(model.point.dtype).eps)
    return _ROUNDING * eps * product(jnp.abs(penalty.normals), jnp.abs(model.point) + 1e-3)


def _priced_violation(model: Model, penalty: Penalty) -> Array:
    return (penalty.weights * jnp.maximum(penalty.limits + _margin(model, penalty), 0)).sum()


def _padded(array: Array, count: int) -> Array:
    """Zeros on the last axis stand for constraints that always hold."""
    return jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, count - array.shape[-1])])
