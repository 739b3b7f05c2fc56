"""The generation step: propose trials, keep the ones that are no worse, and learn from them."""

from dataclasses import replace
from typing import Protocol

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithm import extended, published
from rdide_jax._algorithm.state import State, Trials, scores
from rdide_jax._base import random
from rdide_jax._base.pytree import select
from rdide_jax._base.ranking import Score, no_worse


class _Strategy(Protocol):
    def propose(self, state: State) -> tuple[Trials, State]: ...

    def learn(
        self, before: State, after: State, trials: Trials, trial_scores: Score, won: Array
    ) -> State: ...


def propose(state: State) -> tuple[Trials, State]:
    return _strategy(state).propose(state)


def accept(state: State, trials: Trials, trial_scores: Score) -> State:
    won = no_worse(trial_scores, scores(state))
    survivors = select(won, trial_scores, scores(state))
    after = replace(
        state,
        population=jnp.where(won[:, None], trials.members, state.population),
        values=survivors.value,
        violations=survivors.violation,
        generation=state.generation + 1,
        age=state.age + 1,
        nfev=state.nfev + len(won),
        stream=random.next_stream(state.stream),
        first_best=jnp.where(state.age == 0, trial_scores.feasible_value.min(), state.first_best),
    )
    return _strategy(state).learn(state, after, trials, trial_scores, won)


def _strategy(state: State) -> _Strategy:
    return published if state.config.extension is None else extended
