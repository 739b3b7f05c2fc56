"""Test problems at any dimension: the ten of the RDIDE paper, and the 24 of BBOB.

The paper gives neither the shifts nor the rotations, so both are drawn from a key: the optimum
is uniform in the middle 80% of the box, and a rotation is `U diag(linspace(1, cond, D)) V` for
random orthogonal U and V. Every minimum is 0.

>>> problem = rdide_jax.problems.make("F9", dimension=5, key=0)
>>> float(problem.fn(problem.optimum, *problem.args))
0.0
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from rdide_jax._api.problem import BuiltIn, Exact, Problem
from rdide_jax._batch.calling import is_under_jit
from rdide_jax._jax.arithmetic import product
from rdide_jax._jax.pytree import is_traced, pytree, take
from rdide_jax._jax.settings import has_x64
from rdide_jax._numerics import random
from rdide_jax._problem.ranges import read_count
from rdide_jax._study import bbob as _bbob

__all__ = ["NAMES", "PaperProblem", "bbob", "make"]


@pytree
class PaperProblem(Problem, BuiltIn):
    """A `Problem` whose minimum is 0, at `optimum`."""

    optimum: Any = None


@pytree
class _ExactProblem(Exact, PaperProblem):
    pass


def _sphere(x: Array, optimum: Array) -> Array:
    return jnp.sum((x - optimum) ** 2)


def _schwefel(x: Array, optimum: Array) -> Array:
    return jnp.sum(jnp.cumsum(x - optimum) ** 2)


def _rosenbrock(x: Array, optimum: Array) -> Array:
    return jnp.sum(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - optimum[:-1]) ** 2)


def _noisy_schwefel(x: Array, key: Array, optimum: Array) -> Array:
    return _schwefel(x, optimum) * (1 + 0.4 * jnp.abs(jax.random.normal(key, dtype=x.dtype)))


def _ackley(x: Array, optimum: Array, rotation: Array | None = None) -> Array:
    z = _transform(x, optimum, rotation)
    # With expm1, rounding cannot take the value below 0.
    funnel = jnp.expm1(-0.2 * jnp.sqrt(jnp.mean(z**2)))
    ripple = jnp.expm1(jnp.mean(jnp.cos(2 * jnp.pi * z) - 1))
    return 0 - 20 * funnel - jnp.e * ripple


def _griewank(x: Array, optimum: Array, rotation: Array | None = None) -> Array:
    z = _transform(x, optimum, rotation)
    index = jnp.arange(1, z.size + 1, dtype=z.dtype)
    return jnp.sum(z**2) / 4000 + (1 - jnp.prod(jnp.cos(z / jnp.sqrt(index))))


def _rastrigin(x: Array, optimum: Array, rotation: Array | None = None) -> Array:
    z = _transform(x, optimum, rotation)
    return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z)))


def _transform(x: Array, optimum: Array, rotation: Array | None) -> Array:
    return x - optimum if rotation is None else product(rotation, x - optimum)


class _Definition(NamedTuple):
    title: str
    fn: Callable[..., Array]
    bound: float
    condition: float | None = None  # of the rotation


_DEFINITIONS = {
    "F1": _Definition("sphere", _sphere, 100),
    "F2": _Definition("Schwefel 1.2", _schwefel, 100),
    "F3": _Definition("Rosenbrock", _rosenbrock, 100),
    "F4": _Definition("noisy Schwefel 1.2", _noisy_schwefel, 100),
    "F5": _Definition("Ackley", _ackley, 32),
    "F6": _Definition("rotated Ackley", _ackley, 32, condition=1),
    "F7": _Definition("Griewank", _griewank, 500),
    "F8": _Definition("rotated Griewank", _griewank, 500, condition=3),
    "F9": _Definition("Rastrigin", _rastrigin, 5),
    "F10": _Definition("rotated Rastrigin", _rastrigin, 5, condition=2),
}

NAMES: dict[str, str] = {name: definition.title for name, definition in _DEFINITIONS.items()}
"""The problems' names, F1 to F10, and what each is."""


def make(
    name: str, dimension: int, key: Any, *, dtype: DTypeLike = float, rotate: bool = True
) -> PaperProblem:
    """An instance of one of the paper's problems.

    Args:
        name: "F1" to "F10".
        dimension: D; at least 2 for F3.
        key: an integer seed or a typed JAX key. An array of them gives one instance for each
            run of `run_many`: `args` and `optimum` gain a leading axis.
        dtype: by default float32, or float64 if JAX has it enabled. Unless you choose one,
            `compare` studies the problem in float64.
        rotate: False leaves out the rotations of F6, F8 and F10.
    """
    if name not in _DEFINITIONS:
        raise ValueError(f"name={name!r} is not one of {', '.join(_DEFINITIONS)}.")
    definition = _DEFINITIONS[name]
    dimension = read_count("dimension", dimension, 2 if name == "F3" else 1, f" for {name}")
    upper = jnp.full(dimension, definition.bound, dtype)

    def draw(key: Array) -> tuple[Array, ...]:
        if name == "F3":
            return (jnp.ones_like(upper),)
        shift_key, *rotation_keys = jax.random.split(key, 3)
        optimum = upper * jax.random.uniform(shift_key, upper.shape, upper.dtype, -0.8, 0.8)
        if definition.condition is None or not rotate:
            return (optimum,)
        u, v = (jax.random.orthogonal(key, dimension, dtype=upper.dtype) for key in rotation_keys)
        stretch = jnp.linspace(1, definition.condition, dimension, dtype=upper.dtype)
        return optimum, product(u * stretch[None, :], v)

    keys = _read_keys(key)
    args = jax.vmap(draw)(keys) if keys.ndim else draw(keys)
    return (_ExactProblem if dtype is float else PaperProblem)(
        definition.fn,
        -upper,
        upper,
        args,
        args_per_run=keys.ndim > 0,
        noisy=name == "F4",
        optimum=args[0],
        name=f"{name} {definition.title}",
        minimum=0.0,
    )


def bbob(dimension: int, key: Any, *, dtype: DTypeLike = float) -> list[PaperProblem]:
    """The 24 functions of BBOB (Hansen et al. 2009), from bbobax. It needs the `bbob` extra.

    Each value is an error above the minimum. The instances are drawn from `key`, so they are not
    COCO's numbered ones. The arguments are those of `make`, and `dimension` is at least 2.
    Unless you choose a dtype, the instances are drawn in float64, whatever JAX's setting. That
    cannot be done under `jit` or `vmap`, where float32 gives other instances for a key.

    >>> sphere, *others = rdide_jax.problems.bbob(2, key=range(15))
    >>> sphere.name, sphere.optimum.shape, len(others)
    ('f1 sphere', (15, 2), 23)
    """
    upper = jnp.full(read_count("dimension", dimension, 2, " for BBOB"), _bbob.BOUND, dtype)
    keys = _read_keys(key)
    is_exact = dtype is float and not (is_traced(keys) or is_under_jit())
    is_wider = is_exact and not has_x64()  # than JAX is, so NumPy must hold the arrays
    with jax.enable_x64(is_exact or has_x64()):
        functions = _bbob.functions(
            upper.size, np.dtype(float) if is_exact else upper.dtype, has_x64()
        )
        instances = _bbob.instances(functions, keys.reshape(-1))
        instances = instances if keys.ndim else take(instances, 0)
        instances = jax.device_get(instances) if is_wider else instances
    shared: Any = {"args_per_run": keys.ndim > 0, "minimum": 0.0}
    return [
        (_ExactProblem if is_exact else PaperProblem)(
            partial(_bbob.evaluate, number),
            -upper,
            upper,
            args,
            name=function.name,
            optimum=optimum,
            **shared,
        )
        for number, (function, (optimum, args)) in enumerate(
            zip(functions, instances, strict=True), start=1
        )
    ]


def _read_keys(key: Any) -> Array:
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim < 2:
        return key  # of whatever kind it is
    words = random.rows_of_words(key) if random.are_many_keys(key) else random.key_words(key)
    return jax.random.wrap_key_data(jnp.asarray(words))
