"""Evaluations that do not count: to check a run's stored values, or for an aux."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._jax.lanes import max_over_lanes
from rdide_jax._jax.pytree import PyTree, is_key, select, take
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.objective import Evaluator, outcome_form
from rdide_jax._problem.outcome import Outcome
from rdide_jax._problem.space import Space
from rdide_jax._run import recheck
from rdide_jax._run.recheck import Stored, Verdict
from rdide_jax._run.start import Start, with_aux
from rdide_jax._state.state import State, tolerance_of
from rdide_jax._state.trial_table import map_columns


def outcomes_at(evaluate: Evaluator, size: int, stored: Stored) -> Outcome:
    """At the usable rows, and zeros at others. `size` is that of a generation."""
    # A vectorized function may take no other size. A costly one is spared all that it can be.
    size, count = size if evaluate.is_vectorized or evaluate.is_cheap else 1, len(stored.points)
    rows = jnp.minimum(jnp.arange(-(-count // size) * size), count - 1).reshape(-1, size)

    def of_batch(rows: Array) -> Outcome:
        usable = stored.usable[rows]
        rows = jnp.where(usable, rows, rows[jnp.argmax(usable)])
        call = partial(evaluate, stored.points[rows], stored.keys[rows])
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(call))
        return lax.cond(max_over_lanes(usable.any()), call, lambda: zeros)

    found = lax.map(of_batch, rows)
    return jax.tree.map(lambda part: part.reshape(rows.size, *part.shape[2:])[:count], found)


def judged(
    evaluate: Evaluator, size: int, space: Space, tolerance: Any, stored: Stored, usual: Any
) -> tuple[Verdict, Outcome]:
    """`recheck.verdict`, and what the rows give now. `usual` is a function, as it is there."""
    dtype = stored.score.value.dtype
    tolerance = None if tolerance is None else tolerance.astype(dtype)

    def score(stored: Stored) -> Score:
        return outcomes_at(evaluate, size, stored).astype(dtype).score(tolerance)

    def nudged(points: Array, way: int) -> Array:
        moved = points + way * 2 * float(jnp.finfo(points.dtype).eps) * abs(points)
        moved = jnp.clip(moved, space.lower[None], space.upper[None])
        return moved if space.integer is None else jnp.where(space.integer[None], points, moved)

    outcome = outcomes_at(evaluate, size, stored).astype(dtype)
    now = outcome.score(tolerance)
    return recheck.verdict(
        stored, now, score, usual, None if evaluate.calls_back else nudged
    ), outcome


def verdict_on(state: State, evaluate: Evaluator, given: Array | None) -> tuple[Verdict, Array]:
    """Judge a job's saved state. Also say if it has any point but those of `x0_values`."""
    stored = _stored_in(state, evaluate, given)
    return _judged(state, evaluate, stored)[0], stored.usable.any()


def rechecked(state: State, evaluate: Evaluator) -> State:
    """The state to go on from."""
    state = with_aux(state, outcome_form(evaluate, len(state.values), state.layout))
    stored = _stored_in(state, evaluate)
    (_, has_changed), outcome = _judged(state, evaluate, stored)
    table, state = state.trials, replace(state, trials=None)
    anew = recheck.forgotten(state, stored, outcome.score(tolerance_of(state)))
    anew = replace(anew, aux=take(outcome.aux, 0 if anew.archive is None else anew.archive.source))
    if not evaluate.noisy:
        state = replace(state, aux=_latest_aux(state, stored, outcome.aux))
    if table is not None:
        table = map_columns(lambda own: select(has_changed, jnp.zeros_like(own), own), table)
        table = replace(table, size=jnp.where(has_changed, 0, table.size))
    return replace(select(has_changed, anew, state), trials=table)


def with_true_values(start: Start, evaluate: Evaluator) -> Start:
    """`x0_values` may be stale. Where evaluating costs little and goes unseen, they are mended."""
    if start.known is None or start.x0 is None or evaluate.noisy or not evaluate.is_cheap:
        return start
    given, whole = start.known.value.astype(evaluate.dtype), start.space.integer
    points = start.x0 if whole is None else jnp.where(whole[None], jnp.round(start.x0), start.x0)
    stored = Stored.of(points, Score(given, None))
    now = outcomes_at(evaluate, start.config.population_size, stored).value
    values = jnp.where(recheck.agree(now, given), given, now)
    return replace(start, known=replace(start.known, value=values))


def with_known_aux(state: State, evaluate: Evaluator) -> State:
    """`x0_values` holds no aux, so `fn` is called at the best point, or at each one of a front."""
    aux = outcomes_at(evaluate, len(state.values), recheck.answers_in(state, noisy=False)).aux
    return replace(state, aux=take(aux, 0) if state.archive is None else aux)


def _stored_in(state: State, evaluate: Evaluator, given: Array | None = None) -> Stored:
    most = None if evaluate.is_cheap else recheck.SAMPLE
    stored = recheck.stored_in(state, bool(evaluate.noisy), most and most - 1).without(given)
    if state.trials is not None and not evaluate.noisy:
        stored = stored.joined(recheck.trials_in(state.trials, stored, most))
    usable = stored.usable & (state.generation > 0)
    # A run in lockstep evaluates a batch that only another run needs, so all must be in the box.
    points = jnp.where(usable[:, None], stored.points, state.space.decode(state.population[:1]))
    return stored._replace(points=points, usable=usable)


def _judged(state: State, evaluate: Evaluator, stored: Stored) -> tuple[Verdict, Outcome]:
    usual = partial(recheck.usual_size, state)
    return judged(evaluate, len(state.values), state.space, tolerance_of(state), stored, usual)


def _latest_aux(state: State, stored: Stored, aux: PyTree) -> PyTree:
    """Take an aux that has changed while the values have not, unless only by rounding."""
    rows = 0 if state.archive is None else slice(len(state.archive.alive))

    def latest(usable: Array, new: Array, old: Array) -> Array:
        return select(
            usable & ~(new == old if is_key(old) else recheck.agree(new, old)).all(), new, old
        )

    each = latest if state.archive is None else jax.vmap(latest)
    return jax.tree.map(partial(each, stored.usable[rows]), take(aux, rows), state.aux)
