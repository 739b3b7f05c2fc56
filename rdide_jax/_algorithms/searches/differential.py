"""Differential evolution, in which one replicator chooses Cr and another F.

It holds several batches' worth of members, and renews one such slice in each generation.

A hopping epoch starts near the run's best point, but with some variables drawn anew. What is right
about a false minimum is often most of it. Such an epoch is short, with one batch of
members, of which every slice holds a copy.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithms import operators
from rdide_jax._algorithms.searches import choices, ending, integers
from rdide_jax._algorithms.searches.interface import Batch, Search, Storage, View
from rdide_jax._jax.barriers import behind_cpu_branch
from rdide_jax._jax.pytree import T, pytree, select
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score, best_of, no_worse, relaxed, worst_like
from rdide_jax._problem.space import Box
from rdide_jax._state import replicator
from rdide_jax._state.replicator import Replicator


class Settings(NamedTuple):
    hops: Any


class Style(NamedTuple):
    members: tuple[int, int]  # so many, and so many more times ln D
    entrants: int  # the best of so many random members is the one that a mutant moves towards
    highest_rate: float
    period: tuple[int, int]  # passes over all members: so many, and so many more for each variable
    may_hop: bool = False  # otherwise nothing of a hop is traced


# Set on `benchmarks.trajectories` and `benchmarks.quality`. Among traps, many short epochs of few
# members find more than a long one of many. With Cr = 1, trials stay in the span of the members,
# which soon collapses. It gains fastest until then, so the replicator would choose it.
SHORT = Style(members=(12, 6), entrants=4, highest_rate=0.9, period=(30, 8))
LONG = Style(members=(10, 12), entrants=8, highest_rate=1.0, period=(50, 15))
_SCALE_OFFSET = 0.1  # added to F, either way
_WARM_UP = 2  # generations before the replicators move
_PATIENCE, _PATIENCE_PER_VARIABLE = 200, 10  # passes over all members
# A hop draws a uniform share of the variables anew. The others stay within a distance that is
# log-uniform in this range, in half-widths.
_NEAREST, _FARTHEST = 0.07, 0.6
_HOP_RATE = 0.9  # it is over before the replicator could learn Cr
_HOP_PERIOD = 0.6  # of the usual one
_HOP_GAIN = 0.01  # of the way that the run has come. A period that gains less is the hop's last


@pytree
class Memory:
    members: Array
    scores: Score
    archive: Array | None  # only a run of an earlier release has one, as its `state.epoch.archive`
    crossover: Replicator
    scale: Replicator
    progress: ending.Progress
    last_period: Array  # the best feasible value when the last period ended
    hops: Array


def _blank(view: View) -> tuple[Memory, Array]:
    config, dtype = view.config, view.record.dtype
    fewest, more = view.style.members
    count = view.size * max(round((fewest + more * math.log(view.dimension)) / view.size), 1)
    members = jnp.zeros((count, view.dimension), dtype)
    scores = jax.tree.map(lambda part: jnp.full(count, part), worst_like(view.record_score))
    crossover, scale = (
        replicator.uniform_replicator(listed.size, config.memory_length, dtype)
        for listed in (config.crossover_rates, config.scale_factors)
    )
    no_period = jnp.full_like(view.first_best, jnp.inf)
    progress = ending.no_progress(view)
    memory = Memory(members, scores, None, crossover, scale, progress, no_period, jnp.array(False))
    return memory, jnp.zeros((2, view.size), jnp.uint32)


def _init(
    memory: Memory, view: View, drawn: Batch, is_new_record: Array, settings: Settings
) -> Memory:
    """The drawn batch is the first slice. The run's best stays out, or all would gather there."""
    hops, blank = view.style.may_hop and settings.hops, _blank(view)[0]
    window = view.window if hops is False else select(hops, _hop_window(view), view.window)
    members = operators.uniform_points(view.stream, Purpose.MEMBERS, len(memory.members), window)
    # A hop's members are never evaluated, so their first trials replace them.
    unknown = members, worst_like(memory.scores)
    known = _with_slice(unknown, (drawn.points, drawn.scores), jnp.int32(0), False)
    members, scores = select(hops, unknown, known)
    crossover = select(hops, memory.crossover, blank.crossover)
    return replace(
        blank,
        members=members,
        scores=scores,
        archive=memory.archive,
        crossover=crossover,
        hops=jnp.asarray(hops),
    )


def _hop_window(view: View) -> Box:
    share, distance = random.uniform(view.stream, Purpose.CROSSING, (2, 1, 1), view.record.dtype)
    redrawn = operators.binomial_mask(view.stream, share, (1, view.dimension))[0]
    reach = _NEAREST * (_FARTHEST / _NEAREST) ** distance[0, 0] * view.half
    reach = choices.within_reach(view, reach)
    lower, upper = operators.clamp(jnp.stack([view.record - reach, view.record + reach]), view.box)
    return select(redrawn, view.window, (lower, upper))


def _ask(memory: Memory, view: View) -> tuple[Array, Array]:
    stream, size, members = view.stream, view.size, memory.members
    start, filled = _place(memory, view)

    def draw() -> tuple[Array, Array, Array, list[Array]]:
        crossover = replicator.choose(memory.crossover, stream, Purpose.CROSSOVER_RATE, size)
        scale = replicator.choose(memory.scale, stream, Purpose.SCALE_FACTOR, size)
        winners = operators.tournament_winners(
            stream, relaxed(memory.scores, view.allowance), size, view.style.entrants
        )
        own = start.astype(jnp.uint32) + jnp.arange(size, dtype=jnp.uint32)
        donors = operators.distinct_donors(stream, _slices(memory, view) * size, 2, own)
        return jnp.stack([crossover, scale]), _scale_factors(view, scale), winners, donors

    options, scale, winners, donors = behind_cpu_branch(view.age > 0, draw)
    parents, scale = _slice(members, start, size), scale[:, None]
    mutants = operators.current_to_winner_1(parents, members, winners, donors, scale)
    mutants = operators.halfway_to_bounds(mutants, parents, view.box)
    mutants = choices.mutated(
        view, integers.nudged(view, mutants), members, winners, donors, scale / 2
    )
    rate = operators.look_up(view.config.crossover_rates, options[0])[:, None]
    rate = jnp.clip(rate, *_manner(memory, view).rates)
    crossed = operators.binomial_mask(stream, rate, parents.shape) & filled
    return jnp.where(crossed, mutants, parents), options


def _tell(memory: Memory, view: View, batch: Batch, options: Array) -> tuple[Memory, Array]:
    config, slices, hops = view.config, _slices(memory, view), view.style.may_hop and memory.hops
    start, filled = _place(memory, view)
    parents, before = _slice((memory.members, memory.scores), start, view.size)
    won = no_worse(relaxed(batch.scores, view.allowance), relaxed(before, view.allowance))
    after = select(won, batch.scores, before)
    survivors = jnp.where(won[:, None], batch.points, parents), after
    members, scores = _with_slice((memory.members, memory.scores), survivors, start, hops)

    payoffs = replicator.shares_of_gain(
        relaxed(before, view.allowance), relaxed(after, view.allowance)
    )
    rate = config.extension.learning_rate / slices.astype(members.dtype)
    rules = view.age - slices, _WARM_UP, config.floor, rate
    # Long steps succeed less often, so F's payoff is weighted by F.
    lengths = _scale_factors(view, options[1]).astype(payoffs.dtype)
    crossover = replicator.learn(memory.crossover, options[0], payoffs, *rules)
    crossover = select(hops, memory.crossover, select(filled, crossover, memory.crossover))
    scale = replicator.learn(memory.scale, options[1], payoffs * lengths, *rules)
    scale = select(filled, scale, memory.scale)

    progress = ending.note_progress(memory.progress, best_of(scores))
    stalled = progress.idle > slices * (_PATIENCE + _PATIENCE_PER_VARIABLE * view.dimension)
    # It ends if one more period like its last would not catch up with the run's best.
    least = scores.feasible_value.min()
    period_ends = view.age % _manner(memory, view).period == 0
    worthwhile = select(hops, _HOP_GAIN * (view.first_best - least), jnp.zeros_like(least))
    falls_behind = period_ends & (
        memory.last_period - least < jnp.maximum(ending.lag(least, view), worthwhile)
    )
    last_period = jnp.where(period_ends, least, memory.last_period)
    memory = Memory(
        members, scores, memory.archive, crossover, scale, progress, last_period, memory.hops
    )
    return memory, stalled | falls_behind | ending.is_spent(scores, view)


class _Manner(NamedTuple):
    """The numbers in which a hop differs from another epoch."""

    slices: Any
    period: Any  # in generations
    rates: Any  # the least and the greatest Cr


def _manner(memory: Memory, view: View) -> _Manner:
    slices, (passes, more) = len(memory.members) // view.size, view.style.period
    period = passes + more * view.dimension
    usual = _Manner(slices, slices * period, (0.0, view.style.highest_rate))
    if not view.style.may_hop:
        return usual
    hop = _Manner(1, round(_HOP_PERIOD * period), (_HOP_RATE, _HOP_RATE))
    return jax.tree.map(lambda a, b: a if a == b else jnp.where(memory.hops, a, b), hop, usual)


def _slices(memory: Memory, view: View) -> Array:
    return jnp.int32(_manner(memory, view).slices)


def _place(memory: Memory, view: View) -> tuple[Array, Array]:
    """Where this generation's slice starts, and whether every slice has been evaluated."""
    slices = _slices(memory, view)
    return view.age % slices * view.size, view.age >= slices


def _slice(tree: T, start: Array, size: int) -> T:
    def cut(whole: Array) -> Array:
        return whole if len(whole) == size else lax.dynamic_slice_in_dim(whole, start, size)

    return jax.tree.map(cut, tree)


def _with_slice(tree: T, parts: T, start: Array, everywhere: Array | bool) -> T:
    def put(whole: Array, part: Array) -> Array:
        if len(whole) == len(part):
            return part
        # A select, because under `vmap` a dynamic update would become a slow scatter.
        slices = whole.reshape(-1, *part.shape)
        here = len(part) * lax.broadcasted_iota(jnp.int32, slices.shape, 0) == start
        return jnp.where(here | everywhere, part[None], slices).reshape(whole.shape)

    return jax.tree.map(put, tree, parts)


def _scale_factors(view: View, options: Array) -> Array:
    offset = random.uniform(view.stream, Purpose.SCALE_OFFSET, options.shape, view.record.dtype)
    scale = operators.look_up(view.config.scale_factors, options) + _SCALE_OFFSET * (2 * offset - 1)
    return jnp.abs(scale)


_STORED = {Memory: "members scores archive crossover scale progress last-lap hops"}
SEARCH = Search(
    "differential",
    _blank,
    _init,
    _ask,
    _tell,
    Storage(_STORED, lasting=("crossover", "scale", "archive")),
    contracts=True,
)
