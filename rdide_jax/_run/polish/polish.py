"""Steps along JAX's derivatives from the best point, inside the box and the budget."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithms.local_model import Slopes
from rdide_jax._algorithms.searches.interface import FULL_MATRIX_LIMIT
from rdide_jax._jax.arithmetic import product
from rdide_jax._jax.lanes import max_over_lanes
from rdide_jax._jax.pytree import select, take
from rdide_jax._numerics.ranking import Score, no_worse
from rdide_jax._problem.layout import array_module
from rdide_jax._problem.objective import Evaluator, noise_words
from rdide_jax._problem.outcome import Outcome
from rdide_jax._problem.status import Status
from rdide_jax._run.polish import descent, optax_descent
from rdide_jax._run.polish.descent import Found, Probe
from rdide_jax._run.stopping import Stop, meets_target
from rdide_jax._state.state import State, best_member, best_score, tolerance_of
from rdide_jax._state.trial_table import TrialTable, appended, rows_of

_BUDGET_SHARE = 10  # a tenth of the budget is held back
_MOST_BACKWARD_PASSES = 1000
_NOT_DIFFERENTIABLE = (ValueError, TypeError, NotImplementedError)


class _Progress(NamedTuple):
    walk: Any
    best: Found
    evaluations: Array
    moving: Array


def before_polish(stop: Stop, population_size: int) -> Stop:
    """The rule for the generations, which leaves the polish its share of the budget."""
    budget, xp = stop.max_evaluations, array_module(stop)
    left = xp.maximum(budget - budget // _BUDGET_SHARE, xp.minimum(budget, population_size))
    return replace(stop, max_evaluations=left)


def polish_best(state: State, evaluate: Evaluator, stop: Stop, choice: Any) -> State:
    """Descend from the best point, in the searches' coordinates, and keep aside what that gains."""
    share = stop.max_evaluations // _BUDGET_SHARE + state.config.population_size
    allowance = jnp.minimum(stop.max_evaluations - state.nfev, share)
    space, tolerance = state.space, tolerance_of(state)
    unit = space.unit
    start = Found(best_member(state) / unit, best_score(state), state.aux)
    box = space.search_box[0] / unit, space.search_box[1] / unit
    if space.integer is not None:
        box = select(space.integer, (start.point, start.point), box)
    lower, upper = space.window(covering=best_member(state))
    half = jnp.where(box[1] > box[0], (upper / unit - lower / unit) / 2, 0)

    def outcome_at(point: Array, smooth: bool) -> Outcome:
        points = space.decode(point * unit)[None]
        return take(
            evaluate(points, noise_words(state.stream, 1), smooth).astype(state.values.dtype), 0
        )

    by_model = choice is True and unit.size <= FULL_MATRIX_LIMIT
    probe, form = _richest_probe(outcome_at, tolerance, start.point, by_model)
    by_model &= state.slack is None or form.limits is not None
    iterate, first = (
        descent.descend(probe, form, start, box, half)
        if by_model
        else optax_descent.descend(probe, start, box, half, choice)
    )

    def may_go_on(best: Score, evaluations: Array) -> Array:
        value = best.value if by_model else best.feasible_value
        usable = (state.fault == Status.RUNNING.value) & jnp.isfinite(value)
        wanted = stop.target is None or ~meets_target(best, stop)
        return usable & wanted & (evaluations < allowance) & (box[0] < box[1]).any()

    def once(carry: tuple[_Progress, TrialTable | None]) -> tuple[_Progress, TrialTable | None]:
        old, trials = carry
        walk, found, ended = iterate(old.walk, old.evaluations)
        if trials is not None:
            point = space.decode(found.point * unit)
            trials = appended(trials, rows_of(*take((point, *found[1:]), None)), old.moving)
        best = select(no_worse(old.best.score, found.score), old.best, found)
        goes_on = ~ended & may_go_on(best.score, old.evaluations + 1)
        return select(old.moving, _Progress(walk, best, old.evaluations + 1, goes_on), old), trials

    begun = _Progress(first, start, jnp.int32(0), may_go_on(start.score, jnp.int32(0)))
    (_, best, evaluations, _), trials = lax.while_loop(
        lambda carry: max_over_lanes(carry[0].moving), once, (begun, state.trials)
    )
    state = replace(state, trials=trials)
    kept = select(
        no_worse(start.score, best.score),
        (state.kept_member, state.kept_score, state.aux),
        (best.point * unit, best.score, best.aux),
    )
    return replace(
        state, kept_member=kept[0], kept_score=kept[1], aux=kept[2], nfev=state.nfev + evaluations
    )


def _richest_probe(
    outcome_at: Callable[[Array, bool], Outcome],
    tolerance: Any,
    point: Array,
    wants_jacobians: bool,
) -> tuple[Probe, Slopes]:
    """The probe with the most derivatives that the user's functions allow, and their shapes."""
    form = jax.eval_shape(lambda point: outcome_at(point, False), point)
    constrained, fit = form.limit_count > 0, form.residuals is not None
    ways = []
    for with_limits in dict.fromkeys([constrained, False]) if wants_jacobians else ():
        if fit or with_limits:
            ways.append((jax.jacfwd, with_limits, fit))
        if fit and form.residuals.size <= _MOST_BACKWARD_PASSES:
            ways.append((jax.jacrev, with_limits, True))
        if with_limits:
            ways.append((jax.jacrev, True, False))
    for way in ways:
        probe = jax.jit(partial(_probe, outcome_at, tolerance, *way))
        try:
            return probe, probe.eval_shape(point)[1]
        except _NOT_DIFFERENTIABLE:
            continue
    probe = jax.jit(partial(_probe, outcome_at, tolerance, jax.grad, False, False))
    try:
        return probe, probe.eval_shape(point)[1]
    except _NOT_DIFFERENTIABLE as error:
        raise ValueError(f"polish needs jax.grad of fn, which failed: {error}") from error


def _probe(
    outcome_at: Callable[[Array, bool], Outcome],
    tolerance: Any,
    derivative: Callable[..., Any],
    with_limits: bool,
    with_residuals: bool,
    point: Array,
) -> tuple[Found, Slopes]:
    def numbers(point: Array) -> tuple[Any, Outcome]:
        outcome = outcome_at(point, with_limits)
        own = outcome.residuals if with_residuals else outcome.value
        return (own, outcome.limits(tolerance)) if with_limits else own, outcome

    found, outcome = derivative(numbers, has_aux=True)(point)
    found = jax.tree.map(
        lambda part: jnp.where(jnp.isfinite(part), part, 0).astype(outcome.value.dtype), found
    )
    own, normals = found if with_limits else (found, None)
    slopes = Slopes(
        point, outcome.value, own, outcome.limits(tolerance) if with_limits else None, normals
    )
    if with_residuals:
        slopes = replace(
            slopes, gradient=2 * product(outcome.residuals, own), residual_slopes=own.T
        )
    return Found(point, outcome.score(tolerance), outcome.aux), slopes
