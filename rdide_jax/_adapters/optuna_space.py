"""Optuna's distributions as variables of a search."""

import math
from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    """A parameter's range, in the numbers that Optuna stores. A category is its index."""

    low: float
    high: float
    step: float | None
    log: bool
    categorical: bool

    @classmethod
    def of(cls, distribution: Any) -> "Axis":
        if hasattr(distribution, "choices"):
            return cls(0, len(distribution.choices) - 1, 1, False, True)
        return cls(distribution.low, distribution.high, distribution.step, distribution.log, False)

    def covering(self, other: "Axis") -> "Axis":
        if (self.log, self.categorical) != (other.log, other.categorical):
            return other
        return self._replace(low=min(self.low, other.low), high=max(self.high, other.high))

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

    def draw(self, rng: np.random.Generator) -> float:
        margin = (self.step or 0) / 2  # so that the steps at the ends get a whole share
        low, high, share = self.low - margin, self.high + margin, rng.random()
        if self.log:
            return math.exp((1 - share) * math.log(low) + share * math.log(high))
        return (1 - share) * low + share * high


def nearest_value(distribution: Any, number: float) -> Any:
    """What `trial.suggest_...` is to return."""
    axis = Axis.of(distribution)
    return distribution.to_external_repr(float(axis.decode(axis.encode(number))))


def numbers_of(trial: Any) -> dict[str, float]:
    return {
        name: distribution.to_internal_repr(trial.params[name])
        for name, distribution in trial.distributions.items()
    }
