"""`Solver`: an optimiser of the user's own, as an algorithm that every runner takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms.interface import Algorithm, Needs, Report, Traits
from rdide_jax._algorithms.operators import clamp
from rdide_jax._jax.lanes import when
from rdide_jax._jax.pytree import PyTree, is_key, pytree, select, static, with_keys, without_keys
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.options import Options
from rdide_jax._problem.outcome import Outcome, in_words
from rdide_jax._problem.ranges import read_count
from rdide_jax._state.config import Config
from rdide_jax._state.state import State, Trials, with_record
from rdide_jax._state.user_code import Scores, Shapes, Traced, Untraced, trace_with_key, work_of

# A `Solver`'s memory is any pytree. A state holds it as plain arrays, which can be saved.


class MemoryForm(NamedTuple):
    """What `init` returned, and so what `ask` and `tell` must return."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    key_kinds: tuple[Any, ...]  # None for a leaf that is no key

    @staticmethod
    def of(name: str, memory: PyTree, float_dtype: Any) -> "MemoryForm":
        """A Python float becomes a `float_dtype`."""
        arrays = list(_arrays(name, memory).values())

        def form(array: Array) -> jax.ShapeDtypeStruct:
            is_free = jax.typeof(array).weak_type and jnp.issubdtype(array.dtype, jnp.floating)
            return jax.ShapeDtypeStruct(array.shape, float_dtype if is_free else array.dtype)

        kinds = without_keys(arrays)[1]
        return MemoryForm(jax.tree.structure(memory), tuple(map(form, arrays)), kinds)

    def packed(self, name: str, memory: PyTree) -> list[Array]:
        """`name` is the function that returned it."""
        if (structure := jax.tree.structure(memory)) != self.structure:
            raise TypeError(
                f"{name} must return a memory with the structure that init gave it, which is "
                f"{self.structure}, but returned {structure}."
            )
        packed = []
        for (path, array), form in zip(_arrays(name, memory).items(), self.leaves, strict=True):
            if array.shape != form.shape or _kind(array.dtype) != _kind(form.dtype):
                raise (TypeError if array.shape == form.shape else ValueError)(
                    f"{name} must keep the shapes and dtypes of the memory. From init, {path} is "
                    f"{in_words(form)}, but it returned {in_words(array)}."
                )
            packed.append(array if is_key(array) else array.astype(form.dtype))
        return without_keys(packed)[0]

    def unpacked(self, arrays: Sequence[Array]) -> PyTree:
        return jax.tree.unflatten(self.structure, with_keys(arrays, self.key_kinds))


def _arrays(name: str, memory: PyTree) -> dict[str, Array]:
    """Give the leaves of a memory as arrays, by their paths."""
    arrays = {}
    for keys, leaf in jax.tree.leaves_with_path(memory):
        path = f"memory{jax.tree_util.keystr(keys)}"
        try:
            arrays[path] = jnp.asarray(leaf)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must return a memory of arrays and numbers, but {path} is {leaf!r}. "
                "Let the functions close over anything else."
            ) from error
    return arrays


def _kind(dtype: Any) -> Any:
    """Dtypes of one kind differ only in width, which JAX's promotion changes unasked."""
    return next(
        (kind for kind in (jnp.floating, jnp.integer) if jnp.issubdtype(dtype, kind)), dtype
    )


_INIT, _ASK, _TELL = (f"the solver's {name}" for name in ("init", "ask", "tell"))


@pytree
class Solver:
    """An optimiser of your own, to pass as `config`. It is three pure JAX functions.

    They see points as flat rows, and keep what they have learned in a memory. That is any pytree
    of arrays, whose structure, shapes and dtypes never change. The library does all the rest: it
    clips the rows into the box, decodes them, counts, keeps the best, stops, batches and saves.

    Attributes:
        init: `init(key, box, points, scores)` returns the first memory. `points` is the first
            population, which the library has drawn and evaluated. `box` is `(lower, upper)`.
        ask: `ask(key, memory)` returns `(points, memory)`, with `population_size` rows.
        tell: `tell(key, memory, points, scores)` returns the memory. It gets the rows as they
            were evaluated, after clipping.
        population_size: how many points are evaluated at a time.

    `scores.value` has each row's value, with `inf` in place of NaN. `scores.violation` is 0 for a
    row that meets the constraints, and so for all if there are none.

    >>> def init(key, box, points, scores):
    ...     return box
    >>> def ask(key, box):
    ...     lower, upper = box
    ...     return lower + (upper - lower) * jax.random.uniform(key, (20, lower.size)), box
    >>> def tell(key, box, points, scores):
    ...     return box
    >>> random_search = rdide_jax.Solver(init, ask, tell, population_size=20)
    >>> bool(rdide_jax.run(jnp.sum, [0, 0], 1, key=0, config=random_search, target=0.1).success)
    True
    """

    init: Callable[..., PyTree] = static()
    ask: Callable[..., tuple[Array, PyTree]] = static()
    tell: Callable[..., PyTree] = static()
    population_size: int = static()

    def __post_init__(self) -> None:
        for name, function in _functions_of(self):
            if not callable(function):
                raise TypeError(f"{name.capitalize()} must be a function, but is {function!r}.")
        read_count("population_size", self.population_size, 1)


def as_config(solver: Solver) -> Config:
    functions, size = Untraced(_functions_of(solver), _traced), int(solver.population_size)
    return Config(None, None, None, size, 0, algorithm=Custom(), functions=functions)


def _functions_of(solver: Solver) -> tuple[tuple[str, Any], ...]:
    return (_INIT, solver.init), (_ASK, solver.ask), (_TELL, solver.tell)


def _traced(functions: dict[str, Callable[..., Any]], shapes: Shapes) -> Traced:
    forms: list[MemoryForm] = []  # one, which is known once `init` has been called

    def first(memory: PyTree) -> list[Array]:
        forms.append(MemoryForm.of(_INIT.capitalize(), memory, shapes.scores.value.dtype))
        return forms[0].packed(_INIT.capitalize(), memory)

    def asked(pair: Any) -> tuple[Array, list[Array]]:
        name = _ASK.capitalize()
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(
                f"{name} must return a pair (points, memory), but returned {in_words(pair)}."
            )
        return shapes.checked_points(name, pair[0]), forms[0].packed(name, pair[1])

    def told(memory: PyTree) -> list[Array]:
        return forms[0].packed(_TELL.capitalize(), memory)

    def unpacking(name: str) -> Callable[..., Any]:
        return lambda key, memory, *rest: functions[name](key, forms[0].unpacked(memory), *rest)

    words, *batch = shapes
    box = (jax.ShapeDtypeStruct(shapes.points.shape[1:], shapes.points.dtype),) * 2
    init = trace_with_key(_INIT, functions[_INIT], first, words, box, *batch)
    ask = trace_with_key(_ASK, unpacking(_ASK), asked, words, init.outputs)
    tell = trace_with_key(_TELL, unpacking(_TELL), told, words, init.outputs, *batch)
    return Traced({_INIT: init, _ASK: ask, _TELL: tell}, shapes, forms[0])


def check_memory(state: State) -> None:
    """Refuse functions that were given again, but do not fit what the state has learned."""
    wanted = state.config.functions.functions[_INIT].outputs
    had, made = ([*map(in_words, arrays)] for arrays in (state.learned, wanted))
    if had != made:
        raise ValueError(
            f"config is not the Solver that made this state. Its init returns a memory of "
            f"{made}, but the state has one of {had}."
        )


class Custom(Algorithm):
    """The population is the latest points, and `learned` the packed memory."""

    traits = Traits("a Solver", has_user_code=True)

    def check(self, options: Options, config: Config, bounds: tuple[Any, ...]) -> None:
        if options.tolerance is not None and config.population_size == 1:
            raise ValueError(
                "tolerance asks how far apart the latest points are, so it does not go with a "
                "Solver whose population_size is 1. Use max_evaluations, target or a callback."
            )

    def init(self, blank: State, needs: Needs, x0: Array | None) -> State:
        traced = blank.config.functions
        zeros = [jnp.zeros(leaf.shape, leaf.dtype) for leaf in traced.functions[_INIT].outputs]
        # An accelerator calls `ask` even where it drops the result, and the user's loops might
        # never end on a memory that `init` could not have made. But its prints must come once.
        flat = Score(jnp.zeros_like(blank.values), None)
        memory = (
            zeros
            if work_of(blank.config).calls_back
            else _first_memory(blank, blank.population, flat)
        )
        state = replace(blank, learned=memory, pending=replace(blank.pending, notes=zeros))
        return self.resize(state, needs)

    def ask(self, state: State) -> Trials:
        def asked() -> Trials:
            points, memory = state.config.functions.call(_ASK, state.stream, state.learned)
            return Trials(clamp(points, state.space.search_box), memory)

        return when(state.age > 0, asked, Trials(state.population, state.learned))

    def tell(
        self, state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
    ) -> State:
        def told() -> list[Array]:
            batch = trials.members, Scores.of(score)
            return state.config.functions.call(_TELL, state.stream, trials.notes, *batch)

        memory = when(running & (state.age > 0), told, trials.notes)
        after = replace(
            with_record(state, trials, score),
            population=trials.members,
            values=score.value,
            violations=score.violation,
            learned=when(
                running & (state.age == 0),
                lambda: _first_memory(state, trials.members, score),
                memory,
            ),
            age=state.age + 1,
        )
        return select(running, after, state)

    def report(self, state: State) -> Report:
        if (traced := state.config.functions) is None:
            return Report(memory=state.learned)
        return Report(memory=traced.memory_form.unpacked(state.learned))


def _first_memory(state: State, points: Array, score: Score) -> list[Array]:
    box = state.space.search_box
    return state.config.functions.call(_INIT, state.stream, box, points, Scores.of(score))
