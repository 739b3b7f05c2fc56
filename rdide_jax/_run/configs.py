"""The option `config`: which algorithm a run has, with the user's functions ready for it."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from rdide_jax._algorithms.costly.algorithm import Costly
from rdide_jax._algorithms.extended.algorithm import Extended, extended
from rdide_jax._algorithms.fronts.epochs import SearchTradeoffs, SolverTradeoffs
from rdide_jax._algorithms.rdide.variants import published
from rdide_jax._algorithms.solver import Custom, Solver, as_config, check_memory
from rdide_jax._jax.pytree import is_traced
from rdide_jax._jax.settings import full_width
from rdide_jax._problem.layout import Layout, cast
from rdide_jax._state.config import CROSSOVER_RATES, SCALE_FACTORS, Config
from rdide_jax._state.state import State
from rdide_jax._state.user_code import Shapes, Untraced

_FOR_OBJECTIVES = {Extended(): SearchTradeoffs(), Custom(): SolverTradeoffs(), Costly(): Costly()}


def read_config(config: Any, has_objectives: bool, is_noisy: bool = False) -> Config:
    if config is None:
        config = extended() if has_objectives or is_noisy else published()
    if isinstance(config, Solver):
        config = as_config(config)
    if type(config) is not Config:  # what a subclass adds would be ignored
        raise TypeError(
            "config must be what rdide_jax.published(), differential(), extended() or costly() "
            f"returns, or a Solver, but is {config!r}."
        )
    algorithm = config.algorithm
    algorithm = next((one for one, own in _FOR_OBJECTIVES.items() if own == algorithm), algorithm)
    if has_objectives:
        if algorithm not in _FOR_OBJECTIVES:
            raise ValueError(
                f"With config={algorithm.traits.title}, a run has a single value, so it does not "
                "go with objectives. Use extended(), costly() or a Solver."
            )
        algorithm = _FOR_OBJECTIVES[algorithm]
    lists = {  # as `dataclasses.replace` may have left them
        allowed.name: allowed.read(given, ndim=1)
        for allowed in (CROSSOVER_RATES, SCALE_FACTORS)
        if isinstance(given := getattr(config, allowed.name), list | tuple)
    }
    return replace(config, algorithm=algorithm, **lists)


def with_traced_functions(config: Config, layout: Layout, value_dtype: Any) -> Config:
    if not config.algorithm.traits.has_user_code:
        return config
    shapes = Shapes.of(config.population_size, layout.size, layout.dtype, value_dtype)
    if isinstance(config.functions, Untraced):
        trace = partial(config.functions.tracer, dict(config.functions.functions), shapes)
        return replace(config, functions=full_width(layout.python_floats, trace))
    if config.functions is None or config.functions.shapes != shapes:
        raise ValueError(
            "This run needs the functions of your Solver or your mutations. A state holds them "
            "only for its own shapes and precision, and a saved one not at all. Pass the same "
            "config again."
        )
    return config


def with_config(state: State, config: Any) -> State:
    """A state keeps its settings. A `config` that is given again must agree, and brings code."""
    own = state.config
    if config is not None:
        given = read_config(config, state.archive is not None)
        if differences := _differences(given, own):
            raise ValueError(
                f"config differs from the state's in {', '.join(differences)}. A run keeps its "
                "settings, so pass the same ones, or start a new run from the old one's best x."
            )
        own = replace(own, functions=given.functions)
    state = replace(state, config=with_traced_functions(own, state.layout, state.values.dtype))
    if config is not None and isinstance(state.algorithm, Custom):
        check_memory(state)
    return state


def _differences(given: Config, own: Config) -> list[str]:
    if type(given.algorithm) is not type(own.algorithm):
        return [
            f"its kind: it is {given.algorithm.traits.title}, and not {own.algorithm.traits.title}"
        ]

    def settings(config: Config) -> dict[str, Any]:
        size = config.population_size or own.population_size
        parts = {**vars(config), "algorithm": None, "functions": None, "population_size": size}
        return parts | vars(config.algorithm)

    def agree(new: Any, old: Any) -> bool:
        if not hasattr(old, "dtype"):
            return bool(new == old)
        if is_traced(new, old):
            return np.shape(new) == np.shape(old)
        return np.array_equal(cast(new, old.dtype), old)

    def is_same(new: Any, old: Any) -> bool:
        same_form = len({jax.tree.structure(new), jax.tree.structure(old)}) == 1
        return same_form and jax.tree.all(jax.tree.map(agree, new, old))

    ours, theirs = settings(given), settings(own)
    return [name for name in ours if not is_same(ours[name], theirs[name])]
