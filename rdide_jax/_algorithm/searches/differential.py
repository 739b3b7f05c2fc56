"""Differential evolution, in which one replicator chooses Cr and another F.

It holds several batches' worth of members, and renews one such slice in each generation. As in
L-SHADE (Tanabe and Fukunaga 2014), it starts with many members and drops the worst as it goes. It
does not know the budget, so each epoch starts with more members than the last, and lasts longer.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithm import operators, replicator
from rdide_jax._algorithm.replicator import Replicator
from rdide_jax._algorithm.searches import ending
from rdide_jax._algorithm.searches.interface import PROBING_LIMIT, Batch, Search, View
from rdide_jax._base import random
from rdide_jax._base.arithmetic import ordered_sum
from rdide_jax._base.lanes import apart
from rdide_jax._base.pytree import T, pytree, select
from rdide_jax._base.random import Purpose
from rdide_jax._base.ranking import Score, best_of, no_worse, relaxed, worst_like

# Set on `benchmarks.trajectories` and `benchmarks.quality`.
_FIRST_MEMBERS, _MOST_MEMBERS = 8, 12  # for each variable, in the first epoch and in any
_FEWEST_MEMBERS, _MEMBER_LIMIT = 24, 200
_FIRST_LENGTH = 1000  # evaluations for each variable, over which the first epoch's members dwindle
_GROWTH, _MOST_GROWTH = 2, 16  # of an epoch's members and length: over the last, and over the first
_ENTRANTS = 8  # the best of so many random members is the one that a mutant moves towards
_PACE = 0.5  # of the replicators in each pass over the members, as a share of `learning_rate`
_NUDGES = 0.05  # how many of a mutant's integers are moved up by one, and as many down
_SCALE_OFFSET = 0.1  # added to F, either way
_WARM_UP = 2  # generations before the replicators move
# These count passes over all members.
_PATIENCE, _PATIENCE_PER_VARIABLE = 200, 10
_LAP, _LAP_PER_VARIABLE = 50, 15


@pytree
class Memory:
    members: Array
    scores: Score
    archive: Array | None  # unused. A checkpoint of an earlier release has one, which is kept whole
    crossover: Replicator
    scale: Replicator
    progress: ending.Progress
    last_lap: Array  # the best feasible value when the last lap ended
    growth: Array  # of this epoch, as a multiple of the first; 0 before that
    turn: Array  # the slice that this generation renews


def _blank(view: View) -> tuple[Memory, Array]:
    config, dtype = view.config, view.record.dtype
    wanted = min(_MOST_MEMBERS * view.dimension, _MEMBER_LIMIT)
    count = view.size * max(round(wanted / view.size), _fewest_slices(view))
    members = jnp.zeros((count, view.dimension), dtype)
    scores = jax.tree.map(lambda part: jnp.full(count, part), worst_like(view.record_score))
    crossover, scale = (
        replicator.uniform_replicator(options.size, config.memory_length, dtype)
        for options in (config.crossover_rates, config.scale_factors)
    )
    no_lap = jnp.full_like(view.first_best, jnp.inf)
    progress, growth = ending.no_progress(view), jnp.zeros((), dtype)
    memory = Memory(members, scores, None, crossover, scale, progress, no_lap, growth, jnp.int32(0))
    return memory, jnp.zeros((2, view.size), jnp.uint32)


def _begin(memory: Memory, view: View, drawn: Batch, news: Array, settings: None) -> Memory:
    """The drawn batch is the first slice. The run's best stays out, or all would gather there."""
    members = operators.uniform_points(
        view.stream, Purpose.MEMBERS, len(memory.members), view.window
    )
    members, scores = _with_slice(
        (members, worst_like(memory.scores)), (drawn.points, drawn.scores), jnp.int32(0)
    )
    growth = jnp.clip(_GROWTH * memory.growth, 1, _MOST_GROWTH)
    begun = replace(
        _blank(view)[0], members=members, scores=scores, archive=memory.archive, growth=growth
    )
    return replace(begun, turn=1 % _slices(begun, view, 0))


def _propose(memory: Memory, view: View) -> tuple[Array, Array]:
    stream, size, members = view.stream, view.size, memory.members
    start, filled = _place(memory, view)
    count = _slices(memory, view, view.age) * size

    def draw() -> tuple[Array, Array, Array, list[Array]]:
        crossover = replicator.choose(memory.crossover, stream, Purpose.CROSSOVER_RATE, size)
        scale = replicator.choose(memory.scale, stream, Purpose.SCALE_FACTOR, size)
        winners = operators.tournament_winners(
            stream, relaxed(memory.scores, view.allowance), count, size, _ENTRANTS
        )
        own = start.astype(jnp.uint32) + jnp.arange(size, dtype=jnp.uint32)
        donors = operators.distinct_donors(stream, count, 2, own)
        return jnp.stack([crossover, scale]), _scale_factors(view, scale), winners, donors

    choices, scale, winners, donors = apart(view.age > 0, draw)
    parents, scale = _slice(members, start, size), scale[:, None]
    mutants = operators.current_to_winner_1(parents, members, winners, donors, scale)
    mutants = operators.halfway_to_bounds(mutants, parents, view.box)
    if view.integer is not None:
        mutants = _unfrozen(view, mutants)
    if view.categorical is not None:
        plus, minus = (view.cell(operators.rows(members, donor))[0] for donor in donors)
        base = operators.rows(members, winners)
        chosen = operators.mutate_choices(stream, base, plus != minus, scale / 2, view.window)
        mutants = jnp.where(view.categorical[None], chosen, mutants)
    rate = operators.look_up(view.config.crossover_rates, choices[0])[:, None]
    crossed = operators.binomial_mask(stream, rate, parents.shape) & filled
    return jnp.where(crossed, mutants, parents), choices


def _learn(memory: Memory, view: View, batch: Batch, choices: Array) -> tuple[Memory, Array]:
    config, slices = view.config, _slices(memory, view, view.age)
    start, filled = _place(memory, view)
    parents, before = _slice((memory.members, memory.scores), start, view.size)
    won = no_worse(relaxed(batch.scores, view.allowance), relaxed(before, view.allowance))
    after = select(won, batch.scores, before)
    survivors = jnp.where(won[:, None], batch.points, parents), after
    members, scores = _sifted(memory, view, survivors, start, (slices - 1) * view.size, filled)

    payoffs = shares_of_gain(relaxed(before, view.allowance), relaxed(after, view.allowance))
    pace = _PACE * config.extension.learning_rate / slices.astype(config.floor.dtype)
    rules = view.age - _slices(memory, view, 0), _WARM_UP, config.floor, pace
    # Timid steps succeed more often, and lead into the nearest trap. So payoffs are weighted by
    # how bold the option is.
    rates = operators.look_up(config.crossover_rates, choices[0]).astype(payoffs.dtype)
    lengths = _scale_factors(view, choices[1]).astype(payoffs.dtype)
    learned = (
        replicator.learn(memory.crossover, choices[0], payoffs * rates, *rules),
        replicator.learn(memory.scale, choices[1], payoffs * lengths, *rules),
    )
    crossover, scale = select(filled, learned, (memory.crossover, memory.scale))

    # Only the first slices are alive. The others may be dropped, or not yet evaluated.
    alive = jnp.arange(len(members), dtype=jnp.int32) < slices * view.size
    living = select(alive, scores, jax.tree.map(lambda part: jnp.full_like(part, part[0]), scores))
    progress = ending.note_progress(memory.progress, best_of(living))
    stalled = progress.idle > slices * (_PATIENCE + _PATIENCE_PER_VARIABLE * view.dimension)
    # It is outrun if one more lap like its last would not catch up with the run's best.
    least, fewest = (
        living.feasible_value.min(),
        min(_fewest_slices(view), len(members) // view.size),
    )
    lap_ends = view.age % (fewest * (_LAP + _LAP_PER_VARIABLE * view.dimension)) == 0
    outrun = lap_ends & (slices == fewest) & (memory.last_lap - least < ending.lag(least, view))
    last_lap = jnp.where(lap_ends, least, memory.last_lap)
    turn = jnp.where(memory.turn + 1 < _slices(memory, view, view.age + 1), memory.turn + 1, 0)
    memory = Memory(
        members, scores, memory.archive, crossover, scale, progress, last_lap, memory.growth, turn
    )
    return memory, stalled | outrun | ending.is_spent(living, view)


def _sifted(
    memory: Memory, view: View, new: tuple[Array, Score], start: Array, last: Array, filled: Array
) -> tuple[Array, Score]:
    """The members, with this new slice. Each of it changes places with a better one in the last.

    So the worst members gather in the slice that is dropped next, and nothing need be sorted.
    """
    whole = memory.members, memory.scores
    if len(memory.members) == view.size:
        return new
    others = _slice(whole, last, view.size)
    swap = (
        filled
        & (start != last)
        & ~no_worse(*(relaxed(own[1], view.allowance) for own in (new, others)))
    )

    def swapped(first: tuple[Array, Score], second: tuple[Array, Score]) -> tuple[Array, Score]:
        return jnp.where(swap[:, None], second[0], first[0]), select(swap, second[1], first[1])

    return _with_slice(_with_slice(whole, swapped(others, new), last), swapped(new, others), start)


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


def _fewest_slices(view: View) -> int:
    return math.ceil(_FEWEST_MEMBERS / view.size)


def _slices(memory: Memory, view: View, age: Array | int) -> Array:
    """How many slices are alive at this age. Their number falls steadily to the fewest."""
    room = len(memory.members) // view.size
    fewest, batches = min(_fewest_slices(view), room), view.dimension / view.size
    first = jnp.clip(jnp.round(_FIRST_MEMBERS * batches * memory.growth), fewest, room)
    done = jnp.asarray(age, first.dtype) / (_FIRST_LENGTH * batches * jnp.maximum(memory.growth, 1))
    return jnp.maximum(first - jnp.floor(done * (first - fewest + 1)), fewest).astype(jnp.int32)


def _place(memory: Memory, view: View) -> tuple[Array, Array]:
    """Where this generation's slice starts, and whether every slice has been evaluated."""
    return memory.turn * view.size, view.age >= _slices(memory, view, 0)


def _slice(tree: T, start: Array, size: int) -> T:
    def cut(whole: Array) -> Array:
        return whole if len(whole) == size else lax.dynamic_slice_in_dim(whole, start, size)

    return jax.tree.map(cut, tree)


def _with_slice(tree: T, parts: T, start: Array) -> T:
    def put(whole: Array, part: Array) -> Array:
        if len(whole) == len(part):
            return part
        # A select, because under `vmap` a dynamic update would become a slow scatter.
        slices = whole.reshape(-1, *part.shape)
        here = len(part) * lax.broadcasted_iota(jnp.int32, slices.shape, 0) == start
        return jnp.where(here, part[None], slices).reshape(whole.shape)

    return jax.tree.map(put, tree, parts)


def _scale_factors(view: View, choices: Array) -> Array:
    offset = random.uniform(view.stream, Purpose.SCALE_OFFSET, choices.shape, view.record.dtype)
    scale = operators.look_up(view.config.scale_factors, choices) + _SCALE_OFFSET * (2 * offset - 1)
    return jnp.abs(scale)


def _unfrozen(view: View, mutants: Array) -> Array:
    """Now and then move an integer by one, which differences cannot once all members agree."""
    assert view.integer is not None
    lower, upper = view.cell(mutants)
    draw = random.uniform(view.stream, Purpose.CHOICE_RENEWAL, mutants.shape, mutants.dtype)
    chance = _NUDGES / view.dimension
    direction = jnp.where(draw < chance, -1, jnp.where(draw > 1 - chance, 1, 0)).astype(draw.dtype)
    moved = operators.clamp(mutants + direction * (upper - lower), view.box)
    return jnp.where(view.integer[None], moved, mutants)


_STORED = {
    Memory: "differential: members scores archive crossover scale progress last-lap growth turn"
}
SEARCH = Search(
    "differential",
    _blank,
    _begin,
    _propose,
    _learn,
    _STORED,
    lambda view: not view.noisy and view.dimension <= PROBING_LIMIT,
    contracts=True,
)
