"""A figure with its standard error, and whether it has fallen."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

BASELINE = Path(__file__).parent / "baseline.json"
STANDARD_ERRORS = 3  # of the difference. By chance, one figure in 700 falls so far


class Figure(NamedTuple):
    mean: float
    error: float
    is_loss: bool = False  # lower is better
    processor: str | None = None  # on which alone it holds

    @staticmethod
    def of(samples: Any, is_loss: bool = False) -> "Figure":
        """From the axes (problem, run). The problems are fixed, so only the runs are a sample."""
        samples = np.atleast_2d(np.asarray(samples, float))
        error = np.sqrt(samples.var(axis=1, ddof=1).mean() / samples.size)
        return Figure(float(samples.mean()), float(error), is_loss)

    @property
    def better(self) -> str:
        return "lower" if self.is_loss else "higher"

    def __str__(self) -> str:
        return f"{self.mean:.3f} ± {self.error:.3f}"


def verdict(now: Figure, baseline: Figure | None) -> str:
    if baseline is None:
        return "new"
    if now.processor != baseline.processor:
        return "other processor"
    gain = (now.mean - baseline.mean) * (-1 if now.is_loss else 1)
    noise = STANDARD_ERRORS * np.hypot(now.error, baseline.error)
    return "rose" if gain > noise else "held" if gain >= -noise else "FELL"  # NaN has fallen
