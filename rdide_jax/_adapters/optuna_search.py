"""A search that is fed from a study's trials."""

from typing import Any

import numpy as np

from rdide_jax._adapters.optuna_ledger import Finding, Ledger, Point, point_of
from rdide_jax._adapters.optuna_space import Axis, numbers_of
from rdide_jax._adapters.stepper import Stepper, usual_size
from rdide_jax._algorithm.extended import extended
from rdide_jax._algorithm.roughness import LINE

_MOST_IDLE_BATCHES = 30  # of points that were all tried before, after which a trial stops waiting


def new_plan(
    ledger: Ledger, trials: list[Any], number: int, rng: np.random.Generator
) -> dict[str, Any]:
    """A search that starts from the best trials. It holds only what JSON does."""
    axes = dict(sorted(ledger.axes.items()))
    size = max(usual_size(len(axes)), ledger.plan["size"] if ledger.plan else 0)
    while size < 2 * len(ledger.running):
        size *= 2
    # The rest of the first batch is left to the search, which measures the roughness with it.
    starts = [finding.number for finding in sorted(ledger.findings.values())[: size - LINE]]
    return {
        "trial": number,
        "key": int(rng.integers(2**53)),
        "size": size,
        "constrained": ledger.constrained,
        "axes": {name: list(axis) for name, axis in axes.items()},
        "starts": starts,
        "x0": [
            [axis.encode(known.get(name, axis.draw(rng))) for name, axis in axes.items()]
            for known in (numbers_of(trials[start]) for start in starts)
        ],
    }


class Search:
    def __init__(self, plan: dict[str, Any]) -> None:
        self.plan = plan
        self._axes = {name: Axis(*fields) for name, fields in sorted(plan["axes"].items())}
        axes = self._axes.values()
        self._stepper = Stepper(
            np.array([axis.encode(axis.low) for axis in axes]),
            np.array([axis.encode(axis.high) for axis in axes]),
            plan["key"],
            extended(plan["size"]),
            x0=np.array(plan["x0"]),
            integer=np.array([axis.step is not None for axis in axes]),
            categorical=np.array([axis.categorical for axis in axes]),
            log=np.array([axis.log for axis in axes]),
            constrained=plan["constrained"],
        )
        self._batch = self._points()
        # These trials were not given their points, so the ledger cannot look them up.
        self._starts = dict(zip(self._batch, plan["starts"], strict=False))
        self.used = set(plan["starts"])  # the numbers of the trials that it has learned from

    def suits(self, ledger: Ledger) -> bool:
        same = self._axes == ledger.axes and self.plan["constrained"] == ledger.constrained
        return same and len(ledger.running) <= self.plan["size"]

    def catch_up(self, ledger: Ledger) -> None:
        """Go on until a point is needed that no trial has tried."""
        idle = 0
        while idle < _MOST_IDLE_BATCHES:
            found = [one for point in self._batch if (one := self._finding(ledger, point))]
            numbers = {finding.number for finding in found}
            idle = idle + 1 if numbers <= self.used else 0
            self.used |= numbers
            if len(found) < len(self._batch):
                return
            constraints = np.array([finding.constraint for finding in found])
            self._stepper.tell(_values(found), constraints if self.plan["constrained"] else None)
            self._batch = self._points()

    def free_points(self, ledger: Ledger) -> list[Point]:
        """Those that are neither known nor in hand."""
        taken = {point_of(trial) for trial in ledger.in_hand(2 * self.plan["size"])}
        points = dict.fromkeys(self._batch)
        return [
            point for point in points if point not in taken and not self._finding(ledger, point)
        ]

    def _finding(self, ledger: Ledger, point: Point) -> Finding | None:
        if point in self._starts:
            return ledger.findings.get(self._starts[point])
        return ledger.at.get(point)

    def _points(self) -> list[Point]:
        return [
            tuple(
                (name, axis.decode(variable))
                for (name, axis), variable in zip(self._axes.items(), row, strict=True)
            )
            for row in self._stepper.points.tolist()
        ]


def _values(batch: list[Finding]) -> np.ndarray:
    """A pruned trial has its last report, but never outranks one that was let finish."""
    losses = np.array([finding.loss for finding in batch])
    unfinished = np.array([finding.unfinished for finding in batch])
    worst = losses[~unfinished & (losses < np.inf)].max(initial=-np.inf)
    return np.where(unfinished, np.maximum(losses, np.nextafter(worst, np.inf)), losses)
