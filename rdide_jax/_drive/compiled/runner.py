"""A compiled run that returns to the host every so many generations."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from rdide_jax._base.meshes import outside_callers_mesh
from rdide_jax._base.pytree import take
from rdide_jax._base.ranking import Score
from rdide_jax._checkpoint.identity import objective_digests, origin_digests
from rdide_jax._core.host_state import bare
from rdide_jax._core.state import State, tolerance_of
from rdide_jax._domain.objective import Evaluator, Objective
from rdide_jax._drive.compiled.devices import call_on, spread
from rdide_jax._drive.compiled.gains import gains_of
from rdide_jax._drive.compiled.loop import begin, segment
from rdide_jax._lifecycle.plan import Loop, Plan, finish
from rdide_jax._lifecycle.recheck import (
    best_and_members,
    evaluated_rows,
    given_points,
    score_at,
    still_agrees,
    usual_sizes,
)
from rdide_jax._lifecycle.result import Result, without_spare_rows
from rdide_jax._lifecycle.start import Start


class CompiledRunner:
    """The `Runner` of `run` and `resume`."""

    resumer, calls_in_hand = "resume", 0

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
        self._now: tuple[Loop, int] = self._call(begin, origin, self._evaluate, plan), 0

    @property
    def loop(self) -> Loop:
        return self._now[0]

    @property
    def status(self) -> int:
        return self._now[1]

    @property
    def nfev(self) -> int:
        return int(self.loop.state.nfev)

    def restart(self, loop: Loop) -> None:
        if loop.state is not self.loop.state:
            begun = self._call(begin, loop.state, self._evaluate, self.plan)
            loop = loop._replace(state=begun.state)
        self._now = jax.tree.map(jnp.asarray, loop), 0
        self.advance(0)

    def advance(self, generations: int, meanwhile: Any = None) -> float:
        arguments = self.loop, self._evaluate, self.plan, np.int32(generations)
        loop, status = self._call(segment, *arguments)
        self._now = loop, int(status)  # in one assignment, which Ctrl-C cannot split
        return 0

    def result(self, status: int | None, with_history: bool = True) -> Result:
        loop, plan = self.loop, self.plan
        if not with_history:
            loop, plan = loop._replace(table=None), replace(plan, recorder=None)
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

    def has_problem_of(self, saved: dict[str, Any]) -> bool | None:
        """A digest tells all about a function that JAX computes, but not about a callback in it."""
        if self._objective.is_cheap or self._objective.noisy:
            return None
        state = bare(saved["state"])
        points, known = jax.device_get(call_on(self._mesh, best_and_members, state))
        if not len(rows := evaluated_rows(points, known, given_points(self._origin))):
            return None

        def again() -> Score:
            return jax.device_get(
                call_on(self._mesh, _score, state, self._evaluate, points[rows[0]])
            )

        is_same = still_agrees(again, take(known, rows[0]), lambda: usual_sizes(state))
        return False if is_same is False else None

    def take_up(self, saved: dict[str, Any]) -> None:
        return


def _score(state: State, evaluate: Evaluator, point: Array) -> Score:
    now = score_at(evaluate, point, len(state.values), tolerance_of(state))
    return jax.tree.map(lambda part: part.astype(state.values.dtype), now)
