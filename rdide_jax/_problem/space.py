"""The search space: between the user's values and the members that the algorithm moves."""

import math
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax.pytree import pytree

Box = tuple[Array, Array]


@pytree
class LogScale:
    """For the variables in `mask`, a member holds `log(x / centre)`."""

    mask: Array
    centre: Any = None  # these are None until `Space.anchored`
    box: Any = None
    # `exp(log(x))` is not x, so the bounds and x0 are looked up: members, and their values.
    anchors: Any = None
    anchor_values: Any = None


@pytree
class Spread:
    """Where a run with a `step_size` begins. `Space.anchored` puts it in the members' units."""

    origin: Array
    step: Array
    unbounded: Array  # on either side. The space has a far bound there, so that points stay finite


@pytree
class Space:
    """Flat bounds, of shape (D,), in the user's units. Those of an integer variable are whole."""

    lower: Array
    upper: Array
    integer: Array | None  # the categorical variables too
    categorical: Array | None = None
    log: LogScale | None = None
    spread: Spread | None = None

    @property
    def search_box(self) -> Box:
        """Where members move."""
        return self._widened() if self.log is None else self.log.box

    @property
    def unit(self) -> Array:
        """For each variable, a power of two near half the width of the first window."""
        return unit_lengths(self.window())

    def window(self, widening: Any = 1, covering: Array | None = None) -> Box:
        """Where points are drawn uniformly: the whole box, or the part around x0.

        That part has the step size for its deviation, times `widening`. It reaches further by the
        distance of the point that it is `covering`.
        """
        lower, upper = self.search_box
        if (spread := self.spread) is None:
            return lower, upper
        reach = math.sqrt(3) * spread.step * widening
        if covering is not None:
            reach += jnp.abs(covering - spread.origin)
        if self.categorical is not None:  # no choice is nearer than another
            reach = jnp.where(self.categorical, jnp.inf, reach)
        return jnp.maximum(lower, spread.origin - reach), jnp.minimum(upper, spread.origin + reach)

    def anchored(self, points: Array | None) -> "Space":
        """The space, ready for use. It gives back the bounds and these rows exactly."""
        if self.log is None:
            return self
        mask = self.log.mask
        lower, upper = (jnp.where(mask & (end > 0), end, 1) for end in self._widened())
        centre = jnp.sqrt(lower) * jnp.sqrt(upper)
        values = jnp.stack(self._widened())
        values = values if points is None else jnp.concatenate([values, points])
        anchors = replace(self, log=LogScale(mask, centre)).encode(values)
        anchors = jnp.clip(anchors, anchors[:1], anchors[1:2])
        box = anchors[0], anchors[1]
        if (spread := self.spread) is not None:
            relative = jnp.log1p(spread.step / jnp.where(mask, spread.origin, 1))
            spread = Spread(anchors[2], jnp.where(mask, relative, spread.step), spread.unbounded)
        return replace(self, log=LogScale(mask, centre, box, anchors, values), spread=spread)

    def encode(self, points: Array) -> Array:
        """The members that stand for these points."""
        if self.log is None:
            return points
        mask, centre = _like(points, self.log.mask, self.log.centre)
        info = jnp.finfo(points.dtype)
        ratio = jnp.clip(points / centre, info.tiny, info.max)
        return jnp.where(mask, jnp.log(jnp.where(mask & (points > 0), ratio, 1)), points)

    def decode(self, members: Array) -> Array:
        """The points that members stand for. Members stay fractional, so differences live on."""
        points = self._unscaled(members)
        if self.integer is None:
            return points
        lower, upper, integer = _like(points, self.lower, self.upper, self.integer)
        whole = jnp.clip(jnp.round(points), lower, upper)
        return jnp.where(integer, jnp.where(whole == 0, 0, whole), points)  # never -0.0

    def cell(self, members: Array) -> Box:
        """The ends of the range of members that decode to the same whole numbers."""
        points = self.decode(members)
        return self.encode(points - 0.5), self.encode(points + 0.5)

    def _widened(self) -> Box:
        """Half a unit more at each end gives every integer a whole cell."""
        if self.integer is None:
            return self.lower, self.upper
        margin = 0.5 * self.integer.astype(self.lower.dtype)
        return self.lower - margin, self.upper + margin

    def _unscaled(self, members: Array) -> Array:
        if (log := self.log) is None:
            return members
        mask, centre, lower, upper = _like(members, log.mask, log.centre, self.lower, self.upper)
        smooth = jnp.minimum(
            centre * jnp.exp(jnp.where(mask, members, 0)), jnp.finfo(members.dtype).max
        )
        anchors, values = (
            part.reshape((1,) * (members.ndim + 1 - part.ndim) + part.shape)
            for part in (log.anchors, log.anchor_values)
        )
        found, exact = jnp.where(members[..., None, :] == anchors, values, 0), smooth
        # x0 comes last, because it may share its logarithm with a bound.
        for rows in (found[..., :2, :], found[..., 2:, :]):
            value = rows.max(axis=-2, initial=0)
            exact = jnp.where(value > 0, value, exact)
        exact = lax.stop_gradient(jnp.clip(exact, lower, upper))
        # The value is the exact one, and the derivative that of the exponential.
        return jnp.where(mask, exact + (smooth - lax.stop_gradient(smooth)), members)


def _like(array: Array, *parts: Array) -> list[Array]:
    return [jnp.broadcast_to(part, array.shape) for part in parts]


def unit_lengths(box: Box) -> Array:
    """Find a power of two near half of each variable's width. Dividing by it loses no bit."""
    half = box[1] / 2 - box[0] / 2
    info = jnp.finfo(half.dtype)
    words = np.dtype(f"int{info.bits}")
    power = lax.bitcast_convert_type(half, words) >> info.nmant << info.nmant
    # Well inside the range, so that the reciprocal is a normal number too.
    power = jnp.minimum(lax.bitcast_convert_type(power, half.dtype), 2.0 ** (info.maxexp - 4))
    return jnp.where(power > 0, power, 1)
