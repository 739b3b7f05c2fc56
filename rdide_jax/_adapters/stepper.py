"""Ask and tell for `extended`, in NumPy's float64 whatever JAX's setting."""

from typing import Any

import jax
import numpy as np

from rdide_jax._algorithm.config import Config, extended
from rdide_jax._algorithm.state import State
from rdide_jax._base.compile import call_compiled
from rdide_jax._base.pytree import pytree, static
from rdide_jax._domain.ranges import read_count
from rdide_jax._runners.ask_tell import ask, init, tell


def read_whole(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, but is {value!r}.")
    return read_count(name, value, 0)


def usual_size(dimension: int) -> int:
    return extended().size_for(dimension)


class Stepper:
    """`points` are waiting for their values. JAX's setting is changed only inside the methods."""

    def __init__(
        self, lower: np.ndarray, upper: np.ndarray, key: int, config: Config, **options: Any
    ) -> None:
        for name in ("integer", "categorical", "log"):
            if not np.any(options.get(name)):  # an option that is off is not compiled
                options[name] = None
        with jax.enable_x64(True):
            self._hold(*call_compiled(_ask, init(lower, upper, key, config=config, **options)))

    def tell(self, values: np.ndarray, constraints: Any = None, equalities: Any = None) -> None:
        with jax.enable_x64(True):
            self._hold(*call_compiled(_turn, self._state, values, constraints, equalities))

    def _hold(self, points: jax.Array, state: "_Flat") -> None:
        self.points, self._state = np.array(points), state


@pytree
class _Flat:
    """A state in pieces. Building it up again for each small batch costs more than the step."""

    leaves: list[jax.Array]
    structure: Any = static()


def _ask(state: State) -> tuple[jax.Array, _Flat]:
    points, state = ask(state)
    return points, _Flat(*jax.tree.flatten(state))


def _turn(flat: _Flat, values: Any, constraints: Any, equalities: Any) -> tuple[jax.Array, _Flat]:
    state = jax.tree.unflatten(flat.structure, flat.leaves)
    return _ask(tell(state, values, constraints, equalities=equalities))
