"""The searches of `extended`, by the names that a schedule uses.

All the numbers here were set on `benchmarks.quality` and `benchmarks.trajectories`, and those for
other kinds of problem on `benchmarks.constraints`, `benchmarks.fits` and `benchmarks.tuning`.
"""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp

from rdide_jax._algorithms.searches import (
    coordinate,
    differential,
    gaussian,
    gradient,
    quasi_newton,
)
from rdide_jax._algorithms.searches.gaussian import Settings
from rdide_jax._algorithms.searches.interface import FULL_MATRIX_LIMIT, GAUSS_NEWTON_LIMIT, Search
from rdide_jax._jax.pytree import PyTree
from rdide_jax._state.config import Config

# What kind of problem a run has, and what an entry of a schedule makes of that.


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


# Above this, a search that needs D evaluations for one step, or a large population, is futile.
PROBING_LIMIT = 1000
_HEAD_START = 300  # evaluations
_FIT_HEAD_START = 500  # more for each variable, in a smooth fit
_FIT_DRAWS = 20  # before its first descent, which from a wild start would cost many times more
_EQUALITY_SHARE = 48  # only quasi-Newton steps follow a curved one, and they may need many starts
_MANY_WEIGHTS = 300  # from here on, a point with a step size is taken for the weights of a model
_TOO_ROUGH = 1e-4  # for differences to be worth a short run's evaluations


def _is_tuning(landscape: Landscape) -> Any:
    """Whether the objective is rough, or like that of a tuning job, where probes are wasted."""
    if landscape.constraints or landscape.residuals:
        return False
    return landscape.choices or landscape.roughness > (0 if landscape.integers else _TOO_ROUGH)


def every_finding(landscape: Landscape) -> list[Landscape]:
    """Vary what only a run can tell of the landscape, in each way that matters to the rules."""
    return [
        landscape._replace(roughness=roughness, mostly_integers=mostly, equalities=equalities)
        for roughness in (0, _TOO_ROUGH, 1)
        for mostly in {False, landscape.integers}
        for equalities in {False, landscape.constraints}
    ]


def first_draws(landscape: Landscape) -> int:
    """The least number of points that a run without `x0` draws before any search."""
    return _FIT_DRAWS * landscape.residuals


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where`, but a plain number if the condition is known."""
    if isinstance(condition, bool):
        return chosen if condition else otherwise
    return jnp.where(condition, chosen, otherwise)


def _can_probe(landscape: Landscape) -> bool:
    """Whether single values can be trusted, and D evaluations for one step can be afforded."""
    return not landscape.noisy and landscape.dimension <= PROBING_LIMIT


def _suits_quasi_newton(landscape: Landscape) -> bool:
    style: Any = style_of(quasi_newton.SEARCH, landscape)
    return _can_probe(landscape) and (style.has_matrices or not landscape.constraints)


def _builds_on_x0(landscape: Landscape) -> bool:
    return landscape.starts > 0


def _quasi_newton_terms(landscape: Landscape) -> Terms:
    """Give a head start, so that quick epochs show whether a small problem has one minimum."""
    share = 16 if landscape.residuals else 4 if landscape.constraints else 0.4
    share = _where(landscape.equalities, _EQUALITY_SHARE, share)
    lead = _HEAD_START / landscape.dimension
    if landscape.residuals and not landscape.constraints:
        lead += _where(landscape.roughness > _TOO_ROUGH, 0, _FIT_HEAD_START)
    return Terms(share, delay=_where(_is_tuning(landscape) | landscape.integers, 0, -lead))


def _quasi_newton_priority(landscape: Landscape) -> Any:
    return _where(_is_tuning(landscape), -1, int(_builds_on_x0(landscape)))


def _coordinate_priority(landscape: Landscape) -> Any:
    plain = not (landscape.starts or landscape.constraints or landscape.residuals)
    return _where(_is_tuning(landscape), -1, _where(plain & landscape.mostly_integers, 1, 0))


def _fast_priority(landscape: Landscape) -> Any:
    """Several starts are a sample, from whose better half it sets out."""
    return _is_tuning(landscape) & (landscape.starts > 1)


def _fast_terms(landscape: Landscape) -> Terms:
    """On a smooth problem, quasi-Newton steps do its work better."""
    return Terms(share=0.7, delay=_where(_is_tuning(landscape), 35, jnp.inf))


def _differential_terms(landscape: Landscape) -> Terms:
    if not landscape.integers:
        return Terms(share=9, delay=1500)
    return Terms(share=24, delay=750) if landscape.constraints else Terms(share=8, delay=250)


def _hopping_terms(landscape: Landscape) -> Terms:
    """Put its first turn after the patient search, which is better if there is one funnel."""
    share = 4 if landscape.integers or landscape.constraints or landscape.residuals else 16
    return Terms(share, delay=200 * share)


def _gradient_priority(landscape: Landscape) -> Any:
    """Have it open where differences would use up the budget, or cannot be taken."""
    if landscape.choices:
        return -1
    if landscape.dimension > PROBING_LIMIT:
        return 2
    unfit_for_differences = (landscape.noisy or landscape.dimension >= _MANY_WEIGHTS) | _is_tuning(
        landscape
    )
    return _where(landscape.step_size & unfit_for_differences, 2, 0)


def _gradient_terms(landscape: Landscape) -> Terms:
    return Terms(share=6, delay=0) if landscape.step_size else Terms(share=0.5, delay=100)


KINDS = {
    "quasi-newton": Kind(
        quasi_newton.SEARCH,
        _quasi_newton_terms,
        priority=_quasi_newton_priority,
        finishes=True,
        suits=_suits_quasi_newton,
    ),
    "coordinate": Kind(
        coordinate.SEARCH,
        lambda _: Terms(share=0.15, delay=3),
        priority=_coordinate_priority,
        suits=_can_probe,
    ),
    "fast": Kind(gaussian.SEARCH, _fast_terms, Settings(0.6, 0.6), priority=_fast_priority),
    "local": Kind(
        gaussian.SEARCH,
        lambda _: Terms(share=2, delay=math.inf),  # it pays only as the opening from an `x0`
        Settings(0.008, 0.15, effective_size=10.0, from_best=True),
        priority=_builds_on_x0,
    ),
    "patient": Kind(
        gaussian.SEARCH,
        lambda _: Terms(share=6, delay=270),
        Settings(0.15, 0.4, effective_size=20.0, joins_consensus=True),
    ),
    "central": Kind(
        gaussian.SEARCH,
        lambda _: Terms(share=2, delay=1200),
        Settings(0.005, 0.02, from_consensus=True),
    ),
    "differential": Kind(
        differential.SEARCH,
        _differential_terms,
        differential.Settings(hops=False),
        suits=_can_probe,
        priority=_builds_on_x0,
    ),
    "gradient": Kind(
        gradient.SEARCH,
        _gradient_terms,
        priority=_gradient_priority,
        suits_by_default=lambda landscape: landscape.dimension > FULL_MATRIX_LIMIT,
    ),
    "hopping": Kind(
        differential.SEARCH,
        _hopping_terms,
        differential.Settings(hops=True),
        suits=_can_probe,
    ),
}
DEFAULT_SCHEDULE = tuple(name for name in KINDS if name != "hopping")


def is_default(config: Config) -> bool:
    """Say whether the schedule is the default, perhaps with more searches after it."""
    schedule = config.extension.schedule if config.extension else ()
    return schedule[: len(DEFAULT_SCHEDULE)] == DEFAULT_SCHEDULE


# The style in which each search works, on each kind of problem.
#
# A search offers its styles as plain settings, and does not know why it gets one.


def style_of(search: Search, landscape: Landscape) -> Hashable:
    return _STYLES[search](landscape) if search in _STYLES else None


def _quasi_newton(landscape: Landscape) -> quasi_newton.Style:
    dimension, size, residuals = landscape.dimension, landscape.batch_size, landscape.residuals
    has_jacobian = residuals and dimension < min(size, GAUSS_NEWTON_LIMIT + 1)
    has_matrices = has_jacobian or dimension <= FULL_MATRIX_LIMIT
    return quasi_newton.Style(
        has_matrices=has_matrices,
        steps_are_cheap=has_matrices and not residuals,
        expects_ripples=not (residuals or landscape.constraints),
        follows_valleys=has_jacobian and not landscape.constraints,
        is_one_sided=residuals and dimension < size <= 2 * dimension,
        crosses_starts=residuals,
        overrates_roughness=residuals,
    )


def _gaussian(landscape: Landscape) -> gaussian.Style:
    if landscape.noisy:
        return gaussian.AVERAGING
    # The samples that moved an integer would keep the values from ever agreeing.
    return gaussian.SELECTING._replace(ends_by_better_half=landscape.integers)


def _differential(landscape: Landscape) -> differential.Style:
    # Among integers, no other search finishes a narrow valley, and nudges keep the members apart.
    style = differential.LONG if landscape.integers else differential.SHORT
    return style._replace(may_hop=landscape.hops)


_STYLES: dict[Search, Callable[[Landscape], Hashable]] = {
    quasi_newton.SEARCH: _quasi_newton,
    gaussian.SEARCH: _gaussian,
    differential.SEARCH: _differential,
    # Without noise the answer is the best point evaluated, so the estimate must be one of them.
    gradient.SEARCH: lambda landscape: gradient.Style(
        not landscape.noisy, narrows=not landscape.noisy
    ),
}
