"""What a run returns."""

from collections import Counter
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._jax.pytree import PyTree, is_traced, pytree, select, take
from rdide_jax._problem.layout import Layout
from rdide_jax._problem.status import Status, first_failing_status
from rdide_jax._run.history import History
from rdide_jax._run.stopping import Stop, has_reached_target
from rdide_jax._state.archive import Front, balanced
from rdide_jax._state.state import State, best_score
from rdide_jax._state.trial_table import TrialTable, filled, trimmed

_ORDERLY = (
    Status.RUNNING,
    Status.MAX_EVALUATIONS,
    Status.TARGET_REACHED,
    Status.CONVERGED,
    Status.STOPPED_BY_CALLBACK,
    Status.MAX_SECONDS,
    Status.NO_IMPROVEMENT,
)


@pytree
class Result:
    """The outcome of a run. It is a pytree, so under `vmap` each field gains leading axes.

    Attributes:
        x: the best point, with the structure, shapes and dtypes of the bounds.
        fun: its value. Under noise, `extended` gives the mean of fresh evaluations there.
        violation: the sum of what its constraints and equalities miss by; 0 if it is feasible.
        success: a finite, feasible point was found, and the target, if any, was reached.
        status: why the run ended, as a `Status`; `message` gives it in words.
        nfev: how many points were evaluated.
        njev: at how many of those the polish also took a gradient.
        nit: how many generations followed the first population.
        history: a `History`, if one was asked for.
        state: what `resume` and `save` take.
        aux: with `has_aux`, what `fn` returned beside its value at `x`.
        front: with `objectives`, the best trade-offs: their `x`, their `fun`, and their number,
            `size`. `x` is then a balanced one of them, and `fun` its values.
        trials: with `record`, every evaluation: `x`, `fun`, `violation`, `failed`, `aux`, and their
            number, `size`. Its `to_pandas()` gives a data frame.
    """

    x: PyTree
    fun: Array
    violation: Array
    success: Array
    status: Array
    nfev: Array
    njev: Array
    nit: Array
    history: History | None
    state: State
    aux: PyTree = None
    front: Front | None = None
    trials: TrialTable | None = None

    @property
    def message(self) -> Any:
        """The status in words: a string, or for a batch an array of strings."""
        return np.array([status.message for status in Status], object)[np.asarray(self.status)]

    def __repr__(self) -> str:
        if is_traced(self.status) or not isinstance(self.status, Array | np.ndarray | np.integer):
            return f"Result(fun={self.fun}, status={self.status}, ...)"
        lines = self._describe_batch() if np.ndim(self.status) else self._describe_run()
        return "\n".join(f"{name:>9}: {text}" for name, text in lines.items())

    def _describe_run(self) -> dict[str, str]:
        status = Status(int(self.status))
        with np.printoptions(precision=6, threshold=8, linewidth=10_000):
            bare = jax.tree.map(lambda leaf: np.asarray(leaf).view(_BareArray), self.x)
            x = " ".join(str(bare).split())
        lines = {
            "success": str(bool(self.success)),
            "status": f"{status.name}: {status.message}",
            "fun": " ".join(f"{value:.8g}" for value in np.ravel(self.fun).tolist()),
            "x": x if len(x) < 200 else x[:200] + " ...",
            "nfev": f"{int(self.nfev):,} in {int(self.nit):,} generations",
        }
        if self.front is not None:
            lines["front"] = f"{int(self.front.size):,} points"
        if self.violation:
            lines["violation"] = f"{float(self.violation):.8g}"
        return lines

    def _describe_batch(self) -> dict[str, str]:
        if not np.size(self.status):
            return {"runs": "none"}
        statuses = Counter(np.ravel(self.status).tolist()).most_common()
        nfev, summary = np.asarray(self.nfev), {}
        if isinstance(self.front, Front):
            summary["front"] = f"{np.min(self.front.size):,} to {np.max(self.front.size):,} points"
        elif self.front is None:
            fun = np.sort(self.fun, axis=None)
            summary["fun"] = (
                f"best {fun[0]:.6g}, median {fun[fun.size // 2]:.6g}, worst {fun[-1]:.6g}"
            )
        return {
            "runs": " x ".join(map(str, np.shape(self.status))),
            "success": f"{np.sum(self.success):,} of {nfev.size:,}",
            "status": ", ".join(f"{count:,} {Status(code).name}" for code, count in statuses),
            **summary,
            "nfev": f"{nfev.min():,} to {nfev.max():,}",
        }


class _BareArray(np.ndarray):
    """Prints as its numbers alone, even inside a dict or a tuple."""

    __repr__ = np.ndarray.__str__


def summarise(
    state: State,
    stop: Stop,
    ended_by: Array,
    history: History | None,
    njev: Array | int = 0,
    x0: Array | None = None,
) -> Result:
    """The result of a run that ended for the reason `ended_by`. If it never began, x is `x0`."""
    x0 = jnp.full_like(state.kept_member, jnp.nan) if x0 is None else x0
    best = best_score(state)
    violation = jnp.zeros_like(state.first_best) if best.violation is None else best.violation
    # A bad input or an interruption is the better explanation of a missing answer.
    finished = reduce(or_, (ended_by == status.value for status in _ORDERLY))
    flaw = first_failing_status(
        (violation == 0, Status.INFEASIBLE),
        ((best.value < jnp.inf).all(), Status.NO_FINITE_VALUE),
        ((best.value > -jnp.inf).all(), Status.UNBOUNDED),
    )
    sound = flaw == Status.RUNNING.value
    success = sound & (finished | (ended_by == Status.INTERRUPTED.value))
    if stop.target is not None:
        success &= has_reached_target(state, stop)
    return Result(
        x=select(state.generation > 0, state.best_x, state.layout.unflatten(x0)),
        fun=best.value,
        violation=violation,
        success=success,
        status=jnp.where(finished & ~sound, flaw, ended_by),
        nfev=state.nfev,
        njev=jnp.asarray(njev, jnp.int32),
        nit=state.nit,
        history=history,
        state=state,
        aux=state.aux if state.archive is None else take(state.aux, balanced(state.archive)),
        front=state.front,
        trials=state.trials and in_layout(filled(state.trials), state.layout),
    )


def in_layout(table: Any, layout: Layout) -> Any:
    """A front or a table of trials, whose flat points get the user's structure."""
    return table and replace(table, x=layout.unflatten(table.x, copy=False))


def without_spare_rows(result: Result) -> Result:
    """Trim the trials of one run, unless it is traced and so must keep its shapes."""
    if result.trials is None or is_traced(result):
        return result
    return replace(result, trials=trimmed(result.trials))
