"""The mutations of `differential`: those with the usual names, and the user's functions."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms import operators
from rdide_jax._numerics import random
from rdide_jax._numerics.ranking import Score, best_index, first_places, ranks
from rdide_jax._state.state import State
from rdide_jax._state.user_code import Scores, Shapes, Traced, trace_with_key

_ELITE = 0.1  # the p of "pbest". Zhang and Sanderson (2009) advise 0.05 to 0.2


class Strategy(NamedTuple):
    """`base + F (target - base) + F (x[r1] - x[r2])`, with so many pairs of donors."""

    pairs: int
    base: str
    target: str | None = None

    @property
    def donors(self) -> int:
        return 2 * self.pairs + (self.base, self.target).count("rand")


_STARTS = ["rand", "best", "rand-to-best", "current-to-rand", "current-to-best", "current-to-pbest"]
STRATEGIES = {
    f"{start}/{pairs}": Strategy(pairs, *start.split("-to-"))
    for start in _STARTS
    for pairs in (1, 2)
}


def read_mutations(mutations: Any, size: int) -> tuple[list[str], dict[str, Callable[..., Any]]]:
    """Their names, and by name those that are functions of the user's."""
    listed = [mutations] if isinstance(mutations, str) or callable(mutations) else mutations
    if not isinstance(listed, Sequence) or not listed:
        raise TypeError(f"mutations must be a list of names or functions, but is {mutations!r}.")
    names: list[str] = []
    functions: dict[str, Callable[..., Any]] = {}
    for place, mutation in enumerate(listed):
        if callable(mutation):
            name = str(getattr(mutation, "__name__", ""))
            names.append(
                name if name.isidentifier() and name not in names else f"mutations[{place}]"
            )
            functions[names[-1]] = mutation
        elif not (isinstance(mutation, str) and mutation in STRATEGIES):
            raise ValueError(
                f"mutations holds {mutation!r}. Each must be a function of (key, population, "
                f"scores, scale), or one of {', '.join(STRATEGIES)}."
            )
        elif size <= (donors := STRATEGIES[mutation].donors):
            raise ValueError(
                f"population_size={size} is too small for the mutation {mutation!r}; the minimum "
                f"is {donors + 1}, a member and its donors."
            )
        else:
            names.append(str(mutation))
    return names, functions


def donors_for(names: Sequence[str]) -> int:
    return max((STRATEGIES[name].donors for name in names if name in STRATEGIES), default=0)


def trace_mutations(functions: dict[str, Callable[..., Any]], shapes: Shapes) -> Traced:
    scale = jax.ShapeDtypeStruct((shapes.points.shape[0], 1), shapes.points.dtype)

    def traced(name: str) -> Any:
        check = functools.partial(shapes.checked_points, f"The mutation {name}")
        return trace_with_key(f"the mutation {name}", functions[name], check, *shapes, scale)

    return Traced({name: traced(name) for name in functions}, shapes)


def mutants_by(name: str, state: State, scores: Score, donors: list[Array], scale: Array) -> Array:
    """A mutant for each member. `scale` is one F, or a column with one for each."""
    population, stream, size = state.population, state.stream, len(state.population)
    if name not in STRATEGIES:
        column = jnp.broadcast_to(scale, (size, 1))
        return state.config.functions.call(name, stream, population, Scores.of(scores), column)
    strategy, unused = STRATEGIES[name], iter(donors)

    def members(kind: str) -> Array:
        if kind == "current":
            return population
        if kind == "best":
            return operators.rows(population, best_index(scores))[None]
        if kind == "pbest":
            elite = first_places(ranks(scores), max(round(_ELITE * size), 2))
            drawn = random.below(stream, random.Purpose.TOURNAMENT, (size,), len(elite))
            return operators.rows(population, operators.rows(elite, drawn))
        return operators.rows(population, next(unused))

    base = members(strategy.base)
    pairs = [] if strategy.target is None else [(members(strategy.target), base)]
    pairs += [(members("rand"), members("rand")) for _ in range(strategy.pairs)]
    mutants = base + scale * functools.reduce(operator.add, (a - b for a, b in pairs))
    if (space := state.space).categorical is None:
        return mutants
    differ = space.decode(pairs[-1][0]) != space.decode(pairs[-1][1])
    base = jnp.broadcast_to(base, population.shape)
    chosen = operators.mutate_choices(stream, base, differ, scale, space.window())
    return jnp.where(space.categorical[None], chosen, mutants)
