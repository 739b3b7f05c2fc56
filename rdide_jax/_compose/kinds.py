"""The searches of `extended`, by the names that a schedule uses.

All the numbers here were set on `benchmarks.quality` and `benchmarks.trajectories`, and those for
other kinds of problem on `benchmarks.constraints`, `benchmarks.fits` and `benchmarks.tuning`.
"""

import math
from typing import Any

import jax.numpy as jnp

from rdide_jax._compose.styles import style_of
from rdide_jax._compose.traits import Kind, Landscape, Terms
from rdide_jax._core.config import Config
from rdide_jax._solvers.searches import coordinate, differential, gaussian, gradient, quasi_newton
from rdide_jax._solvers.searches.gaussian import Settings
from rdide_jax._solvers.searches.interface import FULL_MATRIX_LIMIT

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
    """Its head start lets a few quick epochs show whether a small problem has only one minimum."""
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
    """Its first turn follows the patient search, which is better if there is one funnel."""
    share = 4 if landscape.integers or landscape.constraints or landscape.residuals else 16
    return Terms(share, delay=200 * share)


def _gradient_priority(landscape: Landscape) -> Any:
    """It opens where differences would use up the budget, or cannot be taken."""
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
    """Whether the schedule has every default search, so that its user has singled out none."""
    return config.extension is not None and set(DEFAULT_SCHEDULE) <= set(config.extension.schedule)
