"""What `compare` returns."""

import dataclasses
import functools
import os
from typing import Any

import numpy as np

from rdide_jax._run.result import Result
from rdide_jax._study import iohanalyzer, statistics, tables
from rdide_jax._study.runs import Runs
from rdide_jax._system.extras import import_extra


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Several configurations on the same problems and seeds. Print it to see its table.

    The arrays are NumPy's, and have the axes (configuration, problem, run), or the first of those.

    Attributes:
        configs: the configurations' names.
        problems: the problems' names.
        results: by name, what `run_many` would have returned for each configuration.
    """

    configs: tuple[str, ...]
    problems: tuple[str, ...]
    results: dict[str, Result]
    _runs: list[Runs]  # for each problem

    @property
    def errors(self) -> np.ndarray:
        """How far each run ended above the problem's `minimum`, or else above the best run.

        A `minimum` counts as unknown if a run has gone below it.
        A run that found no feasible point with a value has an infinite error. Under noise, the
        error is that of a mean of fresh evaluations at the run's answer.
        """
        return self._gathered("errors")

    @property
    def success(self) -> np.ndarray:
        """Whether each run reached the target. Without one, whether it found a usable point."""
        return self._gathered("success")

    @property
    def nfev(self) -> np.ndarray:
        """How many points each run evaluated."""
        return self._gathered("nfev")

    @property
    def targets(self) -> np.ndarray:
        """With axes (problem, target), the 51 errors by which `plot_ecdf` measures progress.

        They are BBOB's, from 100 to 1e-8, and smaller by a power of ten for a problem of your own
        whose first errors are below 0.1. Where the minimum is not known, they fall from the error
        of a usual first generation to 1e-8 of that.
        """
        return np.array([runs.targets for runs in self._runs])

    @property
    def evaluations(self) -> np.ndarray:
        """With a last axis of `targets`, the evaluations after which each was first reached.

        They are counted in whole generations, and are infinite for a target that was missed.
        Where the targets are not BBOB's, they may be up to a tenth too many.
        """
        return self._gathered("evaluations")

    @functools.cached_property
    def marks(self) -> np.ndarray:
        """For each configuration and problem, how its errors compare with the first one's.

        "+" is better, "-" is worse, and "=" is no significant difference. That is at 5%, with
        Holm's correction over each problem's configurations. The test is the rank-sum test, or the
        signed-rank test where each run has its own instance. Errors at or below the target tie.
        """
        return statistics.marks(
            self._gathered("floored_errors"), [runs.has_instances for runs in self._runs]
        )

    @property
    def ranks(self) -> np.ndarray:
        """Friedman's mean rank of each configuration, by its median errors. The best is 1."""
        return statistics.friedman(self._gathered("floored_errors"))[0]

    def to_markdown(self) -> str:
        """The printed table, in Markdown."""
        return tables.as_markdown(*self._table())

    def to_latex(self) -> str:
        """The printed table, as a `tabular` that needs no package."""
        return tables.as_latex(*self._table())

    def to_pandas(self) -> Any:
        """A data frame with one row for each run. It needs the `pandas` extra."""
        return import_extra("pandas", "pandas").DataFrame(self._columns())

    def to_iohanalyzer(self, folder: str | os.PathLike[str]) -> None:
        """Write the runs to a new folder, in the format of IOHanalyzer (Wang et al. 2022)."""
        iohanalyzer.write(folder, self.configs, self._runs)

    def __repr__(self) -> str:
        return tables.as_text(*self._table())

    def _columns(self) -> dict[str, Any]:
        config, problem, run = np.indices(self.errors.shape).reshape(3, -1)
        return {
            "config": np.array(self.configs, object)[config],
            "problem": np.array(self.problems, object)[problem],
            "dimension": np.array([runs.dimension for runs in self._runs])[problem],
            "run": run,
            "error": self.errors.ravel(),
            "fun": np.array([result.fun for result in self.results.values()], float).ravel(),
            "violation": np.array([own.violation for own in self.results.values()], float).ravel(),
            "success": self.success.ravel(),
            "nfev": self.nfev.ravel(),
        }

    def _gathered(self, name: str) -> np.ndarray:
        return np.stack([getattr(runs, name) for runs in self._runs], axis=1)

    def _table(self) -> tuple[list[list[tables.Cell]], list[str]]:
        ranks, p_value = statistics.friedman(self._gathered("floored_errors"))
        return tables.of(self.configs, self.problems, self._runs, self.marks, ranks, p_value)
