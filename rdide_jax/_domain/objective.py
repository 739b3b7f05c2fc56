"""The user's objective and constraints: traced and checked once, then evaluated on populations."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._base import random
from rdide_jax._base.compile import TracedFunction, trace
from rdide_jax._base.pytree import PyTree, pytree, static
from rdide_jax._base.ranking import Score, total_violation
from rdide_jax._domain.layout import Layout, is_real

_KEY_KIND = "threefry2x32"
_NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Evaluator(Protocol):
    """A pytree that scores flat points, of shape (N, D), given the key words of each."""

    @property
    def dtype(self) -> np.dtype: ...

    def __call__(self, points: Array, noise: Array) -> Score: ...


@pytree
class Objective:
    function: TracedFunction
    constraints: TracedFunction | None
    args: tuple[Any, ...]
    layout: Layout = static()
    noisy: bool = static()

    @property
    def dtype(self) -> np.dtype:
        """The dtype of values: the search's, or the objective's if that is wider."""
        returned = self.function.outputs.dtype
        return returned if returned == np.float64 else self.layout.dtype

    def __call__(self, points: Array, noise: Array) -> Score:
        return jax.vmap(self._score)(points, noise)

    def _score(self, point: Array, noise: Array) -> Score:
        x = self.layout.unflatten(point)
        key = (jax.random.wrap_key_data(noise, impl=_KEY_KIND),) if self.noisy else ()
        value = jnp.reshape(self.function(x, *key, *self.args), ()).astype(self.dtype)
        if self.constraints is None:
            return Score(value, None)
        # The polish differentiates the value alone; constraints need not allow it.
        parts = jax.tree.leaves(self.constraints(lax.stop_gradient(x), *self.args))
        flat = jnp.concatenate([jnp.ravel(part).astype(self.dtype) for part in parts])
        return Score(value, total_violation(flat))


def noise_words(stream: Array, size: int) -> Array:
    """64 bits for each evaluation of a generation: the data of its key."""
    return random.bits(stream, random.Purpose.NOISE, (size, 2))


def read_objective(
    fn: Callable[..., Any],
    layout: Layout,
    args: tuple[Any, ...],
    noisy: bool,
    constraints: Callable[..., Any] | None,
) -> Objective:
    check_call(fn, args, constraints)
    for leaf in jax.tree.leaves(args):
        if not _is_array_like(leaf):
            raise TypeError(
                f"args is traced, so it holds only arrays and numbers, but it has {leaf!r}. "
                "Bind that to fn with a closure or functools.partial."
            )
    x = layout.abstract_point()
    key = (jax.eval_shape(_any_key),) if noisy else ()
    function = _trace("fn", fn, x, *key, *args)
    check_value(function.outputs)
    if constraints is None:
        return Objective(function, None, args, layout, bool(noisy))
    limits = _trace("constraints", constraints, x, *args)
    check_constraint_values(limits.outputs)
    return Objective(function, limits, args, layout, bool(noisy))


def check_call(fn: Any, args: Any, constraints: Any) -> None:
    if not callable(fn):
        raise TypeError(f"fn must be a function of one point, but is {fn!r}.")
    if not (constraints is None or callable(constraints)):
        raise TypeError(
            f"constraints must be one function g(x, *args) that returns an array, but is "
            f"{constraints!r}. Return several constraints from one function."
        )
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, but is a {type(args).__name__}; write args=(data,)."
        )


def check_value(value: Any) -> None:
    """Refuse what cannot be an objective's value. `value` is an array, or its shape and dtype."""
    if not (hasattr(value, "dtype") and is_real(value.dtype)):
        raise TypeError(f"fn must return one real number, but returned {_in_words(value)}.")
    if value.size != 1:
        raise ValueError(
            f"fn must return one real number, but returned {_in_words(value)}. "
            "Write it for a single point, and reduce the result, such as with sum."
        )


def check_constraint_values(values: PyTree) -> None:
    parts = jax.tree.leaves(values)
    # Booleans are refused: True would mean violated, the opposite of what `x > 0` intends.
    if not parts or any(part.dtype == bool or not is_real(part.dtype) for part in parts):
        raise TypeError(
            "constraints must return real numbers that are <= 0 where x is feasible, "
            f"but returned {_in_words(values)}."
        )


def _trace(name: str, function: Callable[..., Any], *args: PyTree) -> TracedFunction:
    try:
        return trace(function, *args)
    except _NEEDS_CONCRETE_VALUES as error:
        raise TypeError(
            f"JAX cannot trace {name}: it needs concrete values, as NumPy, float() and `if` do. "
            "Write it with jax.numpy, or use rdide_jax.run_python, the runner for plain Python."
        ) from error


def _any_key() -> Array:
    return jax.random.key(0, impl=_KEY_KIND)


def _is_array_like(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | np.bool_ | int | float | complex)


def _in_words(value: Any) -> str:
    if hasattr(value, "dtype"):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    if isinstance(value, tuple | list | dict):
        return f"a {type(value).__name__} of length {len(value)}"
    return repr(value)
