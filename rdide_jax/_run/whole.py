"""A whole run in one compiled call, with or without a progress bar."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from rdide_jax._batch.calling import call_compiled
from rdide_jax._jax.lanes import max_over_lanes
from rdide_jax._jax.progress import drawn
from rdide_jax._problem.objective import Evaluator
from rdide_jax._run.devices import call_on
from rdide_jax._run.loop import begin, drive, segment
from rdide_jax._run.plan import Loop, Plan, finish
from rdide_jax._run.result import Result
from rdide_jax._run.start import Start
from rdide_jax._run.stopping import Stop, is_running
from rdide_jax._run.ways import gains_of
from rdide_jax._state.state import State


def run_whole(mesh: Mesh | None, origin: Start | State, evaluate: Evaluator, plan: Plan) -> Result:
    if plan.progress:
        return call_on(mesh, _with_progress, origin, evaluate, replace(plan, progress=False))
    return call_on(mesh, drive, origin, evaluate, plan, gains=gains_of(origin.config, [evaluate]))


def _with_progress(origin: Start | State, evaluate: Evaluator, plan: Plan) -> Result:
    """A kernel cannot draw the bar, so the run pauses after each hundredth of its budget."""
    call = partial(call_compiled, gains=gains_of(origin.config, [evaluate]))
    generations = jnp.maximum(plan.stop.max_evaluations // origin.config.population_size // 100, 1)

    def go_on(carry: tuple[Loop, Array]) -> tuple[Loop, Array]:
        loop = call(segment, carry[0], evaluate, plan, generations)[0]
        return loop, drawn(_percent(loop.state, plan.stop), carry[1])

    first = call(begin, origin, evaluate, plan), jnp.int32(0)
    loop = lax.while_loop(lambda carry: carry[1] < 100, go_on, first)[0]
    return call(finish, loop, evaluate, plan)


def _percent(state: State, stop: Stop) -> Array:
    """How far the slowest run of the batch has come. Only one that has ended is at 100."""
    share = state.nfev.astype(jnp.float32) / stop.max_evaluations.astype(jnp.float32)
    percent = jnp.where(is_running(state, stop), jnp.minimum(jnp.floor(100 * share), 99), 100)
    return -max_over_lanes(-percent.astype(jnp.int32))
