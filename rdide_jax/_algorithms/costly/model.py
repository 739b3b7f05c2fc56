"""What the observations say about any point: its values, and its chance of being feasible."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from rdide_jax._algorithms.costly import process
from rdide_jax._algorithms.costly.observations import Observations
from rdide_jax._algorithms.costly.process import Process
from rdide_jax._jax.pytree import map_rows

# Set on `benchmarks.tuning`.
_NEARNESS = 3  # a row's say in whether a point will fail falls with this power of their gap
_CONFIDENCE_BOUND = 1.0  # deviations


class Model(NamedTuple):
    """Its rows are the observations, and then the points that are still being evaluated."""

    points: Array
    values: Array  # (rows, objectives), warped
    held: Array
    known: Array  # the row has finite values, and no outlier. The others count as failed
    feasible: Array
    objectives: Process  # with a leading axis of objectives
    limits: Process | None
    has_limit: Array | None  # for each column of the constraints
    unordered: Array | None

    def gaps(self, points: Array) -> Array:
        return process.gaps_between(points, self.points, self.unordered)

    def predict(self, gaps: Array) -> tuple[Array, Array]:
        """The warped values' means and deviations, of shape (points, objectives)."""
        means, deviations = map_rows(lambda own: own.predict(gaps), self.objectives)
        return means[..., 0].T, deviations[..., 0].T

    def log_feasibility(self, gaps: Array) -> Array:
        if self.limits is None or self.has_limit is None:
            return jnp.zeros(gaps.shape[1], gaps.dtype)
        means, deviations = self.limits.predict(gaps)
        return jnp.where(self.has_limit[None], special.log_ndtr(-means / deviations), 0).sum(axis=1)

    def failure(self, gaps: Array) -> Array:
        """The share of failed rows among those near each point.

        As targets, failures would put cliffs into a smooth process, and one that came by chance
        would spoil the fit for good. Here it only keeps points out of its own neighbourhood.
        """
        distances = jnp.where(self.held[None], sum(gaps) + 1e-12, jnp.inf)
        says = (distances.min(axis=1, keepdims=True) / distances) ** _NEARNESS
        return jnp.where(self.known[None], 0, says).sum(axis=1) / says.sum(axis=1)


def fit(seen: Observations, room: int, unordered: Array | None, noisy: bool) -> Model:
    """Fit a process to each objective and to the constraints, with `room` for pending points."""
    dtype = seen.values.dtype
    known = seen.held & jnp.isfinite(seen.values).all(axis=1)
    is_outlier = map_rows(lambda own: outlying(own, known), seen.values.T).any(axis=0)
    known &= ~is_outlier | (seen.lags == 0)  # such as the only feasible point
    points, held, known, values, limits = jax.tree.map(
        lambda part: jnp.pad(part, [(0, room)] + [(0, 0)] * (part.ndim - 1)),
        (seen.points.astype(dtype), seen.held, known, seen.values, seen.limits),
    )
    gaps = process.gaps_between(points, points, unordered)
    columns = map_rows(lambda own: warped_values(own, known), values.T)
    objectives = map_rows(lambda own: process.fit(gaps, own[:, None], known, noisy), columns)
    model = Model(points, columns.T, held, known, known, objectives, None, None, unordered)
    if limits is None or seen.violations is None:
        return model
    limits = jax.vmap(warped_limits, (1, None), 1)(limits, held)
    return model._replace(
        feasible=known & jnp.pad(seen.violations == 0, (0, room)),
        limits=process.fit(gaps, limits, held, False),
        has_limit=(limits != 0).any(axis=0),
    )


class Prediction(NamedTuple):
    """A model that allows for the pending points, and the values that a new point has to beat."""

    model: Model
    incumbents: Array  # (rows, objectives); infinite in a row that is none

    def log_gain(self, points: Array, exploration: Array) -> Array:
        """The logarithm of the expected improvement, times the chance of being feasible.

        With several objectives, it is the improvement on the rival that is hardest to beat, in the
        objective where that is easiest. The model's deviations are multiplied by `exploration`.
        """
        model, gaps = self.model, self.model.gaps(points)
        means, deviations = model.predict(gaps)
        failure = model.failure(gaps)[:, None]
        means += failure * (model.values.max(axis=0)[None] - means)
        deviations *= exploration * jnp.maximum(1 - failure, 1e-3)
        if means.shape[1] == 1:
            to_beat = self.incumbents.min(axis=0, keepdims=True)
        else:
            leads = (self.incumbents[None] - (means - _CONFIDENCE_BOUND * deviations)[:, None]).max(
                axis=2
            )
            to_beat = self.incumbents[jnp.argmin(leads, axis=1)]
        gain = (jnp.log(deviations) + log_improvement((to_beat - means) / deviations)).max(axis=1)
        # Until a point is feasible, any that is will do. It must only stay away from the others.
        gain = jnp.where(jnp.isfinite(self.incumbents).any(), gain, jnp.log(deviations[:, 0]))
        return gain + model.log_feasibility(gaps)


def prediction(model: Model, pending: Array, waiting: Array) -> Prediction:
    """`pending` has a point for each spare row, of which those that are `waiting` count."""
    room = len(pending)
    model = model._replace(points=model.points.at[-room:].set(pending.astype(model.points.dtype)))
    gaps, waiting = model.gaps(model.points), jnp.pad(waiting, (len(model.held) - room, 0))
    rows = model.held | waiting
    # The smoothed values, since under noise the best one seen is a lucky one.
    means = model.predict(gaps)[0]
    is_rival = model.feasible | (waiting & (model.log_feasibility(gaps) > math.log(0.5)))
    model = model._replace(
        objectives=map_rows(lambda own: own.expecting(gaps, rows), model.objectives),
        limits=model.limits and model.limits.expecting(gaps, rows),
    )
    return Prediction(model, jnp.where(is_rival[:, None], means, jnp.inf))


def log_improvement(lead: Array) -> Array:
    """log E[max(lead + z, 0)] for a standard normal z, without underflow (Ament et al. 2023)."""
    near = jnp.maximum(lead, -4)
    exact = jnp.log(jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi) + near * special.ndtr(near))
    square = jnp.minimum(lead, -4) ** 2
    tail = -square / 2 - math.log(2 * math.pi) / 2 - jnp.log(square + 3 - 6 / (square + 7))
    return jnp.where(lead > -4, exact, tail)


# Values as the model sees them: free of their units, and with outliers drawn in.


# Set on `benchmarks.tuning`.
_WORST = 30.0  # no value counts as further from the best than so many times the median


def warped_values(values: Array, rows: Array) -> Array:
    """Warp one column, in the same order, to a mean of 0 and a deviation of 1 over its `rows`.

    The better half keeps its shape, and the worse half is put on a logarithmic scale.
    """
    leads = jnp.minimum(_leads(values, rows), _WORST)
    return _standardised(jnp.where(leads > 1, 1 + jnp.log(leads), leads), rows)


def outlying(values: Array, rows: Array) -> Array:
    """The rows of one column that are too bad to say anything of the shape around them."""
    return _leads(values, rows) > _WORST


def warped_limits(limits: Array, rows: Array) -> Array:
    """Warp one constraint to about unit size, with the same signs. NaN gives zeros."""
    usable = rows & jnp.isfinite(limits)
    size = _usual_size(jnp.where(usable, jnp.abs(limits), jnp.nan))
    warped = jnp.arcsinh(jnp.clip(limits / size, -_WORST, _WORST))
    return jnp.where(rows & ~jnp.isnan(limits), warped, 0)


def _leads(values: Array, rows: Array) -> Array:
    """How far each is from the best, in units of the median's distance."""
    values = jnp.where(rows, values / 2, jnp.nan)  # a difference can overflow
    leads = values - jnp.nanmin(values)
    return leads / _usual_size(leads)


def _usual_size(sizes: Array) -> Array:
    """The median of those above 0, or else 1."""
    positive = sizes > 0
    ordered = jnp.sort(jnp.where(positive, sizes, jnp.inf))
    return jnp.where(positive.any(), ordered[(positive.sum() - 1) // 2], 1)


def _standardised(values: Array, rows: Array) -> Array:
    count = jnp.maximum(rows.sum(), 1).astype(values.dtype)
    centred = jnp.where(rows, values - jnp.where(rows, values, 0).sum() / count, 0)
    deviation = jnp.sqrt((centred**2).sum() / count)
    return centred / jnp.where(deviation > 0, deviation, 1)
