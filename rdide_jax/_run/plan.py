"""What a loop is to do, where it has got to, and the result that it ends with."""

from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from rdide_jax._batch.calling import is_under_jit
from rdide_jax._jax.pytree import is_traced, pytree, static
from rdide_jax._problem.objective import Evaluator
from rdide_jax._problem.options import Options
from rdide_jax._run import patience
from rdide_jax._run.history import Row, read_history
from rdide_jax._run.polish.polish import before_polish, polish_best
from rdide_jax._run.record import read_record
from rdide_jax._run.result import Result, summarise
from rdide_jax._run.start import Start
from rdide_jax._run.stopping import Stop, read_stop, reason
from rdide_jax._state.state import State


@pytree
class Plan:
    """When to stop, and what to do along the way."""

    stop: Stop  # of the generations
    whole_stop: Stop  # with the polish
    recorder: Any  # None, a `Recorder`, or in `compare`, `Milestones`
    progress: bool = static()
    polish: Any = static()
    noisy: bool = static()
    # Under the user's `jit`, a budget that is a constant. Elsewhere one program serves them all.
    known_budget: int | None = static(default=None)
    trial_rows: int | None = static(default=None)  # with `record`
    x0: Array | None = None  # its first point


class Loop(NamedTuple):
    state: State
    recorded: Any  # generations in the table
    table: Row | None


def read_plan(options: Options, origin: Start | State) -> Plan:
    size, polish = origin.config.population_size, options.polish if options.polishes else None
    stop = read_stop(
        origin, options.max_evaluations, options.target, options.tolerance, options.patience
    )
    recorder = read_history(options.history, stop, size)
    generations = stop if polish is None else before_polish(stop, size)
    is_known = options.max_evaluations is not None and not is_traced(stop.max_evaluations)
    return Plan(
        generations,
        stop,
        recorder,
        bool(options.progress),
        polish,
        bool(options.noisy),
        int(generations.max_evaluations) if is_known and is_under_jit() else None,
        read_record(options.record, stop),
        origin.x0[0] if isinstance(origin, Start) and origin.x0 is not None else None,
    )


def with_patience(state: State, plan: Plan) -> State:
    """A state notes its last gain only while that is asked for."""
    if plan.stop.patience is None:
        return replace(state, last_gain=None)
    return replace(
        state, last_gain=state.last_gain or patience.from_now(state, plan.x0 is not None)
    )


def finish(
    loop: Loop, evaluate: Evaluator | None, plan: Plan, status: Array | None = None
) -> Result:
    """The result. A run that was ended from outside, with this `status`, is not polished."""
    state = polished = loop.state
    history = None
    if plan.recorder is not None and loop.table is not None:
        history = plan.recorder.finish(loop.table, loop.recorded, state)
    if plan.polish is not None and status is None and evaluate is not None:
        polished = polish_best(state, evaluate, plan.whole_stop, plan.polish)
    status = reason(polished, plan.stop) if status is None else status
    return summarise(polished, plan.stop, status, history, polished.nfev - state.nfev, plan.x0)
