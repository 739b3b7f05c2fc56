"""What a study's trials say, read once each.

The sampler leaves notes on trials, chiefly the plan of a search, on the trial that began it, and
the point that each was given. A search is repeatable, so these bring any process up to date.
"""

import math
from typing import Any, NamedTuple

from rdide_jax._adapters.optuna_space import Axis

PLAN, POINT = "rdide_jax:plan", "rdide_jax:point"
SPARE = "rdide_jax:spare"  # the search had no point for this trial

Point = tuple[tuple[str, float], ...]


def point_of(trial: Any) -> Point | None:
    noted = trial.system_attrs.get(POINT)
    return None if noted is None else tuple(sorted(noted.items()))


class Finding(NamedTuple):
    """A finished trial. In this order of fields, the better one is the lesser."""

    unfinished: bool  # it failed or was pruned
    violation: float
    loss: float  # infinite if there is none
    number: int
    constraint: float  # the largest; infinite for one that did not get as far


class Ledger:
    def __init__(self, identity: Any, maximises: bool) -> None:
        self.identity, self._sign = identity, -1 if maximises else 1
        self.findings: dict[int, Finding] = {}  # by the trial's number, in the order of finishing
        self.at: dict[Point, Finding] = {}
        self.best: Finding | None = None
        self.axes: dict[str, Axis] = {}
        self.steady: dict[str, Any] = {}  # the distributions that are the same in every trial
        self.constrained = False
        self.plan: dict[str, Any] | None = None
        self.running: list[Any] = []
        self._first_open = 0

    def read(self, trials: list[Any]) -> None:
        new = [trial for trial in trials[self._first_open :] if trial.number not in self.findings]
        for trial in new:
            plan = trial.system_attrs.get(PLAN)
            if plan and (self.plan is None or plan["trial"] > self.plan["trial"]):
                self.plan = plan
        self.running = [trial for trial in new if trial.state.name == "RUNNING"]
        finished = (trial for trial in new if trial.state.is_finished())
        # In an order that all processes agree on, for two trials may have tried one point.
        for trial in sorted(finished, key=lambda trial: (trial.datetime_complete, trial.number)):
            self._enter(trial)
        while self._first_open in self.findings:
            self._first_open += 1

    def in_hand(self, patience: int) -> list[Any]:
        """A trial whose process was killed stays running for good. It shows by being overtaken."""
        return [
            trial
            for trial in self.running
            if sum(number > trial.number for number in self.findings) < patience
        ]

    def _enter(self, trial: Any) -> None:
        unfinished = trial.state.name != "COMPLETE"
        value = trial.intermediate_values.get(trial.last_step) if unfinished else trial.value
        lost = value is None or math.isnan(value) or trial.state.name == "FAIL"
        constraints = getattr(trial, "constraints", {})  # since Optuna 5
        worst = max(constraints.values(), default=math.inf if unfinished else 0.0)
        loss = math.inf if lost else self._sign * value
        finding = Finding(unfinished, max(worst, 0), loss, trial.number, worst)
        self.findings[trial.number] = finding
        self.best = min(self.best or finding, finding)
        self.constrained |= bool(constraints)
        if (point := point_of(trial)) is not None:
            self.at.setdefault(point, finding)
        for name, distribution in trial.distributions.items():
            if self.steady.get(name) == distribution or distribution.single():
                continue
            axis = Axis.of(distribution)
            if name in self.axes:
                self.steady.pop(name, None)
                self.axes[name] = self.axes[name].covering(axis)
            else:
                self.steady[name], self.axes[name] = distribution, axis
