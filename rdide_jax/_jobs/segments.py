"""A compiled run that returns to the host every so many generations."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from rdide_jax._jax.pytree import bytes_of
from rdide_jax._jax.settings import outside_callers_mesh
from rdide_jax._jobs.trial_log import TrialLog
from rdide_jax._problem.objective import Objective
from rdide_jax._run.devices import call_on, spread
from rdide_jax._run.loop import begin, segment
from rdide_jax._run.plan import Loop, Plan, finish
from rdide_jax._run.recheck import Verdict
from rdide_jax._run.result import Result, in_layout, without_spare_rows
from rdide_jax._run.start import Start
from rdide_jax._run.uncounted import verdict_on
from rdide_jax._run.ways import gains_of
from rdide_jax._state.state import State, bare
from rdide_jax._state.trial_table import TrialTable, map_columns, trimmed, with_room
from rdide_jax._storage.identity import given_points, objective_digests, origin_digests

_SEGMENT_BYTES = 2**18  # of the trials of one segment, unless a single generation has more


class CompiledRunner:
    """The `Runner` of `run` and `resume`.

    Each call would copy a whole table of trials. So the host keeps that, and the loop has a short
    one, for the rows of one segment.
    """

    resumer, allows_edits, calls_in_hand = "resume", False, 0

    def __init__(
        self,
        mesh: Mesh | None,
        origin: Start | State,
        objective: Objective,
        plan: Plan,
    ) -> None:
        self._mesh, self._origin, self._objective, self.plan = mesh, origin, objective, plan
        self._evaluate = spread(objective, mesh)
        self._call = partial(call_on, mesh, gains=gains_of(origin.config, [self._evaluate]))
        first = self._call(begin, origin, self._evaluate, plan)
        self._now: tuple[Loop, int, TrialLog | None] = first, 0, None

    @property
    def loop(self) -> Loop:
        loop, _, log = self._now
        return loop if log is None else _with_trials(loop, log.table())

    @property
    def status(self) -> int:
        return self._now[1]

    @property
    def nfev(self) -> int:
        return int(self._now[0].state.nfev)

    def restart(self, loop: Loop) -> None:
        if loop.state is not self.loop.state:
            begun = self._call(begin, loop.state, self._evaluate, self.plan)
            loop = loop._replace(state=begun.state)
        log, table, size = None, loop.state.trials, len(loop.state.values)
        if table is not None:
            log, self._whole_rows = TrialLog.of(trimmed(table)), len(table.failed)
            rows = size * max(_SEGMENT_BYTES * len(table.failed) // (bytes_of(table) * size), 1)
            short = map_columns(lambda own: jnp.zeros((rows, *own.shape[1:]), own.dtype), table)
            loop = _with_trials(loop, replace(short, size=jnp.int32(0)))
        self._now = jax.tree.map(jnp.asarray, loop), 0, log
        self.advance(0)

    def advance(self, generations: int, meanwhile: Any = None) -> float:
        loop, _, log = self._now
        if (short := loop.state.trials) is not None:
            generations = min(generations, len(short.failed) // len(loop.state.values))
        loop, status = self._call(segment, loop, self._evaluate, self.plan, np.int32(generations))
        if log is not None and loop.state.trials is not None:
            log = log.extended(trimmed(loop.state.trials))
        # In one assignment, which Ctrl-C cannot split.
        self._now = _with_trials(loop, short), int(status), log
        return 0

    def result(self, status: int | None, with_history: bool = True) -> Result:
        (loop, _, log), plan = self._now, self.plan
        table = log and log.table()
        if status is not None and not with_history:
            loop = _with_trials(loop, None)._replace(table=None)
            result = self._call(finish, loop, None, replace(plan, recorder=None), np.int32(status))
            state = replace(result.state, trials=table)
            return replace(result, state=state, trials=in_layout(table, state.layout))
        loop = _with_trials(loop, table and with_room(table, table, self._whole_rows))
        if status is None:
            return without_spare_rows(self._call(finish, loop, self._evaluate, plan))
        return without_spare_rows(self._call(finish, loop, None, plan, np.int32(status)))

    def agreed(self, decision: tuple[int, int]) -> tuple[int, int]:
        if self._mesh is None or not self._mesh.is_multi_process:
            return decision
        with outside_callers_mesh():
            first, second = multihost_utils.broadcast_one_to_all(np.array(decision, np.int32))
        return int(first), int(second)

    def digests(self) -> dict[str, str]:
        return objective_digests(self._objective) | origin_digests(self._origin)

    def beside_state(self) -> dict[str, Any]:
        return {"witness": None}

    def verdict_on(self, saved: dict[str, Any]) -> Verdict | None:
        table, given = saved["state"].trials, given_points(self._origin)
        state = replace(bare(saved["state"]), trials=table and replace(table, aux=None))
        verdict, has_points = call_on(self._mesh, verdict_on, state, self._evaluate, given)
        return jax.device_get(verdict) if has_points else None

    def take_up(self, saved: dict[str, Any]) -> None:
        return


def _with_trials(loop: Loop, table: TrialTable | None) -> Loop:
    return loop._replace(state=replace(loop.state, trials=table))
