"""The searches of `extended`, by the names that a schedule uses.

All the numbers here were set on `benchmarks.quality`, and those for constraints and residuals on
`benchmarks.constraints` and `benchmarks.fits`.
"""

from typing import Any

import jax.numpy as jnp

from rdide_jax._algorithm.searches import coordinate, differential, gaussian, quasi_newton
from rdide_jax._algorithm.searches.gaussian import Settings
from rdide_jax._algorithm.searches.interface import Kind, Terms, Traits


def _is_tuning(traits: Traits) -> bool:
    """Choices are the mark of tuning, whose rough objectives would waste a short run's probes."""
    return traits.choices and not (traits.constraints or traits.residuals)


def _builds_on_x0(traits: Traits) -> int:
    return int(traits.x0)


def _quasi_newton_terms(traits: Traits) -> Terms:
    return Terms(share=16 if traits.residuals else 4 if traits.constraints else 0.4, delay=0)


def _quasi_newton_claim(traits: Traits) -> int:
    return -1 if _is_tuning(traits) else _builds_on_x0(traits)


def _coordinate_claim(traits: Traits) -> Any:
    if _is_tuning(traits):
        return -1
    plain = not (traits.x0 or traits.constraints or traits.residuals)
    return jnp.logical_and(plain, traits.mostly_integers)


def _differential_terms(traits: Traits) -> Terms:
    if not traits.integers:
        return Terms(share=1.5, delay=800)
    return Terms(share=24, delay=750) if traits.constraints else Terms(share=8, delay=250)


KINDS = {
    "quasi-newton": Kind(
        quasi_newton.SEARCH, _quasi_newton_terms, claim=_quasi_newton_claim, finishes=True
    ),
    "coordinate": Kind(
        coordinate.SEARCH, lambda _: Terms(share=0.15, delay=3), claim=_coordinate_claim
    ),
    "fast": Kind(gaussian.SEARCH, lambda _: Terms(share=0.7, delay=35), Settings(0.4, 0.4)),
    "local": Kind(
        gaussian.SEARCH,
        lambda _: Terms(share=2, delay=530),
        Settings(0.008, 0.15, crowd=10.0, from_best=True),
        claim=_builds_on_x0,
    ),
    "patient": Kind(
        gaussian.SEARCH,
        lambda _: Terms(share=6, delay=900),
        Settings(0.15, 0.4, crowd=20.0, votes=True),
    ),
    "central": Kind(
        gaussian.SEARCH,
        lambda _: Terms(share=1, delay=600),
        Settings(0.005, 0.02, from_consensus=True),
    ),
    "differential": Kind(differential.SEARCH, _differential_terms, claim=_builds_on_x0),
}
DEFAULT_SCHEDULE = tuple(KINDS)
