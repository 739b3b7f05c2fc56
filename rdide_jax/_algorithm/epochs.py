"""Restarts: when a population has nothing more to give, and what follows it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdide_jax._algorithm import operators
from rdide_jax._algorithm.config import Extension
from rdide_jax._algorithm.replicator import forget
from rdide_jax._algorithm.schedule import KINDS, Kind
from rdide_jax._algorithm.state import Epoch, State, best_member, best_score, scores
from rdide_jax._base import random
from rdide_jax._base.pytree import select
from rdide_jax._base.ranking import Score, have_settled, no_worse, worst_like

# A differential epoch is dropped when one more lap like its last would not catch up with the best.
_LAP, _LAP_PER_VARIABLE = 50, 15


def current_kind(epoch: Epoch, extension: Extension) -> Kind:
    """The running epoch's settings, each as an array."""
    dtypes: dict[type, DTypeLike] = {float: epoch.archive.dtype, int: jnp.int32, bool: bool}

    def pick(*column: float) -> Array:
        options = jnp.array(column, dtypes[type(column[0])])
        return operators.look_up(options, epoch.position)

    return jax.tree.map(pick, *(KINDS[name] for name in extension.schedule))


def review(state: State, epoch: Epoch, extension: Extension, watched: Score, level: Score) -> Epoch:
    """Decide whether the epoch is over. No rule depends on the values' scale or offset.

    Args:
        watched: the scores whose spread shows how far the search has contracted.
        level: the score whose improvement counts as progress.
    """
    kind, dimension = current_kind(epoch, extension), state.layout.size
    progressed = ~no_worse(epoch.level, level)
    idle = jnp.where(progressed, 0, epoch.idle + 1)
    stalled = idle > kind.patience + kind.patience_per_variable * dimension

    values = watched.feasible_value
    least, most = values.min(), values.max()
    settled = have_settled(values, state.first_best)
    lag = least - state.kept_score.feasible_value
    hopeless = most - least < extension.give_up.astype(lag.dtype) * lag
    lap_ends = state.age % (_LAP + _LAP_PER_VARIABLE * dimension) == 0
    outrun = lap_ends & ~jnp.asarray(kind.gaussian) & (epoch.last_lap - least < lag)
    return replace(
        epoch,
        level=select(progressed, level, epoch.level),
        idle=idle,
        last_lap=jnp.where(lap_ends, least, epoch.last_lap),
        over=stalled | settled | hopeless | outrun,
    )


def restart(state: State) -> State:
    """Put the best point aside, and draw a population for the next kind of epoch."""
    epoch, extension = state.epoch, state.config.extension
    assert epoch is not None and extension is not None
    epoch = replace(
        epoch,
        position=(epoch.position + 1) % len(extension.schedule),
        level=worst_like(epoch.level),
        idle=jnp.zeros_like(epoch.idle),
        last_lap=jnp.full_like(epoch.last_lap, jnp.inf),
        over=jnp.zeros_like(epoch.over),
    )
    # The replicators rest in Gaussian epochs, and show what they last learned.
    learned = state.crossover, epoch.scale
    crossover, scale = select(
        jnp.asarray(current_kind(epoch, extension).gaussian),
        learned,
        (forget(state.crossover), forget(epoch.scale)),
    )
    unevaluated = worst_like(scores(state))
    return replace(
        state,
        population=operators.uniform_points(
            state.stream, random.Purpose.RESTART, len(state.values), state.space.search_box
        ),
        values=unevaluated.value,
        violations=unevaluated.violation,
        crossover=crossover,
        age=jnp.zeros_like(state.age),
        epoch=replace(epoch, scale=scale),
        kept_member=best_member(state),
        kept_score=best_score(state),
    )
