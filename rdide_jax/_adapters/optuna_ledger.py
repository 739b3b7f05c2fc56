"""What a study's trials say, as points and values. Each trial is read once."""

import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from rdide_jax._adapters import optuna_notes as notes
from rdide_jax._adapters.optuna_space import Axis, Ranges
from rdide_jax._domain.outcome import Outcome

Point = tuple[float, ...]  # a variable for each of the ledger's axes


class Finding(NamedTuple):
    """A finished trial. In this order of fields, the better one is the lesser."""

    unfinished: bool  # it failed or was pruned
    violation: float
    losses: tuple[float, ...]  # infinite if there are none
    number: int
    constraints: dict[str, float]
    spare: bool  # it only varied the best trial


class Ledger:
    def __init__(self, identity: Any, signs: list[int]) -> None:
        """`signs` has -1 for each direction that is maximised, and 1 for the others."""
        self.identity, self._signs = identity, signs
        self.findings: dict[int, Finding] = {}  # by the trial's number, in the order of finishing
        self.points: dict[int, Point] = {}  # of those that lie in today's ranges
        self.at: dict[Point, Finding] = {}
        self.best: Finding | None = None  # of those
        self.ranges: dict[str, Ranges] = {}
        self.axes: dict[str, Axis] = {}
        self.constraints: list[str] = []
        self.plan: dict[str, Any] | None = None
        self.running: list[Any] = []
        self._first_open = 0

    @property
    def objectives(self) -> int | None:
        return len(self._signs) if len(self._signs) > 1 else None

    @property
    def problem(self) -> int:
        """It changes when a search can no longer go on."""
        axes = [(name, *(float(part or 0) for part in axis)) for name, axis in self.axes.items()]
        return zlib.crc32(repr((axes, self.constraints)).encode())

    def read(self, trials: list[Any]) -> None:
        new = [trial for trial in trials[self._first_open :] if trial.number not in self.findings]
        for trial in new:
            plan = notes.read(trial.system_attrs, notes.SEARCH)
            if plan and (self.plan is None or plan["trial"] > self.plan["trial"]):
                self.plan = plan
        self.running = [trial for trial in new if trial.state.name == "RUNNING"]
        # In an order that all processes agree on, for two trials may have tried one point.
        finished = [trial for trial in new if trial.state.is_finished()]
        finished.sort(key=lambda trial: (trial.datetime_complete, trial.number))
        for trial in finished:
            self._enter(trial)
        axes = {name: self.ranges[name].axis for name in sorted(self.ranges)}
        if axes != self.axes:
            self.axes, self.points, self.at, self.best = axes, {}, {}, None
            finished = [trials[number] for number in self.findings]
        for trial in finished:
            if (point := self.point_of(trial)) is not None:
                finding, self.points[trial.number] = self.findings[trial.number], point
                self.at.setdefault(point, finding)
                self.best = min(self.best or finding, finding)
        while self._first_open in self.findings:
            self._first_open += 1

    def pending(self, patience: int) -> list[Point]:
        """A trial whose process was killed stays running for good. It shows by being overtaken."""
        return [
            point
            for trial in self.running
            if sum(number > trial.number for number in self.findings) < patience
            and (point := self.point_of(trial)) is not None
        ]

    def point_of(self, trial: Any) -> Point | None:
        """What it was given, or else what it had. None if that is nothing, or is out of range."""
        given = notes.read(trial.system_attrs, notes.CHOICE) or {}
        if not (given or trial.params):
            return None
        point: list[float] = []
        for name, axis in self.axes.items():
            had = trial.distributions.get(name)
            noted = given.get(name) if isinstance(given.get(name), list) == axis.relative else None
            # The first trial after a change of range is given a number that it may not get to use.
            if noted is not None and (axis.relative or axis.holds(noted)):
                number = noted[0] if axis.relative else noted
            elif had is not None and not (axis.relative and had.single()):
                number = had.to_internal_repr(trial.params[name])
                number = Axis.of(had).share_of(number) if axis.relative else number
            else:  # it made no difference, so any number will do
                number = axis.at(np.random.default_rng([trial.number, len(point)]).random())
            if had is not None and not axis.holds(number):
                return None
            point.append(axis.encode(number))
        return tuple(point)

    def choice_at(self, point: Point) -> dict[str, Any]:
        """For a note."""
        return {
            name: [variable] if axis.relative else axis.decode(variable)
            for (name, axis), variable in zip(self.axes.items(), point, strict=True)
        }

    def outcome(self, findings: list[Finding]) -> Outcome:
        """A pruned trial has its last report, but never outranks one that was let finish."""
        losses = np.array([finding.losses for finding in findings])
        unfinished = np.array([finding.unfinished for finding in findings])[:, None]
        worst = losses.max(axis=0, where=~unfinished & (losses < np.inf), initial=-np.inf)
        losses = np.where(unfinished, np.maximum(losses, np.nextafter(worst, np.inf)), losses)
        limits: Any = [
            [
                one.constraints.get(name, np.inf if one.unfinished else 0.0)
                for name in self.constraints
            ]
            for one in findings
        ]
        limits = np.array(limits, float)
        return Outcome(
            losses if self.objectives else losses[:, 0],
            limits if self.constraints else None,
        )

    def _enter(self, trial: Any) -> None:
        unfinished, values = trial.state.name != "COMPLETE", trial.values
        if unfinished:
            report = trial.intermediate_values.get(trial.last_step, math.nan)
            values = [math.nan if trial.state.name == "FAIL" else report] * len(self._signs)
        losses = tuple(
            math.inf if math.isnan(value) else sign * value
            for sign, value in zip(self._signs, values, strict=True)
        )
        constraints = dict(getattr(trial, "constraints", {}))  # since Optuna 5
        violation = sum(max(value, 0) for value in constraints.values())
        spare = bool(notes.read(trial.system_attrs, notes.SPARE))
        self.findings[trial.number] = Finding(
            unfinished, violation, losses, trial.number, constraints, spare
        )
        self.constraints = sorted({*self.constraints, *constraints})
        for name, distribution in trial.distributions.items():
            if not distribution.single():
                self.ranges[name] = self.ranges.get(name, Ranges(distribution)).then(distribution)
