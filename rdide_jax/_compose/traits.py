"""What kind of problem a run has, and what an entry of a schedule makes of that."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rdide_jax._base.pytree import PyTree
from rdide_jax._solvers.searches.interface import Search


class Landscape(NamedTuple):
    """What kind of problem a run has."""

    dimension: int = 1
    batch_size: int = 1
    residuals: bool = False
    constraints: bool = False
    integers: bool = False
    choices: bool = False
    noisy: bool = False
    step_size: bool = False
    hops: bool = False  # the schedule has "hopping"
    starts: int = 0  # the points in `x0`; known only when the first search is chosen
    # These may be traced.
    mostly_integers: Any = False
    equalities: Any = False
    roughness: Any = 0.0  # see `roughness.py`


class Terms(NamedTuple):
    share: Any  # of the evaluations, beside the other entries' shares
    delay: Any  # its first turn comes when it is owed this many evaluations for each variable


class Kind(NamedTuple):
    """An entry of a schedule. Kinds of one search share its memory.

    Attributes:
        terms: its part of the evaluations, in such a landscape.
        settings: what the search's `init` is given.
        priority: a whole number. The first entry with the highest one opens the run.
        finishes: it comes next whenever another search has found a better point.
        suits: whether it can work. One that cannot is left out, unless none can.
        suits_by_default: whether it is also worth having, for a user who has not named it.
    """

    search: Search
    terms: Callable[[Landscape], Terms]
    settings: PyTree = None
    priority: Callable[[Landscape], Any] = lambda landscape: 0
    finishes: bool = False
    suits: Callable[[Landscape], bool] = lambda landscape: True
    suits_by_default: Callable[[Landscape], bool] = lambda landscape: True
