"""Ask and tell for `extended`, in NumPy's float64 whatever JAX's setting."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rdide_jax._base.compile import call_compiled
from rdide_jax._base.precision import on_the_cpu
from rdide_jax._compose.extended import extended
from rdide_jax._core.state import State
from rdide_jax._domain.outcome import Outcome
from rdide_jax._domain.ranges import read_count
from rdide_jax._drive.host.session import ask_on_host, tell_on_host
from rdide_jax._lifecycle.start import StartOptions, plain_first_state, read_needs, read_start


def read_whole(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, but is {value!r}.")
    return read_count(name, value, 0)


def usual_size(dimension: int) -> int:
    return extended().size_for(dimension)


class Stepper:
    """`points` are waiting for their values. JAX's setting is changed only inside the methods."""

    def __init__(
        self, constrained: bool | int = False, known: Outcome | None = None, **options: Any
    ) -> None:
        """`known` is what the points of `x0` gave. The other arguments are those of `init`."""
        for name in ("integer", "categorical", "log"):
            if not np.any(options.get(name)):  # an option that is off is not compiled
                options[name] = None
        with jax.enable_x64(True), on_the_cpu():
            given = StartOptions(**options, x0_values=known and known.value)
            start = replace(read_start(given, read_needs(constrained, False, False)), known=known)
            self._ask(call_compiled(plain_first_state, start))

    def tell(self, values: np.ndarray, constraints: Any = None, equalities: Any = None) -> None:
        limits = (
            None if part is None else part.reshape(len(part), -1)
            for part in (constraints, equalities)
        )
        with jax.enable_x64(True), on_the_cpu():
            self._ask(tell_on_host(self._asked, Outcome(values, *limits))[0])

    @property
    def ended_at(self) -> list[float]:
        """The best feasible value of the epoch that the last batch ended, if it ended one."""
        state = self._asked.state
        if np.asarray(state.age) or not np.asarray(state.learned.spent).any():
            return []
        values = np.asarray(state.values)
        feasible = state.violations is None or np.asarray(state.violations) == 0
        return [float(values[~np.isnan(values) & feasible].min(initial=np.inf))]

    def _ask(self, state: State) -> None:
        self._asked = ask_on_host(state)
        self.points = np.array(self._asked.points)
