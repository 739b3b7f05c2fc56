"""The searches of `extended`, by the names that a schedule uses."""

from rdide_jax._algorithm.searches import coordinate, differential, gaussian, quasi_newton
from rdide_jax._algorithm.searches.gaussian import Settings
from rdide_jax._algorithm.searches.interface import Kind

_FAST = Settings(0.4, 0.4)
_LOCAL = Settings(0.008, 0.15, crowd=10.0, from_best=True)
_PATIENT = Settings(0.15, 0.4, crowd=20.0, votes=True)
_CENTRAL = Settings(0.005, 0.02, from_consensus=True)

KINDS = {
    "quasi-newton": Kind(
        quasi_newton.SEARCH,
        share=0.4,
        cost=0,
        special=(("residuals", 16, 0), ("constraints", 4, 0)),
        finishes=True,
        stays_near=True,
        probes=True,
    ),
    "coordinate": Kind(coordinate.SEARCH, share=0.15, cost=3, probes=True, counts=True),
    "fast": Kind(gaussian.SEARCH, share=0.7, cost=35, settings=_FAST),
    "local": Kind(gaussian.SEARCH, share=2, cost=530, settings=_LOCAL, stays_near=True),
    "patient": Kind(gaussian.SEARCH, share=6, cost=900, settings=_PATIENT),
    "central": Kind(gaussian.SEARCH, share=1, cost=600, settings=_CENTRAL),
    "differential": Kind(
        differential.SEARCH,
        share=1.5,
        cost=800,
        special=(("constrained integers", 24, 750), ("integers", 8, 250)),
        stays_near=True,
    ),
}
DEFAULT_SCHEDULE = tuple(KINDS)
