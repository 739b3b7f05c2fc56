"""The one compiled loop over generations."""

import dataclasses
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithm.extended import stages
from rdide_jax._algorithm.generation import accept, propose
from rdide_jax._algorithm.start import Start, first_state, fitted
from rdide_jax._algorithm.state import State
from rdide_jax._base.lanes import in_each_lane, max_over_lanes
from rdide_jax._base.progress import finish_progress, show_progress
from rdide_jax._base.pytree import pytree, static
from rdide_jax._domain.objective import Evaluator, noise_words, outcome_form
from rdide_jax._loop.blocks import PUBLISHED_BLOCK, extended_blocks, published_block, whole_blocks
from rdide_jax._loop.history import Recorder, Row, read_history, row
from rdide_jax._loop.polish import before_polish, polish_best, read_polish
from rdide_jax._loop.result import Result, summarise
from rdide_jax._loop.stopping import Stop, is_running, read_stop, reason

_ONLY_STAGE = "only"  # of `published`
_CHANGING = (
    *("learned", "values", "kept_member", "kept_score", "first_best"),
    *("age", "generation", "nfev"),
)


@dataclasses.dataclass(frozen=True)
class LoopOptions:
    """The options of these names. `rdide_jax.run` says what each means."""

    max_evaluations: Any = None
    target: Any = None
    tolerance: Any = None
    history: bool | int = False
    progress: bool = False
    polish: Any = False


@pytree
class Plan:
    """When to stop, and what to do along the way."""

    stop: Stop  # of the generations
    whole_stop: Stop  # with the polish
    recorder: Recorder | None
    progress: bool = static()
    polish: Any = static()
    noisy: bool = static()  # and the algorithm minds


class Loop(NamedTuple):
    state: State
    recorded: Array  # generations in the table
    table: Row | None


def read_plan(options: LoopOptions, origin: Start | State, noisy: bool) -> Plan:
    size, polish = origin.config.population_size, read_polish(options.polish, noisy)
    stop = read_stop(origin, options.max_evaluations, options.target, options.tolerance)
    recorder = read_history(options.history, stop, size)
    generations = stop if polish is None else before_polish(stop, size)
    return Plan(
        generations,
        stop,
        recorder,
        bool(options.progress),
        polish,
        bool(noisy) and origin.config.extension is not None,
    )


def drive(origin: Start | State, evaluate: Evaluator, plan: Plan) -> Result:
    return finish(proceed(begin(origin, evaluate, plan), evaluate, plan), evaluate, plan)


def begin(origin: Start | State, evaluate: Evaluator, plan: Plan) -> Loop:
    state = first_state(origin, evaluate.dtype) if isinstance(origin, Start) else forget_ask(origin)
    state = fitted(state, outcome_form(evaluate, len(state.values), state.layout), plan.noisy)
    return Loop(state, jnp.int32(0), None if plan.recorder is None else plan.recorder.blank(state))


def proceed(loop: Loop, evaluate: Evaluator, plan: Plan, until: Array | None = None) -> Loop:
    """Run generations until the plan says stop, or until `loop.recorded` is `until`."""

    def goes_on(loop: Loop) -> Array:
        running = is_running(loop.state, plan.stop)
        return running if until is None else running & (loop.recorded < until)

    def generation(loop: Loop, running: Array, stage: str | None = None) -> Loop:
        state = advance(loop.state, evaluate, running, stage)
        # Without stages, all runs of a batch share the count, so no write becomes a scatter.
        recorded = loop.recorded + (1 if stage is None else running.astype(jnp.int32))
        if plan.recorder is None or loop.table is None:
            return Loop(state, loop.recorded if until is None else recorded, None)
        place = jnp.maximum(recorded - 1, 0)
        return Loop(state, recorded, plan.recorder.write(loop.table, place, row(state)))

    def running_stages(loop: Loop) -> dict[str, Array]:
        return {name: is_in & goes_on(loop) for name, is_in in stages(loop.state).items()}

    def block(loop: Loop, _: Array) -> Loop:
        if loop.state.config.extension is None:
            return published_block(lambda loop: generation(loop, goes_on(loop), _ONLY_STAGE), loop)
        return extended_blocks(
            lambda stage, loop: generation(loop, running_stages(loop)[stage], stage),
            running_stages,
            loop,
        )

    def has_room(loop: Loop) -> Array:
        size = len(loop.state.values)
        room = goes_on(loop) & (
            (plan.stop.max_evaluations - loop.state.nfev) // size >= PUBLISHED_BLOCK
        )
        return room if until is None else room & (until - loop.recorded >= PUBLISHED_BLOCK)

    def repeat(body: Any, loop: Loop) -> Loop:
        def once(carry: tuple[Loop, Array, Any]) -> tuple[Loop, Array, Any]:
            loop = body(*carry[:2])
            running = goes_on(loop)
            shown = (
                _report(_percent(loop.state, plan.stop, running), carry[2])
                if plan.progress
                else None
            )
            return loop, running, shown

        shown = _percent(loop.state, plan.stop, goes_on(loop)) if plan.progress else None
        loop, _, shown = lax.while_loop(
            lambda carry: max_over_lanes(carry[1]), once, (loop, goes_on(loop), shown)
        )
        if shown is not None:
            jax.debug.callback(finish_progress, shown / 100)
        return loop

    if loop.state.config.extension is not None:
        changing = {name: getattr(loop.state, name) for name in _CHANGING}
        changing = in_each_lane(changing, like=loop.state.stream[0] > 0)
        loop = loop._replace(state=replace(loop.state, **changing))
    one_by_one = partial(repeat, generation)
    # A block may evaluate generations that are then dropped, so `fn` must be cheap.
    if not evaluate.is_cheap or plan.progress:
        return one_by_one(loop)
    only_a_budget = all(
        part is None for part in (plan.stop.target, plan.stop.tolerance, loop.table)
    )
    if only_a_budget and loop.state.config.extension is None:
        unfrozen = partial(generation, running=jnp.array(True), stage=_ONLY_STAGE)
        return one_by_one(whole_blocks(unfrozen, has_room, loop))
    return lax.platform_dependent(loop, cpu=one_by_one, default=partial(repeat, block))


def finish(
    loop: Loop, evaluate: Evaluator | None, plan: Plan, status: Array | None = None
) -> Result:
    """The result. A run that was ended from outside, with this `status`, is not polished."""
    state = polished = loop.state
    history = None
    if plan.recorder is not None and loop.table is not None:
        history = plan.recorder.finish(loop.table, loop.recorded, state)
    if plan.polish is not None and status is None and evaluate is not None:
        polished = polish_best(state, evaluate, plan.whole_stop, plan.polish)
    status = reason(polished, plan.stop) if status is None else status
    return summarise(polished, plan.stop, status, history, polished.nfev - state.nfev)


def advance(state: State, evaluate: Evaluator, running: Array, stage: str | None = None) -> State:
    """One generation. A run that has ended stays as it is while its batch goes on."""
    trials = propose(state, stage)
    outcome = evaluate(
        state.space.decode(trials.members), noise_words(state.stream, len(trials.members))
    )
    return accept(state, trials, outcome.astype(state.values.dtype), running, stage)


def forget_ask(state: State) -> State:
    """Drop the pending trials. The next generation proposes the same ones again."""
    pending, asked = jax.tree.map(jnp.zeros_like, (state.pending, state.asked))
    return replace(state, pending=pending, asked=asked)


def _percent(state: State, stop: Stop, running: Array) -> Array:
    """How far the slowest run of the batch has come."""
    share = state.nfev.astype(jnp.float32) / stop.max_evaluations.astype(jnp.float32)
    return -max_over_lanes(jnp.where(running, -jnp.floor(100 * share), -100))


def _report(percent: Array, shown: Array) -> Array:
    lax.cond(
        (percent > shown) & (percent < 100),
        lambda: jax.debug.callback(show_progress, percent / 100),
        lambda: None,
    )
    return percent
