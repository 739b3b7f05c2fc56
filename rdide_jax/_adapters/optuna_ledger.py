"""What a study's trials say, as points and values. Each trial is read once."""

import math
import zlib
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from rdide_jax._adapters import optuna_notes as notes
from rdide_jax._adapters.optuna_repeats import Setting, Tried, setting_of
from rdide_jax._adapters.optuna_space import Axis, Ranges
from rdide_jax._problem.outcome import Outcome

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
        self._at: dict[Any, Finding] = {}  # by `_part` of those points
        self.best: Finding | None = None  # of those that keep to `fixed`
        self.fixed: Setting = {}  # the parameters that have no choice for now
        self.tried = Tried()
        self.last_overruled = -1  # the last trial that did not get all that we chose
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
        return zlib.crc32(repr((axes, self.constraints, *sorted(self.fixed.items()))).encode())

    def read(self, trials: list[Any], held: dict[str, Any]) -> None:
        """`held` has the values that a sampler around ours gives to every trial."""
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
        only = {name: own.only_number for name, own in self.ranges.items()}
        fixed = {name: at for name, at in only.items() if at is not None} | self.as_numbers(held)
        axes = {name: self.ranges[name].axis for name in sorted(self.ranges)}
        axes = {
            name: axis if axis.relative else axis.covering(fixed.get(name))
            for name, axis in axes.items()
        }
        if (axes, fixed) != (self.axes, self.fixed):
            self.axes, self.fixed, self.points, self._at, self.best = axes, fixed, {}, {}, None
            finished = [trials[number] for number in self.findings]
        for trial in finished:
            self._place(trial)
        while self._first_open in self.findings:
            self._first_open += 1

    def as_numbers(self, values: dict[str, Any]) -> Setting:
        """Those of the parameters that are searched."""
        return {
            name: self.ranges[name].latest.to_internal_repr(value)
            for name, value in values.items()
            if name in self.ranges
        }

    def as_variables(self, numbers: Setting) -> np.ndarray:
        """A point with NaN for the parameters that are left out."""

        def variable(name: str, axis: Axis) -> float:
            own = Axis.of(self.ranges[name].latest)
            return own.share_of(own.nearest(numbers[name])) if axis.relative else numbers[name]

        return np.array(
            [
                axis.encode(variable(name, axis)) if name in numbers else np.nan
                for name, axis in self.axes.items()
            ]
        )

    def keeps_to_fixed(self, point: Point) -> bool:
        return all(
            axis.relative or name not in self.fixed or variable == axis.encode(self.fixed[name])
            for (name, axis), variable in zip(self.axes.items(), point, strict=True)
        )

    def find(self, points: list[Point]) -> list[Finding | None]:
        """For each, the trial that it would repeat."""
        kinds = [*self.tried.kinds, frozenset(self.axes)]
        found = ((self._at.get(self._part(point, names)) for names in kinds) for point in points)
        return [next(filter(None, candidates), None) for candidates in found]

    def pending(self, patience: int) -> list[Point]:
        """A trial whose process was killed stays running for good. It shows by being overtaken."""
        return [
            point
            for trial in self.running
            if sum(number > trial.number for number in self.findings) < patience
            and (point := self.point_of(trial)) is not None
        ]

    def point_of(self, trial: Any) -> Point | None:
        """Its parameters, and for those that it lacks, what it was given. None if out of range."""
        given, own = notes.read(trial.system_attrs, notes.CHOICE) or {}, setting_of(trial)
        if not (given or own):
            return None
        point: list[float] = []
        for name, axis in self.axes.items():
            had = Axis.of(trial.distributions[name]) if name in own else None
            noted = given.get(name) if isinstance(given.get(name), list) == axis.relative else None
            number = noted[0] if noted is not None and axis.relative else noted
            if had is not None and not axis.relative:
                if not axis.holds(number := own[name]):
                    return None
            elif had is not None and not trial.distributions[name].single():
                if number is None or abs(had.at(number) - own[name]) > 1e-8 * (had.step or 0):
                    number = had.share_of(had.nearest(own[name]))
            elif number is None or not axis.holds(number):  # it made no difference
                number = axis.at(np.random.default_rng([trial.number, len(point)]).random())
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
        constraints = notes.read_constraints(trial)
        violation = sum(max(value, 0) for value in constraints.values())
        spare = bool(notes.read(trial.system_attrs, notes.SPARE))
        self.findings[trial.number] = Finding(
            unfinished, violation, losses, trial.number, constraints, spare
        )
        self.constraints = sorted({*self.constraints, *constraints})
        for name, distribution in trial.distributions.items():
            if name in self.ranges or not distribution.single():
                self.ranges[name] = self.ranges.get(name, Ranges(distribution)).then(distribution)
        self.tried.add(trial)

    def _place(self, trial: Any) -> None:
        point, finding = self.point_of(trial), self.findings[trial.number]
        given = notes.read(trial.system_attrs, notes.CHOICE) or {}
        if given.keys() >= self.axes.keys() and (point is None or self.choice_at(point) != given):
            self.last_overruled = max(self.last_overruled, trial.number)
        if point is None:
            return
        self.points[trial.number] = point
        for names in (trial.params, self.axes):
            self._at.setdefault(self._part(point, names), finding)
        if self.keeps_to_fixed(point):
            self.best = min(self.best or finding, finding)

    def _part(self, point: Point, names: Container[str]) -> tuple[float | None, ...]:
        return tuple(
            at if name in names else None for name, at in zip(self.axes, point, strict=True)
        )
