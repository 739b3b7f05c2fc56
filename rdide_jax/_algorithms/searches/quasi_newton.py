"""Quasi-Newton steps from batched differences: BFGS, L-BFGS, Gauss-Newton or SQP.

A descent takes its differences speculatively, at the end of the planned step. If the step proves
bad, one batch searches along the line. A large batch holds several descents.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithms import local_model
from rdide_jax._algorithms.local_model import Model, Slopes
from rdide_jax._algorithms.operators import binomial_mask, clamp, look_up, rows
from rdide_jax._algorithms.searches import differences, ending, integers
from rdide_jax._algorithms.searches.interface import Batch, Search, Storage, View
from rdide_jax._jax.arithmetic import product, weighted_sum
from rdide_jax._jax.barriers import barrier, kernel_barrier
from rdide_jax._jax.lanes import when
from rdide_jax._jax.pytree import pytree, select
from rdide_jax._numerics import random
from rdide_jax._numerics.limited_memory import Steps
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score, best_index, first_places, ranks, total_violation
from rdide_jax._problem.space import Box

# Set on `benchmarks.quality`, and those for residuals on `benchmarks.fits` and
# `benchmarks.many_fits`.
_UNBENT = 0.7  # a step was too short if more than this share of the slope is left after it
_SHORT = 0.2  # of the planned step. After one so short, the next begins with a line search
_FULL = 0.9  # of the planned step. One so long shows that the model can be trusted
_SHORTEST_GUESS = 0.1  # of the planned step. A shorter one is found by a line search
_SHORTEST = 1e-4  # of the planned step. A line search that has come down to this has failed
_DESCENT = 1e-4  # a step must gain this share of what the slope promised (Armijo's rule)
# Neighbours on a line are this many times apart in a batch of 6, and closer in a larger one.
_LINE_RATIO, _LINE_POINTS, _LEAST_LINE_RATIO = 3, 6, 1.3
_GAIN_MEMORY = 0.8  # the share of the recent gain that is remembered after each step
_WIDE = 0.3  # half-widths. The first differences are this wide, to see the trend and no ripples
_LONGEST = 8.0  # times the planned step, in a line search that may go beyond it
# The probes' distance after each line search that found nothing, in units of the usual one. A
# narrow valley needs them closer than that; a value with more error than its rounding does not.
_FINENESS = (0.2, 3e-4, 3e-4, 1.0)
_FAILURES = len(_FINENESS)
# A fit allows for so many times the noise that was measured, and for more after each failure. An
# ill-conditioned Jacobian suffers more from noise than from the bias of probes that are far apart.
_FIRST_NOISE_FACTOR, _NOISE_FACTOR_RISE = 4, 16
_CORRECTION_DAMPING = 200  # times the damping, in the step that leads back into a curved valley
# Where a step meets points with no value: the factor on the damping, and the most that may help.
_EDGE_DAMPING_RISE, _MOST_EDGE_DAMPING = 30, 0.1
_CORRECTED = 0.95  # the length of a full step that was so corrected
_CROSSING, _HIGHEST_RATE = 0.4, 0.5  # the share of a fit's restarts that cross, and their Cr
# Shares of a sum of squares: two minima that differ by less are alike, and less is no real gain.
_ALIKE, _SMALL_GAIN = 0.01, 1e-6
_STEPS, _STEPS_PER_VARIABLE = 40, 15  # after which a descent is stopped
# A line search counts as so many more steps. Along a kinked valley most steps need one, and gain
# little. A descent is exempt if its recent gain is only this share of the way that it has come,
# since it is converging.
_LINE_COST, _LAST_DIGITS = 3, 1e-4


class Style(NamedTuple):
    has_matrices: bool  # otherwise it is L-BFGS
    steps_are_cheap: bool  # so cheap that planning one is better than deciding whether to
    # Its first differences are wide and central, later ones may be very fine, and it ends sooner
    # if it needs many line searches.
    expects_ripples: bool
    follows_valleys: bool  # with its probes. It also turns from points with no value, and ends soon
    is_one_sided: bool  # always, in its differences
    crosses_starts: bool  # with the run's best point
    overrates_roughness: bool


@pytree
class Descent:
    model: Model
    trial: Array  # where the differences are being taken
    fallback: Array  # where to take them instead, if the trial's merit is above `threshold`
    threshold: Array
    length: Array  # of the trial, in planned steps; on a line, of the farthest point
    speculative: Array  # the trial has no fallback, so the line search is
    on_line: Array
    table: Array  # the value and the constraints at each probe
    cursor: Array  # the next probe
    central: Array
    reach: Array
    forget: Array
    steps: Array
    failures: Array
    recent_gain: Array
    done: Array
    slow_lines: Array  # its line searches that gained little

    @property
    def cost(self) -> Array:
        """In steps."""
        return self.steps + _LINE_COST * self.slow_lines


def _descents(view: View) -> int:
    return max(view.size // (2 * view.dimension + 2), 1)


def _blank(view: View) -> tuple[Descent, None]:
    starts = jnp.zeros((_descents(view), view.dimension), view.record.dtype)
    return jax.vmap(lambda start: _new_descent(view, start, start, jnp.array(False)))(starts), None


def _init(
    memory: Descent, view: View, drawn: Batch, is_new_record: Array, settings: None
) -> Descent:
    """The first takes up the run's best if that is new. Others start at the drawn best."""
    count, places = _descents(view), ranks(drawn.scores)
    numbers = jnp.arange(count, dtype=places.dtype)
    fallbacks = rows(drawn.points, first_places(places, count))
    if view.style.crosses_starts:
        starts = _crossed(view, drawn.points[:count], fallbacks)
        first = starts[0]
    else:
        # At first nothing is known, and the better half's mean is likelier than any of its members.
        weights = (places < view.size // 2).astype(view.record.dtype) / (view.size // 2)
        mean = clamp(weighted_sum(weights, drawn.points)[None], view.box)[0]
        mean, starts = integers.where_whole(view, fallbacks[0], mean), fallbacks
        first = jnp.where(view.opening, mean, starts[0])
    first = jnp.where(is_new_record, view.record, first)
    starts = jnp.where((numbers == 0)[:, None], first[None], starts)
    return jax.vmap(lambda *own: _new_descent(view, *own))(
        starts, fallbacks, is_new_record & (numbers == 0)
    )


def _crossed(view: View, uniform: Array, starts: Array) -> Array:
    """Many starts become the run's best point, with some variables drawn anew.

    At a fit's false minimum, most of the model's terms are often right, and one is wrong.
    """
    draw, rate = random.uniform(view.stream, Purpose.CROSSING, (2, len(starts), 1), starts.dtype)
    redrawn = binomial_mask(view.stream, _HIGHEST_RATE * rate, starts.shape)
    crossed = jnp.where(redrawn, uniform, view.record[None])
    return jnp.where((draw < _CROSSING) & ~view.opening, crossed, starts)


def _new_descent(view: View, start: Array, fallback: Array, is_near: Array) -> Descent:
    zero, no, count = jnp.zeros((), start.dtype), jnp.array(False), jnp.int32(0)
    is_wide = view.style.expects_ripples
    near = float(np.finfo(start.dtype).eps) ** 0.25
    return Descent(
        model=local_model.blank(
            start,
            jnp.zeros_like(view.first_best),
            view.limit_count,
            view.style.has_matrices or view.limit_count > 0,
        ),
        trial=start,
        fallback=fallback,
        threshold=zero + jnp.inf,
        length=zero,
        speculative=no,
        on_line=no,
        table=jnp.zeros((2 * view.dimension + 1, 1 + view.limit_count), view.first_best.dtype),
        cursor=count,
        central=jnp.array(is_wide),
        reach=zero + (jnp.where(is_near, near, _WIDE).astype(zero.dtype) if is_wide else 0),
        forget=no,
        steps=count,
        failures=count,
        recent_gain=zero,
        done=no,
        slow_lines=count,
    )


def _ask(memory: Descent, view: View) -> tuple[Array, None]:
    size = -(-view.size // _descents(view))

    def propose(descent: Descent) -> Array:
        numbers = descent.cursor + jnp.arange(size, dtype=jnp.int32)
        probes = differences.probes(_probed(descent, view), numbers)
        line = local_model.along(
            descent.model, barrier(_lengths(descent, size)), _box(descent, view)
        )
        # Places that the probes leave over go to the line as well, in case it holds a lucky point.
        return jnp.where((descent.on_line | (numbers > 2 * view.dimension))[:, None], line, probes)

    # Dealt out in turn, so that every descent has at least `view.size // count` points.
    points = jax.vmap(propose, out_axes=1)(memory).reshape(-1, view.dimension)
    return clamp(points[: view.size], view.box), None


def _tell(memory: Descent, view: View, batch: Batch, notes: None) -> tuple[Descent, Array]:
    count = _descents(view)
    size = view.size // count
    own = jax.tree.map(
        lambda part: part[: size * count].reshape(size, count, *part.shape[1:]), batch
    )
    memory = jax.vmap(lambda descent, batch: _step(descent, view, batch), (0, 1))(memory, own)
    if count == 1:
        return memory, memory.done[0]
    model, violation = memory.model, None
    if model.penalty is not None:
        violation = total_violation(model.penalty.limits).astype(model.value.dtype)
    return memory, memory.done[best_index(Score(model.value, violation))]


def _step(descent: Descent, view: View, batch: Batch) -> Descent:
    """Take in a batch, in whichever of its three phases the descent is.

    On a line, it picks the best length. At a trial's first batch, it tests Armijo's rule, which
    `threshold` holds, and refuses a trial that fails. Otherwise it gathers the trial's probes.
    """
    merits = local_model.merit(descent.model, batch.scores.value, batch.limits)
    # A descent's first point need only tell it something.
    known = jnp.isfinite(batch.scores.value[0])
    if batch.limits is not None:
        known = jnp.isfinite(batch.limits[0]).all() & (known | (batch.limits[0] > 0).any())
    fails_armijo = jnp.where(
        jnp.isfinite(descent.threshold), ~(merits[0] <= descent.threshold), ~known
    )
    refused = kernel_barrier(~descent.on_line & (descent.cursor == 0) & fails_armijo)
    off_valley = jnp.array(False)
    if _has_jacobian(view, batch) and batch.limits is None:
        off_valley = refused & descent.speculative & (descent.length == 1) & jnp.isfinite(merits[0])
        refused &= ~off_valley
    probed = _after_probes(descent, view, batch, ~descent.on_line & ~refused, off_valley)
    searched = _after_line(descent, view, merits)
    if view.style.follows_valleys:
        searched = select(jnp.isnan(batch.scores.value[0]), _turned_from_an_edge(descent), searched)
    others = select(descent.on_line, searched, _refuse(descent, view, merits[0]))
    descent = select(descent.on_line | refused, others, probed)
    too_long = descent.cost >= _STEPS + _STEPS_PER_VARIABLE * view.dimension
    return replace(descent, done=descent.done | too_long | (descent.failures >= _FAILURES))


def _after_probes(
    descent: Descent, view: View, batch: Batch, wanted: Array, off_valley: Array
) -> Descent:
    size, dimension = len(batch.points), view.dimension
    seen = batch.scores.value[:, None]
    if batch.limits is not None:
        seen = jnp.concatenate([seen, batch.limits], axis=1)
    places = jnp.arange(len(descent.table), dtype=jnp.int32) - descent.cursor
    padded = jnp.pad(seen, ((0, 0), (0, descent.table.shape[1] - seen.shape[1])))
    table = jnp.where(
        (places >= 0)[:, None], rows(padded, jnp.clip(places, 0, size - 1)), descent.table
    )
    # Without `kept`, compiling the slopes crashes LLVM at some shapes on a CPU with AVX-512.
    descent = replace(descent, table=barrier(table), cursor=descent.cursor + size)
    complete = descent.cursor > jnp.where(descent.central, 2 * dimension, dimension)
    complete = wanted & (complete | _has_jacobian(view, batch))

    def arrived() -> Descent:
        moved = _arrive(descent, view, _slopes(descent, view, batch, seen.shape[1]), off_valley)
        return _at_best_neighbour(moved, descent, view)

    if batch.limits is None and view.style.steps_are_cheap:
        return select(complete, arrived(), descent)
    # It solves a quadratic program, or is due only once in many batches.
    return when(complete, arrived, descent, costly=True)


def _at_best_neighbour(moved: Descent, before: Descent, view: View) -> Descent:
    found = integers.best_neighbour(_probed(before, view), view, before.table, before.cursor)
    if found is None:
        return moved
    changes, new = found
    point, trial, fallback = (
        jnp.where(changes, new, old) for old in (moved.model.point, moved.trial, moved.fallback)
    )
    return replace(
        moved,
        model=replace(moved.model, point=point),
        trial=trial,
        fallback=fallback,
        failures=jnp.where(changes.any(), 0, moved.failures),
        done=jnp.where(changes.any(), before.done, moved.done),
    )


def _has_jacobian(view: View, batch: Batch) -> bool:
    """Residuals may be very many, so they are never stored: their probes must fit in one batch."""
    return (
        batch.residuals is not None
        and len(batch.residuals) > view.dimension
        and view.style.has_matrices
    )


def _slopes(descent: Descent, view: View, batch: Batch, columns: int) -> Slopes:
    stencil, table = _stencil(descent, view), descent.table[:, :columns]
    slopes, curvature = differences.derivatives(stencil, table, descent.cursor)
    there = Slopes(descent.trial, table[0, 0], slopes[:, 0])
    if batch.limits is not None:
        there = replace(there, limits=table[0, 1:], normals=slopes[:, 1:].T)
    else:
        there = replace(there, curvature=curvature[:, 0])
    if (residuals := batch.residuals) is not None and _has_jacobian(view, batch):
        jacobian = differences.derivatives(stencil, residuals, len(residuals))[0]
        there = replace(
            there,
            gradient=2 * product(jacobian, jnp.nan_to_num(residuals[0])),
            residual_slopes=jacobian,
        )
    return there


def _arrive(descent: Descent, view: View, there: Slopes, off_valley: Array) -> Descent:
    """All probes are in: move the model to the trial, and choose the next one.

    A fit's step that fails has most often gone `off_valley`. Its Jacobian is paid for,
    so one cautious step from there gets a chance before the step is shortened.
    """
    old, box = descent.model, _box(descent, view)
    limits = None if there.limits is None else there.limits[None]
    gain = jnp.where(old.scale > 0, -local_model.merit(old, there.value[None], limits)[0], 0)
    in_full = descent.length >= _FULL
    model = select(gain > 0, local_model.trusted(old, in_full), old)
    model = replace(
        model, damping=jnp.where(off_valley, _CORRECTION_DAMPING * old.damping, model.damping)
    )
    model = local_model.move(model, there, box, view.half, descent.forget)
    recent_gain = jnp.where(descent.forget, 0, _GAIN_MEMORY * descent.recent_gain + gain)
    # A step that met no bend was too short, and a first one has no known length.
    unbent = (
        weighted_sum(model.gradient, model.point - old.point) < _UNBENT * old.slope * descent.length
    )
    searches = kernel_barrier(
        descent.forget | (old.scale == 0) | unbent | (descent.length < _SHORT)
    )
    if there.limits is not None or there.residual_slopes is not None:
        searches = jnp.array(False)

    if view.style.follows_valleys:
        gives_up = _fit_gives_up(descent, model, gain, view)
    else:
        lag = (ending.lag(model.value, view) * model.scale).astype(gain.dtype)
        gives_up = (recent_gain - model.slope < ending.GIVE_UP * lag) & jnp.isfinite(lag)
    gives_up &= (descent.cost >= 2) & ~descent.forget
    moved = replace(
        _with_trial(replace(descent, model=model), view, jnp.ones_like(gain)),
        on_line=searches,
        length=jnp.where(searches, _LONGEST, 1).astype(gain.dtype),
        central=descent.central & (descent.failures > 0),
        reach=jnp.where(descent.failures > 0, descent.reach, 0),
        forget=jnp.array(False),
        steps=descent.steps + 1,
        recent_gain=recent_gain,
        done=descent.done | gives_up,
    )
    # On a plateau, look wider.
    plateau = kernel_barrier((there.gradient == 0).all() & (descent.reach < _WIDE))
    stuck = _fail(moved)
    stuck = replace(
        stuck,
        reach=jnp.where(
            plateau, _WIDE / 2 ** (_FAILURES - 1 - descent.failures).astype(gain.dtype), stuck.reach
        ),
        done=stuck.done | (descent.central & ~plateau & (descent.reach == 0)),
    )
    moved = select(kernel_barrier(local_model.is_flat(model)), stuck, moved)
    if there.residual_slopes is None:
        return moved
    corrected = replace(
        descent,
        trial=local_model.along(model, jnp.ones(1, gain.dtype), box)[0],
        length=jnp.full_like(gain, _CORRECTED),
        cursor=jnp.int32(0),
    )
    return select(off_valley, corrected, moved)


def _fit_gives_up(descent: Descent, model: Model, gain: Array, view: View) -> Array:
    """Gauss-Newton steps soon show where they lead, so a fit can try many minima.

    At a false one they crawl, and need correcting. The last digits are then left to other searches.
    """
    gain, hoped = (part.astype(model.value.dtype) / model.scale for part in (gain, -model.slope))
    reach = ending.lag(model.value, view) + _ALIKE * model.value
    falls_short = (model.value >= view.earlier_best) & (gain + hoped < reach)
    crawls = (descent.length > 0) & (descent.length < 1) & (gain < _SMALL_GAIN * model.value)
    return falls_short | (crawls & (descent.failures == 0))


def _refuse(descent: Descent, view: View, merit: Array) -> Descent:
    """The trial is no good: go to the fallback, or try a shorter step, or search the line."""
    length = jnp.minimum(
        local_model.best_length(descent.model, descent.length, merit), descent.length / 2
    )
    searches = (descent.length < 1) | ~(length >= _SHORTEST_GUESS)
    shorter = replace(
        _with_trial(descent, view, length),
        on_line=searches,
        length=jnp.where(searches, descent.length / 2, length),
    )
    fallen_back = replace(
        descent,
        trial=descent.fallback,
        threshold=jnp.full_like(descent.threshold, jnp.inf),
        done=descent.done | (descent.trial == descent.fallback).all(),
    )
    return select(descent.speculative, shorter, fallen_back)


def _turned_from_an_edge(descent: Descent) -> Descent:
    """Even half of a fit's step has no value. Shorter ones would only close in on the edge.

    So it plans again with more damping, which turns the step towards the gradient. If that leads
    over the edge too, it fails.
    """
    damping = descent.model.damping
    return replace(
        _fail(descent),
        model=replace(descent.model, damping=_EDGE_DAMPING_RISE * damping),
        central=descent.central,
        forget=jnp.array(False),
        failures=descent.failures + (damping >= _MOST_EDGE_DAMPING).astype(descent.failures.dtype),
    )


def _after_line(descent: Descent, view: View, merits: Array) -> Descent:
    lengths = _lengths(descent, -(-view.size // _descents(view)))[: len(merits)]
    best, ratio = jnp.argmin(merits), lengths[0] / lengths[1]
    length = lengths[best]
    if descent.model.penalty is None:  # else the merit has kinks
        length = local_model.best_length(descent.model, length, merits[best])
        length = jnp.clip(length, lengths[best] / ratio, lengths[best] * ratio)
    found = replace(
        _with_trial(descent, view, length),
        fallback=local_model.along(descent.model, lengths[best][None], _box(descent, view))[0],
        threshold=merits[best] / 2,
        speculative=jnp.array(False),
    )
    nothing = select(
        lengths[-1] > _SHORTEST, replace(descent, length=lengths[-1] / ratio), _fail(descent)
    )
    way = ((view.first_best - descent.model.value) * descent.model.scale).astype(length.dtype)
    is_slow = (descent.recent_gain > _LAST_DIGITS * way) & view.style.expects_ripples
    slow_lines = descent.slow_lines + is_slow.astype(jnp.int32)
    return replace(select(merits[best] < 0, found, nothing), slow_lines=slow_lines)


def _with_trial(descent: Descent, view: View, length: Array) -> Descent:
    return replace(
        descent,
        trial=local_model.along(descent.model, length[None], _box(descent, view))[0],
        threshold=_DESCENT * length * descent.model.slope,
        length=length,
        speculative=jnp.array(True),
        on_line=jnp.array(False),
        cursor=jnp.int32(0),
    )


def _fail(descent: Descent) -> Descent:
    """Take the differences again, on both sides. If they already were, reset the curvature."""
    return replace(
        descent,
        model=local_model.trusted(descent.model, jnp.array(False)),
        trial=descent.model.point,
        fallback=descent.model.point,
        threshold=jnp.full_like(descent.threshold, jnp.inf),
        speculative=jnp.array(False),
        on_line=jnp.array(False),
        cursor=jnp.int32(0),
        central=jnp.array(True),
        reach=jnp.zeros_like(descent.reach),
        forget=descent.central,
        failures=descent.failures + 1,
    )


def _lengths(descent: Descent, size: int) -> Array:
    ratio = max(_LINE_RATIO * math.sqrt(_LINE_POINTS / size), _LEAST_LINE_RATIO)
    return descent.length * jnp.asarray(ratio ** -np.arange(size), descent.length.dtype)


def _box(descent: Descent, view: View) -> Box:
    """Whole numbers stay where they are."""
    return integers.where_whole(view, (descent.trial,) * 2, view.box)


def _probed(descent: Descent, view: View) -> differences.Stencil:
    return integers.with_neighbours(_stencil(descent, view), view, descent.steps)


def _stencil(descent: Descent, view: View) -> differences.Stencil:
    central = jnp.array(False) if view.style.is_one_sided else descent.central
    ladder = _FINENESS if view.style.expects_ripples else (1.0,)
    fineness = look_up(jnp.array(ladder, descent.trial.dtype), descent.failures % len(ladder))
    roughness = view.roughness
    if view.style.overrates_roughness:
        roughness *= _FIRST_NOISE_FACTOR * _NOISE_FACTOR_RISE ** descent.failures.astype(
            roughness.dtype
        )
    return differences.stencil(
        descent.trial,
        descent.model,
        descent.reach,
        central,
        fineness,
        roughness,
        _box(descent, view),
        view.half,
        follows_valleys=view.style.follows_valleys,
    )


_STORED = {
    Descent: "model trial fallback bar length hoping on-line table cursor central reach "
    "forget steps failures recent-gain done slow-lines",
    Model: "point value scale gradient inverse guess damping step slope penalty steps",
    Steps: "ways turns",
    local_model.Penalty: "limits normals multipliers weights force met",
}
SEARCH = Search(
    "quasi_newton", _blank, _init, _ask, _tell, Storage(_STORED), evaluates_its_start=True
)
