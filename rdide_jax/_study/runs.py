"""All the runs of a comparison on one problem, and what is read from them."""

import dataclasses
import functools
from typing import Any

import numpy as np

TARGETS = np.logspace(2, -8, 51)  # errors, as in BBOB
_RELATIVE_TARGETS = np.logspace(0, -8, len(TARGETS))
_ROUNDING = 16  # times eps


@dataclasses.dataclass(frozen=True, eq=False)
class Runs:
    """The arrays have the axes (configuration, run), and those of a course a further one."""

    name: str  # as it was given. Problems of several dimensions may share it
    dimension: int
    given_minimum: float | None
    given_target: float | None
    is_built_in: bool
    has_instances: bool  # each run has a problem of its own
    budget: int
    x: np.ndarray  # flat
    values: np.ndarray  # at the answers, in the runs' own dtype; infinite where none is usable
    margins: np.ndarray  # under noise, by how much the true values may exceed those
    nfev: np.ndarray
    course_nfev: np.ndarray  # when the best value changed
    course_values: np.ndarray  # infinite in a slot that says nothing

    @functools.cached_property
    def minimum(self) -> float | None:
        """The given one, unless a run has gone below it by more than a target, or rounding."""
        if (given := self.given_minimum) is None or self.is_built_in:
            return given
        first = self._first_error(given)
        rounding = _ROUNDING * float(np.finfo(self.values.dtype).eps) * max(abs(given), first)
        least = given - max(TARGETS[-1] * _scale(first), rounding)
        return None if (self.values.astype(float) + 2 * self.margins < least).any() else given

    @functools.cached_property
    def target(self) -> float | None:
        """A value that counts as success."""
        if self.given_target is not None or self.minimum is None:
            return self.given_target
        return self.minimum + self.targets[-1]

    @functools.cached_property
    def reference(self) -> np.ndarray:
        """For each run, the value from which errors are measured."""
        values = self.values.astype(float)
        if self.minimum is not None:
            return np.full(values.shape[1], self.minimum)
        best = values.min(axis=0, initial=np.inf, where=np.isfinite(values))
        best = best if self.has_instances else np.full_like(best, best.min())
        return np.where(np.isfinite(best), best, 0)

    @property
    def errors(self) -> np.ndarray:
        return self.values.astype(float) - self.reference

    @property
    def floored_errors(self) -> np.ndarray:
        """A run may stop at its target, so it earns nothing by how far it lands below."""
        floor = -np.inf if self.target is None else self.target - self.reference
        return np.where(
            self.success & (self.target is not None), floor, np.maximum(self.errors, floor)
        )

    @property
    def success(self) -> np.ndarray:
        reached = self.target is None or self.values + self.margins <= self._rounded(self.target)
        return np.isfinite(self.values) & reached

    @functools.cached_property
    def targets(self) -> np.ndarray:
        first = self._first_error(self.reference)
        if self.minimum is None:
            return _RELATIVE_TARGETS * first
        return TARGETS if self.is_built_in else TARGETS * _scale(first)

    @functools.cached_property
    def evaluations(self) -> np.ndarray:
        found = []
        for level in self._rounded(self.reference + self.targets[:, None]):
            reached = self._is_usable & (self.course_values <= level[:, None])
            first = self.course_nfev.astype(float).min(axis=2, initial=np.inf, where=reached)
            found.append(np.where(self.values + self.margins <= level, first, np.inf))
        return np.stack(found, axis=2)

    def course(self, config: int, run: int) -> tuple[np.ndarray, np.ndarray]:
        """Evaluations in rising order, and the error of the best point after each."""
        usable = self._is_usable[config, run]
        nfev, places = np.unique(self.course_nfev[config, run, usable], return_index=True)
        return nfev, self.course_values[config, run, usable][places] - self.reference[run]

    def _first_error(self, reference: Any) -> float:
        """That of a usual first generation."""
        first = self.course_values.max(axis=2, initial=-np.inf, where=self._is_usable)
        gaps = first.astype(float) - reference
        return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1

    @functools.cached_property
    def _is_usable(self) -> np.ndarray:
        return self.course_values < np.inf

    def _rounded(self, values: Any) -> np.ndarray:
        """As the runs themselves saw them."""
        with np.errstate(over="ignore"):
            return np.asarray(values).astype(self.values.dtype)


def _scale(first_error: float) -> float:
    """Of the targets: a power of ten. A problem of tiny values would meet BBOB's at once."""
    return min(1, 10 ** np.ceil(np.log10(first_error)))
