"""The style in which each search works, on each kind of problem.

A search offers its styles as plain settings, and does not know why it gets one.
"""

from collections.abc import Callable, Hashable

from rdide_jax._compose.traits import Landscape
from rdide_jax._solvers.searches import differential, gaussian, gradient, quasi_newton
from rdide_jax._solvers.searches.interface import FULL_MATRIX_LIMIT, GAUSS_NEWTON_LIMIT, Search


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
