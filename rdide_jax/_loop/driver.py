"""The one compiled loop over generations."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithm.generation import accept, propose
from rdide_jax._algorithm.start import Start, first_state
from rdide_jax._algorithm.state import State
from rdide_jax._base.lanes import max_over_lanes
from rdide_jax._base.progress import finish_progress, show_progress
from rdide_jax._base.pytree import pytree, select, static
from rdide_jax._domain.objective import Evaluator, noise_words
from rdide_jax._loop.history import Recorder, read_history
from rdide_jax._loop.polish import before_polish, polish_best, read_polish
from rdide_jax._loop.result import Result, summarise
from rdide_jax._loop.stopping import Stop, is_running, read_stop, reason


@pytree
class Plan:
    """When to stop, and what to do along the way."""

    stop: Stop
    recorder: Recorder | None
    progress: bool = static()
    polish: Any = static()


class _Loop(NamedTuple):
    state: State
    running: Array
    generations: Array  # which all runs of a batch share
    table: Any  # the recorder's
    shown: Any  # the percentage on the progress bar


def read_plan(
    origin: Start | State,
    max_evaluations: Any,
    target: Any,
    tolerance: Any,
    history: bool | int,
    progress: bool,
    polish: Any,
) -> Plan:
    stop = read_stop(origin, max_evaluations, target, tolerance)
    recorder = read_history(history, stop, origin.config.population_size)
    return Plan(stop, recorder, bool(progress), read_polish(polish))


def advance(state: State, evaluate: Evaluator, running: Array) -> State:
    """One generation. A run that has ended stays as it is while its batch goes on."""
    trials, asked = propose(state)
    noise = noise_words(asked.stream, len(trials.members))
    trial_scores = evaluate(asked.space.decode(trials.members), noise)
    trial_scores = jax.tree.map(lambda part: part.astype(state.values.dtype), trial_scores)
    return select(running, accept(asked, trials, trial_scores), state)


def drive(origin: Start | State, evaluate: Evaluator, plan: Plan) -> Result:
    state = first_state(origin, evaluate.dtype) if isinstance(origin, Start) else forget_ask(origin)
    stop, recorder = plan.stop, plan.recorder
    if plan.polish is not None:
        stop = before_polish(stop, state.config.population_size)

    def generation(loop: _Loop) -> _Loop:
        state = advance(loop.state, evaluate, loop.running)
        running = is_running(state, stop)
        table = None if recorder is None else recorder.write(loop.table, loop.generations, state)
        shown = _report(_percent(state, stop, running), loop.shown) if plan.progress else None
        return _Loop(state, running, loop.generations + 1, table, shown)

    running = is_running(state, stop)
    table = None if recorder is None else recorder.blank(state)
    shown = _percent(state, stop, running) if plan.progress else None
    first = _Loop(state, running, jnp.int32(0), table, shown)
    last = lax.while_loop(lambda loop: max_over_lanes(loop.running), generation, first)
    state = last.state
    history = None if recorder is None else recorder.finish(last.table, last.generations, state)
    if plan.progress:
        jax.debug.callback(finish_progress, last.shown / 100)
    polished = state
    if plan.polish is not None:
        polished = polish_best(state, evaluate, plan.stop, plan.polish)
    return summarise(polished, stop, reason(polished, stop), history, polished.nfev - state.nfev)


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
