"""One generation, whatever the algorithm: propose trials, and accept what they gave."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms import noise
from rdide_jax._jax.pytree import PyTree, select, take
from rdide_jax._numerics import random
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.objective import Evaluator, noise_words
from rdide_jax._problem.outcome import Outcome
from rdide_jax._run import patience
from rdide_jax._state import archive
from rdide_jax._state.relaxation import EQUALITIES, INEQUALITIES
from rdide_jax._state.state import State, Trials, tolerance_of
from rdide_jax._state.trial_table import appended, rows_of

# These parts do not depend on the objective, so runs on different ones share their traces.
_traced_once = partial(jax.jit, inline=True)


def advance(state: State, evaluate: Evaluator, running: Array) -> State:
    """Take one generation, from a state that its algorithm has prepared."""
    trials = propose(state)
    points = state.space.decode(trials.members)
    keys = noise_keys(state, evaluate.shares_keys)
    outcome = evaluate(points, keys).astype(state.values.dtype)
    after = _accept_once(replace(state, trials=None), trials, outcome, running, keys)
    if state.trials is None:
        return after
    rows = rows_of(points, outcome.score(tolerance_of(state)), outcome.aux)
    return replace(after, trials=appended(state.trials, rows, running))


@_traced_once
def prepare(state: State, running: Array) -> State:
    return state.algorithm.prepare(state, running)


@_traced_once
def propose(state: State) -> Trials:
    return noise.ask(state)


def noise_keys(state: State, shared: Any) -> Array:
    """The words of each point's key. Even `shared` ones differ while a value is being estimated."""
    words = noise_words(state.stream, len(state.values))
    if shared is False:
        return words
    return jnp.where(shared & ~noise.is_assessing(state), words[:1], words)


def accept(
    state: State,
    trials: Trials,
    outcome: Outcome,
    running: Array,
    keys: Array | None = None,
    calls: Array | None = None,
) -> State:
    """Learn from the trials, and count them. A run that is not `running` stays as it is.

    `keys` are those of a noisy evaluation, if they are known. `calls` is how many of the trials
    count as evaluations, if not all do.
    """
    score = outcome.score(tolerance_of(state))
    if state.archive is not None:
        state = replace(state, archive=archive.add(state.archive, trials.members, score, running))
    learned = noise.tell(state, trials, outcome, score, running, keys)
    counted = replace(
        learned,
        generation=state.generation + 1,
        nfev=state.nfev + (len(trials.members) if calls is None else calls),
        stream=random.next_stream(state.stream),
        slack=learned.slack and replace(learned.slack, kinds=jnp.int32(_kinds_of(outcome))),
    )
    if state.archive is None:
        first_best = jnp.where(state.age == 0, score.feasible_value.min(), state.first_best)
        counted = replace(counted, first_best=first_best)
    if outcome.aux is not None:
        counted = replace(counted, aux=_kept_aux(learned, trials.members, score, outcome.aux))
    if state.last_gain is not None:
        counted = replace(counted, last_gain=patience.after(state, counted))
    return select(running, counted, learned)


_accept_once = _traced_once(accept)


def forget_ask(state: State) -> State:
    """Drop the pending trials. The next generation proposes the same ones again."""
    pending, asked = jax.tree.map(jnp.zeros_like, (state.pending, state.asked))
    return replace(state, pending=pending, asked=asked)


def _kinds_of(outcome: Outcome) -> int:
    inequalities, equalities = outcome.inequalities is not None, outcome.equalities is not None
    return INEQUALITIES * inequalities + EQUALITIES * equalities


def _kept_aux(state: State, members: Array, score: Score, aux: PyTree) -> PyTree:
    """The best point, or each point of a front, is either the old one or one of these trials."""
    if state.archive is not None:

        def of_slot(row: Array, old: PyTree) -> PyTree:
            return select(row >= 0, take(aux, row), old)

        return jax.vmap(of_slot)(state.archive.source, state.aux)
    member, best = state.algorithm.best(state)
    is_best = (members == member[None]).all(axis=1)
    if noise.uncertainty(state) is None:  # an estimate is the mean of many values
        is_best &= (score.value == best.value) | (jnp.isnan(score.value) & jnp.isnan(best.value))
    index = jnp.argmax(is_best)
    return select(is_best.any(), take(aux, index), state.aux)
