"""The one compiled loop over generations."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._jax.lanes import given_any_lane, max_over_lanes
from rdide_jax._jax.pytree import T
from rdide_jax._problem.objective import Evaluator, limits_at, outcome_form
from rdide_jax._run.generation import advance, forget_ask, prepare
from rdide_jax._run.history import row
from rdide_jax._run.plan import Loop, Plan, finish, with_patience
from rdide_jax._run.record import form_of_rows
from rdide_jax._run.result import Result
from rdide_jax._run.start import Start, first_state, fitted
from rdide_jax._run.stopping import is_running, reason
from rdide_jax._run.uncounted import with_known_aux, with_true_values
from rdide_jax._state.state import State
from rdide_jax._state.trial_table import with_room
from rdide_jax._state.user_code import work_of


def drive(origin: Start | State, evaluate: Evaluator, plan: Plan) -> Result:
    loop = begin(origin, evaluate, plan)
    if plan.known_budget is None or not isinstance(origin, Start):
        return finish(proceed(loop, evaluate, plan), evaluate, plan)
    parts = loop.state.algorithm.parts_within(loop.state, plan.known_budget)
    loop = proceed(loop._replace(state=replace(loop.state, parts=parts)), evaluate, plan)
    return finish(loop._replace(state=replace(loop.state, parts=None)), evaluate, plan)


def begin(origin: Start | State, evaluate: Evaluator, plan: Plan) -> Loop:
    if isinstance(origin, Start):
        start = _with_known_limits(with_true_values(origin, evaluate), evaluate)
        state = first_state(start, evaluate.dtype)
    else:
        state = forget_ask(origin)
    state = fitted(state, outcome_form(evaluate, len(state.values), state.layout), plan.noisy)
    if isinstance(origin, Start) and origin.known is not None and state.aux is not None:
        state = with_known_aux(state, evaluate)
    trials = None
    if plan.trial_rows is not None:
        form = form_of_rows(evaluate, len(state.values), state.layout)
        trials = with_room(state.trials, form, plan.trial_rows)
    state = replace(with_patience(state, plan), trials=trials)
    return Loop(state, jnp.int32(0), None if plan.recorder is None else plan.recorder.blank(state))


def proceed(
    loop: Loop,
    evaluate: Evaluator,
    plan: Plan,
    until: Array | None = None,
    is_busy: Callable[[Array], Array] = max_over_lanes,
) -> Loop:
    """Run generations until the plan says stop, or until `loop.recorded` is `until`.

    Runs in lockstep all go on while their batch `is_busy`, given whether each is running.
    """
    algorithm = loop.state.algorithm
    # Jitted, so that the loops for a CPU and for an accelerator share one trace.
    advance_once = jax.jit(lambda state, running: advance(state, evaluate, running), inline=True)

    def goes_on(loop: Loop) -> Array:
        running = is_running(loop.state, plan.stop)
        return running if until is None else running & (loop.recorded < until)

    def prepared(loop: Loop, running: Array) -> Loop:
        state = prepare(replace(loop.state, trials=None), running)
        return loop._replace(state=replace(state, trials=loop.state.trials))

    def generation(loop: Loop, running: Array, counted: Array | int = 1) -> Loop:
        state, recorded = advance_once(loop.state, running), loop.recorded + counted
        if plan.recorder is None or loop.table is None:
            return Loop(state, loop.recorded if until is None else recorded, None)
        place = jnp.maximum(recorded - 1, 0)
        return Loop(state, recorded, plan.recorder.write(loop.table, place, row(state)))

    def one_generation(loop: Loop, running: Array) -> Loop:
        # All the runs of a batch share the count of rows, so no write becomes a scatter.
        return generation(prepared(loop, running), running)

    def one_block(loop: Loop, running: Array) -> Loop:
        def unless_frozen(loop: Loop) -> Loop:
            moves = goes_on(loop) & algorithm.phase(loop.state).is_prepared
            return generation(loop, moves, counted=moves.astype(jnp.int32))

        return block(unless_frozen, prepared(loop, running), algorithm.traits.pauses)

    def has_room(loop: Loop) -> Array:
        left = (plan.stop.max_evaluations - loop.state.nfev) // len(loop.state.values)
        left = left if until is None else jnp.minimum(left, until - loop.recorded)
        return goes_on(loop) & (left >= BLOCK)

    def repeat(body: Any, loop: Loop) -> Loop:
        def once(carry: tuple[Loop, Array]) -> tuple[Loop, Array]:
            loop = body(carry[0], given_any_lane(carry[1]))
            return loop, goes_on(loop)

        return lax.while_loop(lambda carry: is_busy(carry[1]), once, (loop, goes_on(loop)))[0]

    one_by_one = partial(repeat, one_generation)
    # A block may do generations that are then dropped, so they must be cheap, and go unseen.
    if (
        not evaluate.is_cheap
        or algorithm.traits.is_model_based
        or work_of(loop.state.config).calls_back
    ):
        return one_by_one(loop)
    if plan.stop.is_only_a_budget and loop.table is None and not algorithm.traits.pauses:
        unfrozen = partial(generation, running=jnp.array(True))
        return one_by_one(whole_blocks(unfrozen, has_room, loop))
    return lax.platform_dependent(loop, cpu=one_by_one, default=partial(repeat, one_block))


def segment(loop: Loop, evaluate: Evaluator, plan: Plan, generations: Array) -> tuple[Loop, Array]:
    """At most so many more generations, and then the status."""
    loop = proceed(loop, evaluate, plan, until=loop.recorded + generations)
    return loop, reason(loop.state, plan.stop)


def _with_known_limits(start: Start, evaluate: Evaluator) -> Start:
    if start.known is None or start.x0 is None or not start.needs.limit_count:
        return start
    found = limits_at(evaluate, start.x0, start.config.population_size)
    return replace(start, known=replace(found, value=start.known.value))


# Generations in blocks, for accelerators.
#
# An accelerator makes the host wait at each decision, but not within a loop of known length. So it
# decides only between blocks. A run that ends within one is frozen, and so is one that has to be
# prepared, until the next block begins.


# Set on `benchmarks.gpu_counts`.
BLOCK = 16
_BLOCK_WITH_PAUSES = 8  # a run that pauses loses half a block
# Unrolling saves the copies between neighbours, and lengthens compiling.
_FROZEN_UNROLL, _WHOLE_UNROLL = 4, 8


def block(generation: Callable[[T], T], carry: T, pauses: bool) -> T:
    return _repeat(_BLOCK_WITH_PAUSES if pauses else BLOCK, generation, carry, _FROZEN_UNROLL)


def whole_blocks(generation: Callable[[T], T], has_room: Callable[[T], Array], carry: T) -> T:
    """Blocks within which no run ends, so that none need be frozen. A CPU does none."""
    whole = partial(_repeat, BLOCK, generation, unroll=_WHOLE_UNROLL)
    return lax.platform_dependent(
        carry, cpu=lambda carry: carry, default=partial(lax.while_loop, has_room, whole)
    )


def _repeat(count: int, generation: Callable[[T], T], carry: T, unroll: int) -> T:
    return lax.fori_loop(0, count, lambda _, carry: generation(carry), carry, unroll=unroll)
