"""A distribution over K options, learned from their payoffs by the replicator equation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from rdide_jax._jax.arithmetic import exact_sums, ordered_sum
from rdide_jax._jax.pytree import pytree, select
from rdide_jax._numerics import random
from rdide_jax._numerics.ranking import Score

_SHARE_UNIT = 2.0**-18  # its multiples add exactly up to 64, even in float32


@pytree
class Replicator:
    """Weights over K options, with ring memories of the last M rounds.

    Attributes:
        weights: (K,), the paper's P. The floor lets them sum to a little over 1.
        tried: (M, K), how often each option was tried: the paper's CrT.
        won: (M, K), the payoff that each earned: the paper's CrW when a win pays 1.
    """

    weights: Array
    tried: Array
    won: Array

    @property
    def probabilities(self) -> Array:
        """The weights, normalised."""
        return self.weights / ordered_sum(self.weights, axis=-1)[..., None]


class Replicators(NamedTuple):
    """One for each kind of option, or something that goes with it; None where there is none."""

    crossover: Any = None
    scale: Any = None
    mutation: Any = None

    def map(self, function: Callable[..., Any], *others: "Replicators") -> "Replicators":
        rows = zip(self, *others, strict=True)
        return Replicators(*(None if row[0] is None else function(*row) for row in rows))


def uniform_replicator(options: int, memory_length: int, dtype: DTypeLike) -> Replicator:
    memory = jnp.zeros((memory_length, options), dtype)
    return Replicator(jnp.full(options, 1 / options, dtype), memory, memory)


def forget(replicator: Replicator) -> Replicator:
    memory_length, options = replicator.tried.shape
    return uniform_replicator(options, memory_length, replicator.weights.dtype)


def choose(replicator: Replicator, stream: Array, purpose: random.Purpose, count: int) -> Array:
    """Draw `count` options, each with probability proportional to its weight."""
    uniform = random.uniform(stream, purpose, (count,), jnp.float32)
    position = uniform.astype(replicator.weights.dtype) * ordered_sum(replicator.weights)
    choice, edge = jnp.zeros(count, jnp.uint32), jnp.zeros((), position.dtype)
    for option in range(replicator.weights.size - 1):
        edge += replicator.weights[option]
        choice += (position >= edge).astype(jnp.uint32)
    return choice


@jax.jit
def learn(
    replicator: Replicator,
    choices: Array,
    payoffs: Array,
    round_index: Array,
    warm_up: int,
    floor: Array,
    relative_rate: Array,
) -> Replicator:
    """Record a round, counted from 0, and evolve once `warm_up` rounds came before it."""
    recorded = record(replicator, round_index, choices, payoffs)
    return select(round_index >= warm_up, evolve(recorded, floor, relative_rate), recorded)


def record(
    replicator: Replicator,
    round_index: Array,
    choices: Array,
    payoffs: Array,
    unit: float = _SHARE_UNIT,
) -> Replicator:
    """Overwrite the oldest round in memory. Payoffs are booleans, or are rounded to `unit`."""
    length, options = replicator.tried.shape
    dtype = replicator.tried.dtype
    # Counted in integers, because a CPU vectorises their sums, and not those of floats.
    unit = 1.0 if payoffs.dtype == bool else unit
    units = jnp.round(payoffs.astype(dtype) / unit).astype(jnp.int32)[None]
    chosen = jnp.arange(options, dtype=choices.dtype)[:, None] == choices[None]

    def in_two_sums() -> tuple[Array, ...]:
        return exact_sums(chosen.astype(jnp.int32), jnp.where(chosen, units, 0), axis=1)

    def in_one_word() -> tuple[Array, ...]:
        (both,) = exact_sums(jnp.where(chosen, 1 + (units << 16), 0), axis=1)
        return both & 0xFFFF, both >> 16

    if payoffs.dtype == bool and len(choices) < 2**15:
        # One sum saves an accelerator a launch. A CPU would first write out all its terms.
        tried, won = lax.platform_dependent(cpu=in_two_sums, default=in_one_word)
    else:
        tried, won = in_two_sums()
    oldest = (jnp.arange(length, dtype=round_index.dtype) == round_index % length)[:, None]
    return replace(
        replicator,
        tried=jnp.where(oldest, tried.astype(dtype)[None], replicator.tried),
        won=jnp.where(oldest, unit * won.astype(dtype)[None], replicator.won),
    )


def evolve(replicator: Replicator, floor: Array, relative_rate: Array) -> Replicator:
    """Take one step of `change = relative_rate (success / mean success - 1) weight`.

    Unlike the paper's step, it keeps its length when payoffs are small.
    """
    tried, success = success_rates(replicator)
    mean = mean_success(success, replicator.weights)
    change = relative_rate * (success - mean) * replicator.weights / jnp.where(mean > 0, mean, 1)
    return replace(replicator, weights=changed(replicator.weights, change, floor, tried))


def success_rates(replicator: Replicator) -> tuple[Array, Array]:
    """Whether each option has a trial in memory, and its payoff for each trial."""
    tried, won = exact_sums(replicator.tried, replicator.won, axis=0)
    return tried > 0, won / jnp.maximum(tried, 1)


def mean_success(success: Array, weights: Array) -> Array:
    # `abs` changes no value. It stops the fused multiply-add, which XLA uses at some batch sizes.
    return ordered_sum(jnp.abs(success * weights))


def changed(weights: Array, change: Array, floor: Array | float, tried: Array) -> Array:
    """`weights + change`, but for those not `tried`, and those that would sink below the floor."""
    keep = ~tried | ((weights < floor) & (change < 0))
    # Weights that sum to over 1 allow a change that overshoots zero.
    change = jnp.maximum(change, jnp.finfo(weights.dtype).eps - weights)
    return jnp.where(keep, weights, weights + change)


def shares_of_gain(before: Score, after: Score) -> Array:
    """Each member's share of the generation's gain in value, plus that of the gain in violation."""
    shares = _shares(before.feasible_value, after.feasible_value)
    if before.violation is None or after.violation is None:
        return shares
    return shares + _shares(before.violation, after.violation)


def _shares(before: Array, after: Array) -> Array:
    gain = before - after
    gain = jnp.where(jnp.isfinite(gain), gain, 0)
    total = ordered_sum(gain)
    return gain / jnp.where(total > 0, total, 1)


def unused(options: Array, memory_length: int) -> Replicator:
    """A replicator as it begins, for a run that has none. `options` may be those of a batch."""
    one = uniform_replicator(options.shape[-1], memory_length, options.dtype)
    return jax.tree.map(lambda part: jnp.broadcast_to(part, options.shape[:-1] + part.shape), one)
