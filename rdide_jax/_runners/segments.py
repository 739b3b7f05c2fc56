"""A compiled run that returns to the host every so many generations."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithm.start import Start
from rdide_jax._algorithm.state import State
from rdide_jax._base import fingerprint
from rdide_jax._checkpoint.journal import digest_arrays
from rdide_jax._domain.objective import Evaluator, Objective
from rdide_jax._loop.driver import Loop, Plan, begin, finish, proceed
from rdide_jax._loop.result import Result
from rdide_jax._loop.stopping import reason


class Segments:
    """The `Runner` of `run` and `resume`."""

    resumer = "resume"

    def __init__(
        self,
        call: Callable[..., Any],
        origin: Start | State,
        objective: Objective,
        evaluate: Evaluator,
        plan: Plan,
    ) -> None:
        self._call, self._origin, self._objective, self._evaluate = (
            call,
            origin,
            objective,
            evaluate,
        )
        self.plan = plan
        self._now: tuple[Loop, int] = call(begin, origin, evaluate, plan), 0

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
            loop = loop._replace(
                state=self._call(begin, loop.state, self._evaluate, self.plan).state
            )
        self._now = jax.tree.map(jnp.asarray, loop), 0
        self.advance(0)

    def advance(self, generations: int) -> float:
        loop, status = self._call(
            _segment, self.loop, self._evaluate, self.plan, np.int32(generations)
        )
        self._now = loop, int(status)  # in one assignment, which Ctrl-C cannot split
        return 0

    def result(self, status: int | None, with_history: bool = True) -> Result:
        loop, plan = self.loop, self.plan
        if not with_history:
            loop, plan = loop._replace(table=None), replace(plan, recorder=None)
        if status is None:
            return self._call(finish, loop, self._evaluate, plan)
        return self._call(finish, loop, None, plan, np.int32(status))

    def digests(self) -> dict[str, str]:
        return objective_digests(self._objective) | origin_digests(self._origin)

    def has_function_of(self, state: State) -> bool:
        return False  # a trace tells the whole truth


def objective_digests(objective: Objective) -> dict[str, str]:
    traced = objective.functions[max(objective.functions)]
    parts = [f"{name} {function.digest()}" for name, function in traced.items()]
    return {
        "fn": fingerprint.digest((parts, digest_arrays(objective.args))),
        "noisy, residuals or has_aux": str(
            (objective.noisy, objective.residuals, objective.has_aux)
        ),
    }


def origin_digests(origin: Start | State | None) -> dict[str, str]:
    return {"x0": digest_arrays(origin.x0)} if isinstance(origin, Start) else {}


def _segment(loop: Loop, evaluate: Evaluator, plan: Plan, generations: Array) -> tuple[Loop, Array]:
    loop = proceed(loop, evaluate, plan, until=loop.recorded + generations)
    return loop, reason(loop.state, plan.stop)
