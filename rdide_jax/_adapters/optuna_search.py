"""The next point for a study: from `costly` while it is short, and then from `extended`.

In both, finished trials are known values. `costly` keeps nothing else, and takes running trials as
pending points. `extended` has a course, which a process repeats from its plan and the trials.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._adapters.common import open_session
from rdide_jax._adapters.optuna_ledger import Ledger, Point
from rdide_jax._adapters.optuna_repeats import Setting
from rdide_jax._adapters.optuna_space import as_options
from rdide_jax._algorithms.costly.algorithm import MOST_VARIABLES, costly, screening, with_results
from rdide_jax._algorithms.costly.cube import shares_of
from rdide_jax._algorithms.costly.observations import CAPACITY
from rdide_jax._algorithms.extended.algorithm import extended
from rdide_jax._algorithms.operators import clamp
from rdide_jax._batch.calling import call_compiled
from rdide_jax._host.choosing import screened
from rdide_jax._host.session import settings_for, start_on_host
from rdide_jax._jax.pytree import take
from rdide_jax._problem.options import Options
from rdide_jax._run.start import Start, plain_first_state

MODELLED_TRIALS = CAPACITY
_MOST_PENDING = 32
_MOST_IDLE_BATCHES = 30  # of points that were all tried before, after which a trial stops waiting


def suits_the_model(ledger: Ledger, is_one_off: bool) -> bool:
    """The course of `extended` has no place for a trial with other parameters fixed."""
    is_short = len(ledger.points) < MODELLED_TRIALS
    return (is_short or is_one_off) and len(ledger.axes) <= MOST_VARIABLES


def modelled_point(ledger: Ledger, key: int, fixed: Setting) -> Point:
    """The arrays are padded to fixed sizes, so a study compiles once."""
    numbers = list(ledger.points)
    if len(numbers) > CAPACITY:  # the best, and the newest of the rest
        best = set(sorted(numbers, key=ledger.findings.__getitem__)[: CAPACITY // 2])
        numbers = sorted(numbers, key=best.__contains__)[-CAPACITY:]
    points = [ledger.points[number] for number in numbers]
    pending = ledger.pending(2 * _MOST_PENDING)[-_MOST_PENDING:]
    known = np.array(points), ledger.outcome([ledger.findings[number] for number in numbers])
    rows, places, given = np.arange(CAPACITY), np.arange(_MOST_PENDING), ledger.as_variables(fixed)
    arguments = (
        (*take(known, rows % len(points)), rows < len(points)),
        np.array(pending + points[:1])[np.minimum(places, len(pending))],
        places < len(pending),
        given,
    )
    options = Options(
        **as_options(ledger.axes),
        key=key,
        config=costly(),
        objectives=ledger.objectives,
        constrained=len(ledger.constraints),
    )

    def exact(points: np.ndarray) -> Any:
        return np.where(np.isnan(given), points, given).tolist()

    def repeats(points: np.ndarray) -> list[bool]:
        return list(map(bool, ledger.find(exact(points))))

    start = start_on_host(options)
    with settings_for(start.layout):
        acquisition, candidates = call_compiled(_screening, start, *arguments)
        return tuple(exact(screened(acquisition, candidates, repeats)[1]))


def _screening(start: Start, results: Any, pending: Array, waiting: Array, fixed: Array) -> Any:
    state = with_results(plain_first_state(start), *results)
    pending, members = (
        clamp(state.space.encode(rows), state.space.search_box) for rows in (pending, fixed[None])
    )
    acquisition, candidates = screening(state, pending, waiting, jnp.int32(0))
    shares = jnp.where(jnp.isnan(fixed), jnp.nan, shares_of(state.space, members)[0])
    return replace(acquisition, fixed=shares), candidates


def new_plan(ledger: Ledger, number: int, key: int) -> dict[str, Any]:
    """A search that starts from the best trials. It holds only what JSON does."""
    size = max(extended().size_for(len(ledger.axes)), ledger.plan["size"] if ledger.plan else 0)
    while size < 2 * len(ledger.running):
        size *= 2
    usable = (number for number, point in ledger.points.items() if ledger.keeps_to_fixed(point))
    starts = sorted(usable, key=ledger.findings.__getitem__)
    starts = starts if ledger.objectives else starts[:size]  # any may be on the front
    return {"trial": number, "key": key, "size": size, "problem": ledger.problem, "starts": starts}


def is_current(plan: dict[str, Any] | None, ledger: Ledger) -> bool:
    if plan is None or plan["problem"] != ledger.problem or ledger.last_overruled >= plan["trial"]:
        return False
    return len(ledger.running) <= plan["size"] and ledger.points.keys() >= set(plan["starts"])


class Search:
    def __init__(self, plan: dict[str, Any], ledger: Ledger) -> None:
        self.plan = plan
        self.used = set(plan["starts"])  # the numbers of the trials that it has learned from
        options = as_options(ledger.axes)
        held = {name: at for name, at in ledger.fixed.items() if not ledger.axes[name].relative}
        given = ledger.as_variables(held)
        for end in ("lower", "upper"):
            options[end] = np.where(np.isnan(given), options[end], given)
        self._session = open_session(
            **options,
            key=plan["key"],
            config=extended(plan["size"]),
            x0=np.array([ledger.points[number] for number in plan["starts"]]),
            known=ledger.outcome([ledger.findings[number] for number in plan["starts"]]),
            constrained=len(ledger.constraints),
            objectives=ledger.objectives,
        )

    def catch_up(self, ledger: Ledger) -> None:
        """Go on until a point is needed that no trial has tried."""
        idle = 0
        while idle < _MOST_IDLE_BATCHES:
            found = list(filter(None, ledger.find(self._batch)))
            numbers = {finding.number for finding in found}
            idle = idle + 1 if numbers <= self.used else 0
            self.used |= numbers
            if len(found) < self.plan["size"]:
                return
            self._session = self._session.told(ledger.outcome(found))[0]

    def free_points(self, ledger: Ledger) -> list[Point]:
        """Those that are neither known nor in hand."""
        taken = {*ledger.pending(2 * self.plan["size"])}
        found = dict(zip(self._batch, ledger.find(self._batch), strict=True))
        return [one for one in found if not (one in taken or found[one])]

    @property
    def _batch(self) -> list[Point]:
        return list(map(tuple, np.asarray(self._session.points).tolist()))
