"""Why a run ended."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np

from rdide_jax._jax.pytree import is_traced


class Status(enum.IntEnum):
    """The values of `Result.status`. `message` gives each in words.

    >>> rdide_jax.Status.TARGET_REACHED.message
    'the target was reached'
    """

    RUNNING = 0
    MAX_EVALUATIONS = 1
    TARGET_REACHED = 2
    CONVERGED = 3
    STOPPED_BY_CALLBACK = 4
    INTERRUPTED = 5
    NO_FINITE_VALUE = 6
    INFEASIBLE = 7
    UNBOUNDED = 8
    INVALID_BOUNDS = 9
    INVALID_X0 = 10
    INVALID_SETTING = 11
    INVALID_BUDGET = 12
    TELL_WITHOUT_ASK = 13
    MAX_SECONDS = 14
    NO_IMPROVEMENT = 15

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "the run has not ended",
    Status.MAX_EVALUATIONS: "the evaluation budget is spent",
    Status.TARGET_REACHED: "the target was reached",
    Status.CONVERGED: "the population has converged",
    Status.STOPPED_BY_CALLBACK: "the callback asked to stop",
    Status.INTERRUPTED: "an exception interrupted the run",
    Status.NO_FINITE_VALUE: "no finite value was seen at any feasible point",
    Status.INFEASIBLE: "no point met the constraints; x violates them least",
    Status.UNBOUNDED: "the objective is -inf at x",
    Status.INVALID_BOUNDS: "a bound is not allowed, or no allowed value lies between two bounds",
    Status.INVALID_X0: "x0 is outside the box",
    Status.INVALID_SETTING: "a stopping rule or a setting of config is NaN or out of range",
    Status.INVALID_BUDGET: "max_evaluations is below one population or above 2,147,483,647",
    Status.TELL_WITHOUT_ASK: "tell was given a state that ask had not returned",
    Status.MAX_SECONDS: "the time limit was reached",
    Status.NO_IMPROVEMENT: "the last `patience` evaluations brought no gain worth having",
}


def first_failing_status(*checks: tuple[Any, Status]) -> Any:
    """The status of the first check that does not hold, or RUNNING."""
    xp: Any = jnp if is_traced([holds for holds, _ in checks]) else np
    found = xp.int32(Status.RUNNING)
    for holds, status in reversed(checks):
        found = xp.where(holds, found, np.int32(status))
    return found
