"""Each configuration, and problems on which it must find the true minimum."""

from typing import Any, NamedTuple

import numpy as np

import rdide_jax
from rdide_jax import rivals
from tests.solvers import hill_climber, towards_the_mean

DIMENSION = 4
_TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(DIMENSION, DIMENSION)))[0]
_MATRIX = (np.linspace(1, 2, DIMENSION)[:, None] * _TURN).astype(np.float32)
_CENTRES = np.float32([[0.7, -1.3, 0.2, 1.1], [-1.5, 0.4, 0.9, -0.6]])


def rotated(x, centre):
    """In TF32, the product would lose the digits that the target asks for. It takes NumPy's too."""
    return ((_MATRIX @ x - _MATRIX @ centre) ** 2).sum()


def bowl(x):
    return ((x - 0.25) ** 2).sum()


# The least value of each is 0. A study of them takes each generation together.
PROBLEMS = [
    *(rdide_jax.Problem(rotated, [-3] * DIMENSION, 3, (centre,)) for centre in _CENTRES),
    rdide_jax.Problem(bowl, [-3] * DIMENSION, 3),
]


class Case(NamedTuple):
    config: Any
    target: float = 1e-8
    max_evaluations: int = 40_000


_MUTATIONS = ["rand/1", "current-to-pbest/1", towards_the_mean]
# Those that are slowest to compile come first.
CASES = {
    "costly": Case(rdide_jax.costly(), 1e-2, 80),
    "extended": Case(rdide_jax.extended()),
    "published": Case(rdide_jax.published()),
    "differential": Case(
        rdide_jax.differential(mutations=_MUTATIONS, scale_factors=[0.5, 0.8], payoff="gain")
    ),
    "a Solver": Case(hill_climber()),
    "classic": Case(rivals.classic()),
    "jde": Case(rivals.jde()),
    "sade": Case(rivals.sade()),
    "ade": Case(rivals.ade()),
    "sde": Case(rivals.sde()),
    "jade": Case(rivals.jade()),
    "shade": Case(rivals.shade()),
    "lshade": Case(rivals.lshade(10_000)),
}
