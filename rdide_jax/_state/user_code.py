"""The user's own parts of an algorithm: the functions of a `Solver`, and mutations.

They are traced when a run is set up, as `fn` is. So a mistake is reported there, a new lambda
compiles nothing, and the numbers that a function closes over can be mapped over.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax import cost, fingerprint
from rdide_jax._jax.jaxprs import as_function, without_floats
from rdide_jax._jax.pytree import PyTree, pytree, static, with_keys, without_keys
from rdide_jax._jax.tracing import NEEDS_CONCRETE_VALUES, TracedFunction, trace
from rdide_jax._numerics import random
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.layout import is_real
from rdide_jax._problem.outcome import in_words
from rdide_jax._state.config import Config


class Scores(NamedTuple):
    """As the user's functions see them. Neither part is ever NaN or None."""

    value: Any
    violation: Any

    @staticmethod
    def of(score: Score) -> "Scores":
        value = jnp.where(jnp.isnan(score.value), jnp.inf, score.value)
        return Scores(value, jnp.zeros_like(value) if score.violation is None else score.violation)


class Shapes(NamedTuple):
    """Of what the user's functions are given."""

    words: jax.ShapeDtypeStruct  # of a key
    points: jax.ShapeDtypeStruct
    scores: Scores

    @staticmethod
    def of(size: int, dimension: int, dtype: Any, value_dtype: Any) -> "Shapes":
        values = jax.ShapeDtypeStruct((size,), value_dtype)
        points = jax.ShapeDtypeStruct((size, dimension), dtype)
        return Shapes(jax.ShapeDtypeStruct((2,), np.uint32), points, Scores(values, values))

    def checked_points(self, name: str, points: Any) -> Array:
        problem = (
            f"{name} must return real numbers of shape {self.points.shape}, a flat row for each "
            f"of population_size points, but returned {in_words(points)}."
        )
        if not (hasattr(points, "dtype") and is_real(points.dtype)):
            raise TypeError(problem)
        if points.shape != self.points.shape:
            raise ValueError(problem)
        return points.astype(self.points.dtype)


@pytree
class Untraced:
    """Named functions, in a configuration that no run has been set up with."""

    functions: tuple[tuple[str, Callable[..., Any]], ...] = static()
    tracer: Callable[[dict[str, Callable[..., Any]], Shapes], "Traced"] = static()


@pytree
class Traced:
    """Named functions, each of which takes the words of its key first."""

    functions: dict[str, TracedFunction]
    shapes: Shapes = static()  # that they were traced for
    memory_form: Any = static(default=None)

    def call(self, name: str, stream: Array, *args: PyTree) -> PyTree:
        words = random.bits(stream, random.Purpose.USER, (2,), sorted(self.functions).index(name))
        return self.functions[name](words, *args)

    def digest(self) -> str:
        return fingerprint.digest(
            [self.functions[name].digest() for name in sorted(self.functions)]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A trace cannot be pickled, so a pickled state is without it, as a saved one is."""
        return type(None), ()

    def __deepcopy__(self, _: Any) -> "Traced":
        return self


def work_of(config: Config) -> cost.Work:
    """Add up the work of the user's parts in one generation."""
    functions = {} if config.functions is None else config.functions.functions
    return cost.joined(function.program.work for function in functions.values())


def trace_with_key(
    name: str, function: Callable[..., Any], check: Callable[[Any], PyTree], *shapes: PyTree
) -> TracedFunction:
    """Trace `check(function(key, ...))`. The first of the shapes is that of the key's words."""

    def call(words: Array, *args: PyTree) -> PyTree:
        try:
            returned = function(random.as_key(words), *args)
        except NEEDS_CONCRETE_VALUES as error:
            raise TypeError(
                f"JAX cannot trace {name}: it needs concrete values, as NumPy, float() and `if` "
                "do. Write it with jax.numpy, and use jnp.where in place of `if`."
            ) from error
        except Exception as error:
            error.add_note(f"This was raised by a call of {name}.")
            raise
        return check(returned)

    return _with_plain_constants(trace(call, *shapes), shapes)


def _with_plain_constants(traced: TracedFunction, shapes: tuple[PyTree, ...]) -> TracedFunction:
    """Make its Python floats an array too, so that other settings share its program.

    The arrays travel in the state, where a typed key would not pass through NumPy or a kernel.
    """
    jaxpr, floats = without_floats(traced.program.jaxpr)
    plain, kinds = without_keys(traced.constants)
    widest = np.float64 if any(atom.aval.dtype == np.float64 for atom in floats) else np.float32
    numbers = np.array([np.asarray(atom.val).astype(atom.aval.dtype) for atom in floats], widest)

    def call(*args: PyTree) -> PyTree:
        own = (
            lax.index_in_dim(numbers, place, keepdims=False).astype(atom.aval.dtype)
            for place, atom in enumerate(floats)
        )
        results = as_function(jaxpr)(*with_keys(plain, kinds), *jax.tree.leaves(args), *own)
        return jax.tree.unflatten(jax.tree.structure(traced.outputs), results)

    return trace(call, *shapes)
