"""Optuna's distributions as variables of a search."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# A range depends on other parameters if so many have each lasted for fewer than so many trials.
_BRIEF_RANGES, _BRIEF_TRIALS = 3, 5


class Axis(NamedTuple):
    """A parameter's range, in the numbers that Optuna stores. A category is its index."""

    low: float
    high: float
    step: float | None = None
    log: bool = False
    categorical: bool = False
    relative: bool = False  # its numbers are shares of whatever range a trial has

    @classmethod
    def of(cls, distribution: Any) -> "Axis":
        if hasattr(distribution, "choices"):
            return cls(0, len(distribution.choices) - 1, 1, categorical=True)
        return cls(distribution.low, distribution.high, distribution.step, distribution.log)

    def holds(self, number: float) -> bool:
        return abs(self.nearest(number) - number) <= 1e-8 * (self.step or 0)

    def covering(self, number: float | None) -> "Axis":
        """A parameter may be fixed at a number that its range lacks."""
        if number is None or self.holds(number):
            return self
        low, high = min(self.low, number), max(self.high, number)
        return Axis(low, high, log=self.log and low > 0)

    def numbers_from(self, number: float) -> Iterator[float]:
        """Its other steps, the nearest first."""
        variable, ends = self.encode(number), (self.encode(self.low), self.encode(self.high))
        for gap in range(1, int(max(variable - ends[0], ends[1] - variable)) + 1):
            others = variable + gap, variable - gap
            yield from (self.decode(other) for other in others if ends[0] <= other <= ends[1])

    def nearest(self, number: float) -> float:
        return float(self.decode(self.encode(number)))

    def encode(self, number: float) -> float:
        """The nearest value of the variable, which counts steps where there are any."""
        number = float(min(max(number, self.low), self.high))
        if self.step is None:
            return number
        return float(round(number if self.log else (number - self.low) / self.step))

    def decode(self, variable: float) -> float:
        if self.step is None or self.log:
            return variable
        return min(self.low + variable * self.step, self.high)

    def at(self, share: float) -> float:
        low, high = self._ends()
        number = (1 - share) * low + share * high
        return self.nearest(math.exp(number) if self.log else number)

    def share_of(self, number: float) -> float:
        low, high = self._ends()
        return ((math.log(number) if self.log else number) - low) / (high - low)

    def _ends(self) -> tuple[float, float]:
        margin = (self.step or 0) / 2  # so that the steps at the ends get a whole share
        low, high = self.low - margin, self.high + margin
        return (math.log(low), math.log(high)) if self.log else (low, high)


class Ranges(NamedTuple):
    """The distributions that one parameter has had. The search follows the latest.

    If they keep changing, they depend on other parameters. A number would then often lie outside
    the range that its trial turns out to have, so the search chooses a share of that range.
    """

    latest: Any  # of those that leave a choice
    last: Any = None  # of all
    trials: int = 0  # that have had the last, in a row
    brief_ones: int = -1  # the first is no change

    def then(self, distribution: Any) -> "Ranges":
        if distribution == self.last:
            return self._replace(trials=self.trials + 1)
        latest = self.latest if distribution.single() else distribution
        return Ranges(latest, distribution, 1, self.brief_ones + (self.trials < _BRIEF_TRIALS))

    @property
    def axis(self) -> Axis:
        is_relative = self.brief_ones >= _BRIEF_RANGES
        return Axis(0, 1, relative=True) if is_relative else Axis.of(self.latest)

    @property
    def only_number(self) -> float | None:
        """If its range has shrunk to one point."""
        return Axis.of(self.last).low if self.last.single() and not self.axis.relative else None


def as_options(axes: dict[str, Axis]) -> dict[str, Any]:
    """The arguments of `run` that describe this space."""
    rows = [
        (axis.encode(axis.low), axis.encode(axis.high), bool(axis.step), axis.categorical, axis.log)
        for axis in axes.values()
    ]
    names = "lower", "upper", "integer", "categorical", "log"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))
