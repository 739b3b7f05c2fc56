"""The next point for a study: from `costly` while it is short, and then from `extended`.

In both, finished trials are known values. `costly` keeps nothing else, and takes running trials as
pending points. `extended` has a course, which a process repeats from its plan and the trials.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from rdide_jax._adapters.optuna_ledger import Ledger, Point
from rdide_jax._adapters.optuna_space import as_options
from rdide_jax._adapters.stepper import Stepper, usual_size
from rdide_jax._algorithm.costly import MOST_VARIABLES, costly, next_point
from rdide_jax._algorithm.extended import extended
from rdide_jax._algorithm.start import (
    Start,
    StartOptions,
    plain_first_state,
    read_needs,
    read_start,
)
from rdide_jax._algorithm.surrogate.observations import CAPACITY
from rdide_jax._base.compile import call_compiled
from rdide_jax._base.precision import on_the_cpu
from rdide_jax._base.pytree import take

MODELLED_TRIALS = CAPACITY
_MOST_PENDING = 32
_MOST_IDLE_BATCHES = 30  # of points that were all tried before, after which a trial stops waiting


def suits_the_model(ledger: Ledger) -> bool:
    return len(ledger.points) < MODELLED_TRIALS and len(ledger.axes) <= MOST_VARIABLES


def modelled_point(ledger: Ledger, key: int) -> Point:
    """The arrays are padded to fixed sizes, so a study compiles once."""
    points = list(ledger.points.values())
    pending = ledger.pending(2 * _MOST_PENDING)[-_MOST_PENDING:]
    known = np.array(points), ledger.outcome([ledger.findings[number] for number in ledger.points])
    rows, places = np.arange(CAPACITY), np.arange(_MOST_PENDING)
    arguments = (
        *take(known, rows % len(points)),
        rows < len(points),
        np.array(pending + points[:1])[np.minimum(places, len(pending))],
        places < len(pending),
    )
    options = StartOptions(
        **as_options(ledger.axes), key=key, config=costly(), objectives=ledger.objectives
    )
    with jax.enable_x64(True), on_the_cpu():
        start = read_start(options, read_needs(len(ledger.constraints), False, False))
        return tuple(call_compiled(_next_point, start, *arguments).tolist())


def _next_point(start: Start, *arguments: Any) -> Array:
    return next_point(plain_first_state(start), *arguments)


def new_plan(ledger: Ledger, number: int, key: int) -> dict[str, Any]:
    """A search that starts from the best trials. It holds only what JSON does."""
    size = max(usual_size(len(ledger.axes)), ledger.plan["size"] if ledger.plan else 0)
    while size < 2 * len(ledger.running):
        size *= 2
    starts = sorted(ledger.points, key=ledger.findings.__getitem__)
    starts = starts if ledger.objectives else starts[:size]  # any may be on the front
    return {"trial": number, "key": key, "size": size, "problem": ledger.problem, "starts": starts}


def is_current(plan: dict[str, Any] | None, ledger: Ledger) -> bool:
    if plan is None or plan["problem"] != ledger.problem:
        return False
    return len(ledger.running) <= plan["size"] and ledger.points.keys() >= set(plan["starts"])


class Search:
    def __init__(self, plan: dict[str, Any], ledger: Ledger) -> None:
        self.plan = plan
        self.used = set(plan["starts"])  # the numbers of the trials that it has learned from
        self._stepper = Stepper(
            **as_options(ledger.axes),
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
            found = [ledger.at[point] for point in self._batch if point in ledger.at]
            numbers = {finding.number for finding in found}
            idle = idle + 1 if numbers <= self.used else 0
            self.used |= numbers
            if len(found) < self.plan["size"]:
                return
            outcome = ledger.outcome(found)
            self._stepper.tell(outcome.value, outcome.inequalities)

    def free_points(self, ledger: Ledger) -> list[Point]:
        """Those that are neither known nor in hand."""
        taken = {*ledger.pending(2 * self.plan["size"])}
        return [one for one in dict.fromkeys(self._batch) if not (one in taken or one in ledger.at)]

    @property
    def _batch(self) -> list[Point]:
        return list(map(tuple, self._stepper.points.tolist()))
