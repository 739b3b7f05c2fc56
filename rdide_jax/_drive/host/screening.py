"""A choice of `costly` among the points that plain Python allows.

The search for the most promising point goes one generation at a time, and the host judges each
trial in between.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from rdide_jax._base.compile import call_compiled
from rdide_jax._solvers.surrogate.choice import GENERATIONS, Acquisition, Candidates

_MOST_GENERATIONS = 200  # while no allowed point has been found


def screened(
    acquisition: Acquisition, candidates: Candidates, violations: Callable[[np.ndarray], Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The best member, and its point. `violations` takes rows of points, and gives 0 if allowed."""
    found = np.full(len(candidates.shares), np.inf)
    for count in range(_MOST_GENERATIONS + 1):
        candidates, points, best = call_compiled(_step, acquisition, candidates, found)
        if count >= GENERATIONS and best[0]:
            break
        found = np.asarray(violations(np.array(points)), float)
    return jax.tree.map(np.array, best[1:])


def _step(acquisition: Acquisition, candidates: Candidates, violations: Array) -> tuple[Any, ...]:
    candidates = acquisition.with_trials(acquisition.selected(candidates, violations))
    (is_allowed, member), space = acquisition.best(candidates), acquisition.space
    points = space.decode(acquisition.members(candidates.trials))
    return candidates, points, (is_allowed, member, space.decode(member))
