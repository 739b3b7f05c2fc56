"""Runs on objectives that JAX cannot trace. The generations are compiled; the calls are not."""

import builtins
import dataclasses
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rdide_jax._algorithm.config import Config
from rdide_jax._algorithm.start import Start, first_state, read_start
from rdide_jax._algorithm.state import State
from rdide_jax._base.compile import call_compiled
from rdide_jax._base.progress import finish_progress, show_progress
from rdide_jax._base.pytree import PyTree, is_traced, pytree
from rdide_jax._base.status import Status
from rdide_jax._domain.layout import cast
from rdide_jax._domain.objective import (
    check_call,
    check_constraint_values,
    check_value,
    noise_words,
)
from rdide_jax._loop.driver import Plan, forget_ask, read_plan
from rdide_jax._loop.history import History, Recorder, row
from rdide_jax._loop.result import Result, summarise
from rdide_jax._loop.stopping import Stop, reason
from rdide_jax._runners.ask_tell import (
    begin_generation,
    check_constrained,
    check_state,
    finish_generation,
)

Map = Callable[..., Iterable[Any]]


def run_python(
    fn: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    args: tuple[Any, ...] = (),
    config: Config | None = None,
    max_evaluations: int | None = None,
    target: float | None = None,
    tolerance: float | None = None,
    x0: PyTree = None,
    noisy: bool = False,
    constraints: Callable[..., Any] | None = None,
    integer: PyTree = None,
    history: bool | int = False,
    progress: bool = False,
    map: Map = builtins.map,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """`run` for a plain Python function: a simulator, scikit-learn, a subprocess.

    `fn` and `constraints` get NumPy arrays, and `args` may hold anything. With `noisy=True`,
    the key is two uint32 words, which `numpy.random.default_rng` and `jax.random` both take.

    Any exception, Ctrl-C included, is raised as it is, with the `Result` of the finished
    generations as its attribute `partial_result`.

    Args:
        map: called as `map(function, items)` for each generation, such as a process pool's
            or an executor's `map`. It must keep the order.
        callback: called with the `Result` so far after each generation. A true value stops.

    >>> import math
    >>> result = rdide_jax.run_python(lambda x: math.cos(x[0]), [0], [6], key=0, target=-0.9999)
    >>> round(float(result.x[0]), 1)
    3.1
    """
    start = read_start(lower, upper, key, config, x0, integer, constraints is not None)
    return resume_python(
        fn,
        call_compiled(_first_state, start),
        args,
        max_evaluations=max_evaluations,
        target=target,
        tolerance=tolerance,
        noisy=noisy,
        constraints=constraints,
        history=history,
        progress=progress,
        map=map,
        callback=callback,
    )


def resume_python(
    fn: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    max_evaluations: int | None = None,
    target: float | None = None,
    tolerance: float | None = None,
    noisy: bool = False,
    constraints: Callable[..., Any] | None = None,
    history: bool | int = False,
    progress: bool = False,
    map: Map = builtins.map,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """`resume` for a plain Python function. The arguments are those of `run_python`.

    >>> def simulator(x):
    ...     raise RuntimeError("no licence")
    >>> try:
    ...     rdide_jax.run_python(simulator, [-1], [1], key=0)
    ... except RuntimeError as error:
    ...     state = error.partial_result.state
    >>> int(rdide_jax.resume_python(lambda x: abs(x[0]), state, max_evaluations=200).nfev)
    200
    """
    check_call(fn, args, constraints)
    check_state(state)
    check_constrained(state, constraints)
    if is_traced(state):
        raise TypeError("The runner for plain Python cannot be used under jit or vmap; use run.")
    plan = read_plan(state, max_evaluations, target, tolerance, history, progress, polish=False)
    call = _Call(fn, constraints, args, bool(noisy))
    rows: list[Any] = []
    turn = call_compiled(_open, state, plan.stop)
    try:
        while (status := int(turn.status)) == Status.RUNNING:
            told = call.evaluate(map, turn)
            turn = call_compiled(_take_turn, turn.asked, *told, plan.stop)
            if plan.recorder is not None:
                rows.append(jax.device_get(call_compiled(row, turn.state)))
            if progress:
                show_progress(int(turn.state.nfev) / plan.stop.max_evaluations)
            if callback is not None and callback(_result(turn.state, plan, int(turn.status))):
                status = int(turn.status) or Status.STOPPED_BY_CALLBACK
                break
    except BaseException as error:
        vars(error)["partial_result"] = _result(turn.state, plan, Status.INTERRUPTED, rows)
        error.add_note(
            f"The run's {int(turn.state.nfev):,} finished evaluations are in this exception's "
            "`partial_result`; give its `state` to rdide_jax.resume_python."
        )
        raise
    if progress:
        finish_progress()
    return _result(turn.state, plan, status, rows)


@pytree
class _Turn:
    """A finished generation, and the points of the next."""

    state: State
    status: Array
    asked: State
    points: Array
    noise: Array


@dataclasses.dataclass(frozen=True)
class _Call:
    """Evaluates one point. A class, so that a process pool can pickle it."""

    fn: Callable[..., Any]
    constraints: Callable[..., Any] | None
    args: tuple[Any, ...]
    noisy: bool

    def __call__(self, item: tuple[PyTree, np.ndarray]) -> tuple[Any, Any]:
        x, key = item
        limits = None
        if self.constraints is not None:
            limits = self.constraints(jax.tree.map(np.copy, x), *self.args)  # either may write to x
        return self.fn(x, *((key,) if self.noisy else ()), *self.args), limits

    def evaluate(self, map: Map, turn: _Turn) -> tuple[Any, Any]:
        layout, dtype = turn.state.layout, turn.state.values.dtype
        leaves = jax.tree.leaves(layout.unflatten(np.asarray(turn.points)))
        points = [layout.structure.unflatten(point) for point in zip(*leaves, strict=True)]
        answers = list(map(self, list(zip(points, np.array(turn.noise), strict=True))))
        if len(answers) != len(points):
            raise ValueError(f"map was given {len(points)} items, but returned {len(answers)}.")
        values = cast([_read_value(value) for value, _ in answers], dtype)
        if self.constraints is None:
            return values, None
        return values, cast([_read_violation(limits) for _, limits in answers], dtype)[:, None]


def _read_value(value: Any) -> float:
    if isinstance(value, float | numbers.Real):
        return float(value)
    value = np.asarray(value) if isinstance(value, complex) or hasattr(value, "shape") else value
    check_value(value)
    return float(value.item())


def _read_violation(limits: Any) -> float:
    arrays = jax.tree.map(np.asarray, limits)
    check_constraint_values(arrays)
    return sum(float(np.maximum(part, 0).sum()) for part in jax.tree.leaves(arrays))


def _first_state(start: Start) -> State:
    return first_state(start, jax.numpy.result_type(float))  # a Python float is a double


def _open(state: State, stop: Stop) -> _Turn:
    state = forget_ask(state)
    points, asked = begin_generation(state)
    return _Turn(state, reason(state, stop), asked, points, noise_words(asked.stream, len(points)))


def _take_turn(asked: State, values: Array, constraints: Array | None, stop: Stop) -> _Turn:
    # One program for a tell and the next ask, because each call from Python has a fixed cost.
    return _open(finish_generation(asked, values, constraints), stop)


def _result(state: State, plan: Plan, status: int, rows: list[Any] | None = None) -> Result:
    history = None
    if plan.recorder is not None and rows is not None:
        history = _history(plan.recorder, rows, state)
    return call_compiled(summarise, state, plan.stop, np.int32(status), history)


def _history(recorder: Recorder, rows: list[Any], state: State) -> History:
    written = rows[recorder.stride - 1 :: recorder.stride]
    written += [jax.device_get(call_compiled(row, state))] * (recorder.rows - len(written))
    table = jax.tree.map(lambda *parts: np.stack(parts), *written)
    return History(state.config.crossover_rates, *table)
