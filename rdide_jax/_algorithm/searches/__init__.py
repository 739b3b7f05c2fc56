"""The searches of `extended`, by the names that a schedule uses."""

from rdide_jax._algorithm.searches import coordinate, differential, gaussian, quasi_newton
from rdide_jax._algorithm.searches.interface import Kind

KINDS = {
    "quasi-newton": Kind(quasi_newton.SEARCH, share=1, cost=0, finishes=True, stays_near=True),
    "coordinate": Kind(coordinate.SEARCH, share=0.4, cost=10),
    "fast": Kind(gaussian.SEARCH, share=2, cost=60, settings=gaussian.Settings(0.4, 0.4)),
    "local": Kind(
        gaussian.SEARCH,
        share=1,
        cost=300,
        settings=gaussian.Settings(0.015, 0.15, from_best=True),
        stays_near=True,
    ),
    "patient": Kind(
        gaussian.SEARCH, share=4, cost=800, settings=gaussian.Settings(0.4, 0.4, paced=True)
    ),
    "differential": Kind(differential.SEARCH, share=2, cost=800, stays_near=True),
}
DEFAULT_SCHEDULE = tuple(KINDS)
