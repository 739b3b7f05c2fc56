"""A run that the host takes one generation at a time. `run_python` and both adapters use it.

The host knows which part of the algorithm comes next. So each part is compiled by itself, when it
first comes up, and a short run compiles little. Between calls the state stays packed, because
each array that a call takes or returns costs more than a small generation's arithmetic.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._batch.calling import Caller, call_compiled
from rdide_jax._batch.cores import Gains
from rdide_jax._host.packing import Packed
from rdide_jax._jax.pytree import pytree, static
from rdide_jax._jax.settings import full_width, has_x64, on_the_cpu
from rdide_jax._problem.layout import Layout
from rdide_jax._problem.options import Options
from rdide_jax._problem.outcome import Outcome
from rdide_jax._run.generation import accept, noise_keys, propose
from rdide_jax._run.start import Start, first_state, for_values, read_start
from rdide_jax._run.stopping import NEVER, Stop, is_running, reason
from rdide_jax._state.state import State, Trials

_MOST_NUMBERS = 2**14  # in a batch whose generations are native kernels


def start_on_host(options: Options) -> Start:
    """Read the options with Python's 64 bits, whatever JAX's setting, unless the bounds have 32."""
    start = full_width(True, read_start, options)
    wide = start.layout.dtype == jnp.float64 and not has_x64()
    start = replace(start, layout=replace(start.layout, python_floats=wide))
    return for_values(start, np.float64 if wide or has_x64() else np.float32)


def first_on_host(start: Start) -> State:
    with on_the_cpu():
        return full_width(start.layout.python_floats, call_compiled, _first_state, start)


@contextlib.contextmanager
def settings_for(layout: Layout) -> Iterator[None]:
    """Set JAX for the optimiser's own work. `with_users_settings` undoes that."""
    with on_the_cpu(), jax.enable_x64(layout.python_floats or has_x64()):
        yield


@pytree
class Rules:
    shares_keys: bool = static(default=False)
    proposes: bool = static(default=True)  # otherwise the caller chooses the trials
    one_by_one: bool = static(default=False)  # a generation is a single point
    part: str = static(default="")  # of the algorithm, the only one that a call traces


class _Standing(NamedTuple):
    """What the host reads after each generation, as whole numbers."""

    status: Any
    nfev: Any
    age: Any
    part: Any
    is_prepared: Any


class Session(NamedTuple):
    """A state whose next points are waiting for their values. It holds no aux or cache."""

    call: Caller
    is_wide: bool
    rules_by_part: tuple[Rules, ...]
    packed: Packed  # the state, as the compiled loop has it between two generations, and its `Stop`
    standing: _Standing
    prepared: Packed  # the same, for these trials
    # The first two are None if the caller chooses the trials.
    trials: Packed | None
    points: Any
    keys: Any

    @staticmethod
    def at(state: State, stop: Stop = NEVER, rules: Rules | None = None) -> "Session":
        is_small = state.population.size <= _MOST_NUMBERS
        call = Caller(Gains(kernel=is_small and not state.algorithm.traits.is_model_based))
        with settings_for(state.layout):
            packed = Packed.of((state, stop))
            numbers, by_part = call_compiled(_begin, rules or Rules(), packed)
            return _asking(call, has_x64(), by_part, packed, numbers)

    @property
    def state(self) -> State:
        """With NumPy's arrays."""
        return self.packed.on_host()[0]

    @property
    def rules(self) -> Rules:
        return self.rules_by_part[self.standing.part]

    def told(
        self, outcome: Outcome, keys: Any = None, calls: Any = None, members: Any = None
    ) -> tuple["Session", Array | None]:
        """Go on to the next generation.

        Args:
            keys, calls: as for `accept`.
            members: those that were evaluated, if the caller chose them.

        Returns:
            Its session. If the outcome has an aux, also that of a new best point, or -1; for
            several objectives, one such number for each slot of the archive.
        """
        trials = self.trials if members is None else Trials(members, None)
        given = self.prepared, trials, outcome, keys, calls
        with jax.enable_x64(self.is_wide):
            packed, numbers, aux = self.call(_tell, self.rules, *given)
            return _asking(self.call, self.is_wide, self.rules_by_part, packed, numbers), aux

    def with_state(self, function: Any, *args: Any) -> "Session":
        """Have `tell` begin from `function(state, *args)`, whose shapes may be others."""
        state, stop = self.prepared.on_host()
        with settings_for(state.layout):
            return self._replace(prepared=Packed.of((call_compiled(function, state, *args), stop)))


def _asking(
    call: Caller, is_wide: bool, by_part: tuple[Rules, ...], packed: Packed, numbers: Array
) -> Session:
    """Ask for the next trials of a state whose `_standing` is these `numbers`."""
    standing = _Standing(*np.asarray(numbers).tolist())
    rules = by_part[standing.part]
    prepared = packed if standing.is_prepared else call(_prepare, rules, packed)
    # A program of its own. Joined to `_tell`, it would round otherwise than after a checkpoint.
    return Session(call, is_wide, by_part, packed, standing, prepared, *call(_ask, rules, prepared))


def _first_state(start: Start) -> State:
    return first_state(start, jnp.result_type(float))  # a Python float is a double


def _only(rules: Rules, packed: Packed) -> tuple[State, Stop, Any]:
    """Unpack a state of which only that part is traced. Also give what packs such a one again."""
    (state, stop), repack = packed.unpacked()
    parts = frozenset([rules.part])
    return replace(state, parts=parts), stop, lambda new: repack((replace(new, parts=None), stop))


def _standing(rules: Rules, state: State, stop: Stop) -> Array:
    if rules.one_by_one:
        state = replace(state, config=replace(state.config, population_size=1))
    phase = state.algorithm.phase(state)
    numbers = _Standing(reason(state, stop), state.nfev, state.age, phase.part, phase.is_prepared)
    return jnp.stack([jnp.asarray(number, jnp.int32) for number in numbers])


def _begin(rules: Rules, packed: Packed) -> tuple[Array, tuple[Rules, ...]]:
    state, stop = packed.unpacked()[0]
    parts = state.algorithm.phase(state).parts
    return _standing(rules, state, stop), tuple(replace(rules, part=part) for part in parts)


def _prepare(rules: Rules, packed: Packed) -> Packed:
    state, _, repack = _only(rules, packed)
    return repack(state.algorithm.prepare(state, jnp.array(True)))


def _ask(rules: Rules, packed: Packed) -> tuple[Packed | None, Array | None, Array]:
    state = _only(rules, packed)[0]
    keys = noise_keys(state, rules.shares_keys)
    if not rules.proposes:
        return None, None, keys
    trials = propose(state)
    return Packed.of(trials), state.space.decode(trials.members), keys


def _tell(
    rules: Rules, packed: Packed, trials: Any, outcome: Outcome, *others: Any
) -> tuple[Packed, Array, Array | None]:
    before, stop, repack = _only(rules, packed)
    trials = trials.unpacked()[0] if isinstance(trials, Packed) else trials
    slots = () if before.archive is None else before.archive.alive.shape
    before = replace(before, aux=None if outcome.aux is None else jnp.full(slots, -1, jnp.int32))
    state = accept(before, trials, outcome, is_running(before, NEVER), *others)
    return repack(replace(state, aux=None)), _standing(rules, state, stop), state.aux
