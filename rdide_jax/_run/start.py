"""From the user's arguments to the first state."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithms import operators
from rdide_jax._algorithms.interface import Needs
from rdide_jax._algorithms.searches.interface import GAUSS_NEWTON_LIMIT
from rdide_jax._jax.pytree import is_traced, pytree, static, take
from rdide_jax._jax.settings import refuse_forked_process
from rdide_jax._numerics import random
from rdide_jax._numerics.ranking import Score, worst_like
from rdide_jax._problem.layout import Layout, cast, read_bounds
from rdide_jax._problem.options import FRONT_SIZE, Options
from rdide_jax._problem.outcome import Outcome
from rdide_jax._problem.ranges import Range, read_count
from rdide_jax._problem.read_space import check_x0, read_points, read_space, read_step_size
from rdide_jax._problem.space import Space
from rdide_jax._problem.status import Status, first_failing_status
from rdide_jax._run.configs import read_config, with_traced_functions
from rdide_jax._run.known import read_known, the_best_of_many, with_known, without_copies
from rdide_jax._state import archive
from rdide_jax._state.config import Config, is_valid
from rdide_jax._state.relaxation import first_slack
from rdide_jax._state.state import State, Trials

EQUALITY_TOLERANCE = Range("equality_tolerance", 0, np.inf)
_USUAL_ROOM = 32  # for constraints, in a state that has not been told their number


@pytree
class Start:
    """Checked and flattened arguments. They become a state inside the compiled program."""

    space: Space
    key_words: Any
    config: Config
    x0: Array | None
    equality_tolerance: Array
    fault: Array
    layout: Layout = static()
    needs: Needs = static()
    known: Outcome | None = None  # at the points of `x0`


def room_for(constrained: Any) -> int:
    """Say for how many constraints to make room, given their number or whether there are any."""
    given = int(constrained) if isinstance(constrained, np.bool_) else constrained or 0
    count = read_count("constrained", given, 0)
    return count and max(count, _USUAL_ROOM)


def _needs_of(options: Options) -> Needs:
    room = room_for(options.constrained or bool(options.limits))
    needs = Needs(room, bool(options.noisy), bool(options.residuals))
    size = read_count("front_size", options.front_size, 1)
    if options.objectives is not None:
        return needs._replace(objectives=int(options.objectives), front_size=size)
    if size != FRONT_SIZE:
        raise ValueError("front_size needs objectives, the number of values that fn returns.")
    return needs


def read_start(options: Options) -> Start:
    refuse_forked_process()
    needs = _needs_of(options)
    config = read_config(options.config, needs.objectives > 0, needs.noisy)
    layout, low, high = read_bounds(options.lower, options.upper, options.x0)
    config.algorithm.check(options, config, (low, high))
    points = None if options.x0 is None else read_points(layout, options.x0)
    steps, steps_valid = read_step_size(layout, options.step_size, points)
    x0_valid = True
    given: Any = points
    if steps is not None:  # first, because the bounds that it is given are made from x0
        points, x0_valid = check_x0(layout, low, high, points)
    masks = options.integer, options.categorical, options.log
    space, bounds_valid = read_space(layout, low, high, masks, points, steps)
    if points is not None and steps is None:  # after the bounds, whose fault is likelier
        points, x0_valid = check_x0(layout, low, high, points)
    known = read_known(options.x0_values, points, needs)
    config = _sized(config, layout, 0 if points is None or known else len(points), needs)
    if not config.algorithm.traits.reads_residuals:  # so that such runs share a program
        needs = needs._replace(residuals=False)
    tolerance = EQUALITY_TOLERANCE.read(options.equality_tolerance)
    fault = first_failing_status(
        (steps_valid, Status.INVALID_SETTING),
        (x0_valid | (steps is None), Status.INVALID_X0),
        (bounds_valid, Status.INVALID_BOUNDS),
        (x0_valid, Status.INVALID_X0),
        (is_valid(config) & EQUALITY_TOLERANCE.holds(tolerance), Status.INVALID_SETTING),
    )
    if is_traced(fault) and points is not None:  # a run that fails returns its x0 as it was
        points = jnp.where(fault == Status.RUNNING.value, points, given)
    words = random.key_words(options.key)
    return Start(space, words, config, points, tolerance, fault, layout, needs, known)


def default_size(usual: int, dimension: int, given_points: int, needs: Needs) -> int:
    # Gauss-Newton needs a point and its differences in one batch.
    fits = needs.residuals and dimension <= GAUSS_NEWTON_LIMIT
    return max(usual, dimension + 1 if fits else 0, given_points * needs.noisy)


def _sized(config: Config, layout: Layout, given_points: int, needs: Needs) -> Config:
    size = config.size_for(layout.size)
    if not config.population_size:
        size = default_size(size, layout.size, given_points, needs)
    elif given_points > size and not config.algorithm.traits.is_model_based:
        raise ValueError(
            f"x0 holds {given_points} points, but the population has {size} members. "
            "Pass fewer points, or raise population_size."
        )
    config = replace(config, population_size=size)
    return jax.tree.map(lambda setting: cast(setting, layout.dtype), config)


def first_state(start: Start, value_dtype: Any) -> State:
    config, size, constrained = (
        start.config,
        start.config.population_size,
        start.needs.limit_count > 0,
    )
    # A faulty run rides along with its batch, so the objective must get harmless points from it.
    usable = start.fault == Status.RUNNING.value
    space, x0 = jax.tree.map(
        lambda part: jnp.where(usable, part, jnp.zeros_like(part)), (start.space, start.x0)
    )
    known = start.known and start.known.astype(value_dtype)
    if x0 is not None and known is not None:
        tolerance = start.equality_tolerance.astype(value_dtype)
        x0, known = the_best_of_many(x0, known, tolerance, start.needs, size)
    space, stream = space.anchored(x0), random.first_stream(start.key_words)
    population = operators.uniform_points(stream, random.Purpose.POPULATION, size, space.window())
    if x0 is not None:
        x0 = x0 if space.log is None else space.log.anchors[2:]
        if known is None:
            x0 = without_copies(x0, space, stream)
            population = population.at[: len(x0)].set(x0[:size])
    blank = jnp.zeros(size, value_dtype)
    unevaluated = worst_like(Score(blank, blank if constrained else None))
    state = State(
        population=population,
        values=unevaluated.value,
        violations=unevaluated.violation,
        generation=jnp.int32(0),
        nfev=jnp.int32(0),
        config=config,
        learned=None,
        age=jnp.int32(0),
        space=space,
        stream=stream,
        kept_member=jnp.zeros_like(space.lower),
        kept_score=take(unevaluated, 0),
        first_best=jnp.array(jnp.inf, value_dtype),
        slack=first_slack(start.equality_tolerance, value_dtype) if constrained else None,
        pending=Trials(jnp.zeros_like(population), None),
        asked=jnp.array(False),
        fault=start.fault,
        layout=start.layout,
    )
    if (needs := start.needs).objectives:
        front = archive.empty(needs.front_size, needs.objectives, population[0], state.kept_score)
        state = replace(state, archive=front)
    if x0 is not None and known is not None:
        return with_known(state, start.needs, x0, known)
    return config.algorithm.init(state, start.needs, x0)


def for_values(start: Start, value_dtype: Any) -> Start:
    """Trace the user's parts of the algorithm, for values of this dtype."""
    return replace(start, config=with_traced_functions(start.config, start.layout, value_dtype))


def plain_first_state(start: Start) -> State:
    """Make the first state, for values that have the dtype of the points."""
    return first_state(start, start.layout.dtype)


def fitted(state: State, form: Outcome, noisy: bool) -> State:
    """`state`, with room for outcomes of this form. Its shapes may change."""
    needs = Needs(form.limit_count, noisy, form.residuals is not None)
    return state.algorithm.resize(with_aux(state, form), needs)


def with_aux(state: State, form: Outcome) -> State:
    """`state`, holding an aux of the form that `fn` returns, or none."""
    slots = () if state.archive is None else state.archive.alive.shape
    blank = jax.tree.map(lambda part: jnp.zeros(slots + part.shape[1:], part.dtype), form.aux)
    wanted, structure = jax.tree.flatten(blank)
    held = jax.tree.leaves(state.aux)  # a checkpoint keeps the leaves of a class, but not the class
    if not (wanted and held):
        return replace(state, aux=blank)
    if [np.shape(part) for part in held] != [part.shape for part in wanted]:
        raise ValueError(
            f"With has_aux, fn must go on returning an aux like the state's, which has shapes "
            f"{jax.tree.map(np.shape, state.aux)}."
        )
    leaves = (jnp.asarray(part).astype(like.dtype) for part, like in zip(held, wanted, strict=True))
    return replace(state, aux=jax.tree.unflatten(structure, leaves))
