"""What a search must offer, and all that it gets to see."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from rdide_jax._jax.pytree import PyTree, pytree, static
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.space import Box, Space

FULL_MATRIX_LIMIT = 100  # variables, above which no search holds D by D numbers, but for a fit
GAUSS_NEWTON_LIMIT = 200  # variables of a fit, up to which its residuals are put to use
BASIN_RADIUS = 0.01  # of a half-width: a better point that is nearer is the same one, polished


@pytree
class View:
    """The run, as a search sees it, free of units: a first window is 2 to 4 wide, or 0.

    It does not say what kind of problem the run has. Whoever runs a search sets its `style`.
    """

    box: Box  # no point may leave it
    window: Box  # where points are drawn uniformly. It is the box, unless there is a step size
    stream: Array
    age: Array  # generations of this epoch, with the drawn one
    opening: Array  # it is the run's first
    at_origin: Array  # with a step size, the search must begin at `x0`, and not at a better point
    record: Array  # the best point of the run
    record_score: Score
    earlier_best: Array  # the best feasible value when this epoch began
    first_best: Array  # the best feasible value of the drawn generation
    roughness: Array  # the values' noise, as a share of how much they vary; 0 if they are smooth
    allowance: Array | None  # for `ranking.relaxed`
    config: Any
    space: Space  # for its step size, and for `integers.py` and `choices.py`
    unit: Array
    size: int = static()  # points in a batch
    limit_count: int = static()  # the most constraints that a memory needs room for
    style: Any = static(default=None)  # the search's own settings, for the whole run

    @property
    def dimension(self) -> int:
        return self.record.size

    @property
    def half(self) -> Array:
        return (self.window[1] - self.window[0]) / 2


@pytree
class Batch:
    """Evaluated points. Violations are in units that make the constraints alike in size."""

    points: Array
    scores: Score
    limits: Array | None = None  # (N, C), each constraint by itself
    residuals: Array | None = None


class Storage(NamedTuple):
    """How a checkpoint holds a memory.

    Attributes:
        classes: for each class in the memory, a name for each of its fields, in their order. A new
            field needs only a new name here, and takes its blank value in an older checkpoint.
        revision: raise it when a stored array would no longer mean what it did. The search then
            begins anew in an older checkpoint.
        lasting: the names of what a user can read, which is kept whatever the revision.
    """

    classes: dict[Any, str]
    revision: int = 1
    lasting: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    """A `Solver`, extended for taking turns. Its memory is a pytree whose shapes never change.

    A `View` takes the place of the key and the box. `init` may read the memory of an earlier
    epoch, and `tell` can end an epoch. `ask` leaves the memory as it is, and gives `tell` notes.

    Attributes:
        name: of its memory, in a checkpoint too.
        blank: `(view) -> memory, notes`, of the right shapes and dtypes.
        init: `(memory, view, drawn, is_new_record, settings) -> memory`. `drawn` is a uniform
            batch, and a new record is a best point that this search has not worked on.
        ask: `(memory, view) -> points, notes`, with `view.size` points inside the box.
        tell: `(memory, view, batch, notes) -> memory, over`. `over` ends the epoch.
        contracts: its points close in on a minimum together, so `tolerance` can judge them.
        estimate: `(memory, view) -> point`, its best guess under noise.
        evaluates_its_start: even if that is the run's best point, whose value is known.
    """

    name: str
    blank: Callable[[View], tuple[PyTree, PyTree]]
    init: Callable[[Any, View, Batch, Array, Any], PyTree]
    ask: Callable[[Any, View], tuple[Array, PyTree]]
    tell: Callable[[Any, View, Batch, Any], tuple[PyTree, Array]]
    storage: Storage
    contracts: bool = False
    estimate: Callable[[Any, View], Array] | None = None
    evaluates_its_start: bool = False
