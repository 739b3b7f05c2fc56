"""The style in which each search works, on a problem with given traits.

A search offers its styles as plain settings, and does not know why it gets one.
"""

from collections.abc import Callable, Hashable

from rdide_jax._compose.traits import Traits
from rdide_jax._solvers.searches import differential, gaussian, gradient, quasi_newton
from rdide_jax._solvers.searches.interface import FULL_MATRIX_LIMIT, GAUSS_NEWTON_LIMIT, Search


def style_of(search: Search, traits: Traits) -> Hashable:
    return _STYLES[search](traits) if search in _STYLES else None


def _quasi_newton(traits: Traits) -> quasi_newton.Style:
    dimension, size, residuals = traits.dimension, traits.batch_size, traits.residuals
    has_jacobian = residuals and dimension < min(size, GAUSS_NEWTON_LIMIT + 1)
    has_matrices = has_jacobian or dimension <= FULL_MATRIX_LIMIT
    return quasi_newton.Style(
        has_matrices=has_matrices,
        steps_are_cheap=has_matrices and not residuals,
        expects_ripples=not (residuals or traits.constraints),
        follows_valleys=has_jacobian and not traits.constraints,
        is_one_sided=residuals and dimension < size <= 2 * dimension,
        crosses_starts=residuals,
        overrates_roughness=residuals,
    )


def _gaussian(traits: Traits) -> gaussian.Style:
    if traits.noisy:
        return gaussian.AVERAGING
    # The samples that moved an integer would keep the values from ever agreeing.
    return gaussian.SELECTING._replace(ends_by_better_half=traits.integers)


_STYLES: dict[Search, Callable[[Traits], Hashable]] = {
    quasi_newton.SEARCH: _quasi_newton,
    gaussian.SEARCH: _gaussian,
    # Among integers, no other search finishes a narrow valley, and nudges keep the members apart.
    differential.SEARCH: lambda traits: (
        differential.LONG if traits.integers else differential.SHORT
    ),
    # Without noise the answer is the best point evaluated, so the estimate must be one of them.
    gradient.SEARCH: lambda traits: gradient.Style(not traits.noisy, narrows=not traits.noisy),
}
