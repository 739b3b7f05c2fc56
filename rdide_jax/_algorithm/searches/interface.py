"""What a search must offer, and all that it gets to see."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._base.pytree import PyTree, pytree, static
from rdide_jax._base.ranking import Score
from rdide_jax._domain.space import Box, Space

FULL_MATRIX_LIMIT = 100  # variables, above which no search holds D by D numbers

Trait = Literal["residuals", "constraints", "integers", "constrained integers"]


@pytree
class View:
    """The run, as a search sees it. Coordinates are unit-free: each box is 2 to 4 wide, or 0."""

    box: Box
    stream: Array
    age: Array  # generations of this epoch, with the drawn one
    opening: Array  # it is the run's first
    record: Array  # the best point of the run
    record_score: Score
    first_best: Array  # the best feasible value of the drawn generation
    allowance: Array | None  # for `ranking.relaxed`
    config: Any
    space: Space  # for the methods below
    unit: Array
    size: int = static()  # points in a batch
    limit_count: int = static()  # the most constraints that a memory needs room for
    noisy: bool = static()
    residuals: bool = static()

    @property
    def dimension(self) -> int:
        return self.record.size

    @property
    def half(self) -> Array:
        return (self.box[1] - self.box[0]) / 2

    @property
    def integer(self) -> Array | None:
        """Which variables are whole numbers, with the categorical ones."""
        return self.space.integer

    @property
    def categorical(self) -> Array | None:
        return self.space.categorical

    @property
    def count(self) -> Array:
        """For an integer variable, how many values it has."""
        return self.space.upper - self.space.lower + 1

    @property
    def log_scaled(self) -> Array:
        return jnp.zeros(self.dimension, bool) if self.space.log is None else self.space.log.mask

    def cell(self, points: Array) -> Box:
        """For an integer variable, the range in which it keeps the value that it has here."""
        unit = jnp.broadcast_to(self.unit, points.shape)
        lower, upper = self.space.cell(points * unit)
        return lower / unit, upper / unit


@pytree
class Batch:
    """Evaluated points. Violations are in units that make the constraints alike in size."""

    points: Array
    scores: Score
    limits: Array | None = None  # (N, C), each constraint by itself
    residuals: Array | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """Pure functions of a search's own memory, a pytree whose shapes never change.

    Attributes:
        name: of its memory, in a checkpoint too.
        blank: `(view) -> memory, notes`, of the right shapes and dtypes.
        begin: `(memory, view, drawn, news, settings) -> memory`. `drawn` is a uniform batch, and
            `news` says that the run's best point is one that this search has not worked on.
        propose: `(memory, view) -> points, notes`, with `view.size` points inside the box.
        learn: `(memory, view, batch, notes) -> memory, over`. `over` ends the epoch.
        stored: for each class in its memory, `"name: field field ..."` in a checkpoint.
        suits: `(view) -> bool`. A search that does not is left out, unless none does.
        contracts: its points close in on a minimum together, so `tolerance` can judge them.
        estimate: `(memory, view) -> point`, its best guess under noise.
    """

    name: str
    blank: Callable[[View], tuple[PyTree, PyTree]]
    begin: Callable[[Any, View, Batch, Array, Any], PyTree]
    propose: Callable[[Any, View], tuple[Array, PyTree]]
    learn: Callable[[Any, View, Batch, Any], tuple[PyTree, Array]]
    stored: dict[Any, str]
    suits: Callable[[View], bool] = lambda view: not view.noisy
    contracts: bool = False
    estimate: Callable[[Any, View], Array] | None = None


class Kind(NamedTuple):
    """An entry of a schedule. Kinds of one search share its memory.

    Attributes:
        share: of the evaluations, beside the other entries' shares.
        cost: it waits until it is owed this many evaluations for each variable.
        special: a share and a cost in their place, for a problem with a trait. The first counts.
        finishes: it comes next whenever another search has found a better point.
        stays_near: it builds on a given point, so a run with x0 begins with it.
        probes: it varies one variable at a time, so a run with choices does not begin with it.
        counts: it moves whole numbers, so a run begins with it if most variables are such.
    """

    search: Search
    share: float
    cost: float
    settings: PyTree = None
    special: tuple[tuple[Trait, float, float], ...] = ()
    finishes: bool = False
    stays_near: bool = False
    probes: bool = False
    counts: bool = False

    def terms(self, has: dict[Trait, bool]) -> tuple[float, float]:
        """Its share and its cost, for this kind of problem."""
        fitting = ((share, cost) for trait, share, cost in self.special if has[trait])
        return next(fitting, (self.share, self.cost))
