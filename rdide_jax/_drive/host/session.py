"""A run that the host takes one generation at a time. `run_python` and both adapters use it.

The host knows which part of the algorithm comes next. So each part is compiled by itself, when it
first comes up, and a short run compiles little.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._base.compile import call_compiled
from rdide_jax._base.precision import full_width, has_x64, on_the_cpu
from rdide_jax._core.generation import accept, noise_keys, propose
from rdide_jax._core.state import State, Trials
from rdide_jax._domain.layout import Layout
from rdide_jax._domain.options import Options
from rdide_jax._domain.outcome import Outcome
from rdide_jax._lifecycle.start import Start, first_state, for_values, read_start
from rdide_jax._lifecycle.stopping import NEVER, Stop, is_running, reason

# Fields of the state that no generation changes. Each array that a call returns costs time.
_STEADY = "config", "space", "layout", "pending", "asked", "fault", "aux"


def start_on_host(options: Options) -> Start:
    """With Python's 64 bits, whatever JAX's setting, unless the bounds have fewer."""
    start = full_width(True, read_start, options)
    wide = start.layout.dtype == jnp.float64 and not has_x64()
    start = replace(start, layout=replace(start.layout, python_floats=wide))
    return for_values(start, np.float64 if wide or has_x64() else np.float32)


def first_on_host(start: Start) -> State:
    with on_the_cpu():
        return full_width(start.layout.python_floats, call_compiled, _first_state, start)


@contextlib.contextmanager
def settings_for(layout: Layout) -> Iterator[None]:
    """JAX's settings for the optimiser's own work. `with_users_settings` undoes them."""
    with on_the_cpu(), jax.enable_x64(layout.python_floats or has_x64()):
        yield


class Rules(NamedTuple):
    stop: Stop = NEVER
    shares_keys: bool = False
    proposes: bool = True  # otherwise the caller chooses the points, for `with_trials`
    one_by_one: bool = False  # a generation is a single point


class Session(NamedTuple):
    """A state whose next points are waiting for their values. It holds no aux or cache."""

    rules: Rules
    state: State  # as the compiled loop would have it between two generations
    prepared: State  # for these trials
    trials: Any
    points: Any
    words: np.ndarray  # the status, `nfev`, and two for each point's key

    @staticmethod
    def at(state: State, rules: Rules | None = None) -> "Session":
        with settings_for(state.layout):
            return _asked(state, rules or Rules())

    @property
    def status(self) -> int:
        return int(self.words[0])

    @property
    def nfev(self) -> int:
        return int(self.words[1])

    @property
    def keys(self) -> np.ndarray:
        return self.words[2:].reshape(-1, 2)

    def with_trials(self, members: Any, points: Any) -> "Session":
        return self._replace(trials=Trials(members, None), points=points)

    def told(
        self, outcome: Outcome, keys: Any = None, calls: Any = None
    ) -> tuple["Session", Array | None]:
        """The next generation's. If the outcome has an aux, also that of a new best point, or -1;
        for several objectives, one such number for each slot of the archive.

        `keys` and `calls` are as for `accept`.
        """
        with settings_for(self.state.layout):
            part, rejoin = self.state.algorithm.active_part(self.prepared)
            changed, aux = call_compiled(_tell, part, self.trials, outcome, keys, calls)
            return _asked(rejoin(replace(part, **changed)), self.rules), aux


def _first_state(start: Start) -> State:
    return first_state(start, jnp.result_type(float))  # a Python float is a double


def _asked(state: State, rules: Rules) -> Session:
    others, prepared, trials, points = (rules.stop, rules.shares_keys or None), state, None, None
    if rules.proposes:
        part, rejoin = state.algorithm.active_part(state)
        if state.algorithm.pauses and not state.algorithm.is_prepared(part):
            part = replace(part, learned=call_compiled(_prepare, part))
            prepared = rejoin(part)
        trials, points, words = call_compiled(_ask, part, *others)
    else:
        config = replace(state.config, population_size=1) if rules.one_by_one else state.config
        words = call_compiled(_words, replace(state, config=config), *others)
    return Session(rules, state, prepared, trials, points, np.asarray(words))


def _prepare(state: State) -> Any:
    return state.algorithm.prepare(state, jnp.array(True)).learned


def _ask(state: State, stop: Stop, shares_keys: Array | None) -> tuple[Trials, Array, Array]:
    # A program of its own. Joined to `_tell`, it would round otherwise than after a checkpoint.
    trials = propose(state)
    return trials, state.space.decode(trials.members), _words(state, stop, shares_keys)


def _words(state: State, stop: Stop, shares_keys: Array | None) -> Array:
    counts = jnp.stack([reason(state, stop), state.nfev]).astype(jnp.uint32)
    return jnp.concatenate([counts, noise_keys(state, shares_keys is not None).ravel()])


def _tell(
    before: State, trials: Trials, outcome: Outcome, keys: Array | None, calls: Array | None
) -> tuple[dict[str, Any], Array | None]:
    slots = () if before.archive is None else before.archive.alive.shape
    before = replace(before, aux=None if outcome.aux is None else jnp.full(slots, -1, jnp.int32))
    state = accept(before, trials, outcome, is_running(before, NEVER), keys, calls)
    return {name: part for name, part in vars(state).items() if name not in _STEADY}, state.aux
