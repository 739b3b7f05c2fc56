"""Run SciPy's own tests of `differential_evolution`, as it installed them, against ours.

python -m benchmarks.scipy_tests [options for pytest]
"""

import inspect
import os
import sys
from typing import Any

import pytest
from scipy.optimize.tests import test__differential_evolution as theirs

from rdide_jax.scipy import differential_evolution

_PRIVATE = "DifferentialEvolutionSolver", "dummy_solver", "_ConstraintWrapper"
_MARKS = "fail_slow", "slow", "xslow", "thread_unsafe", "parallel_threads"


class PublicTestsOnOurs:
    def pytest_configure(self, config: pytest.Config) -> None:
        for mark in _MARKS:
            config.addinivalue_line("markers", f"{mark}: SciPy's")

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        items[:] = [item for item in items if _is_public(inspect.getsource(item.function))]
        for item in items:
            item.module.differential_evolution = differential_evolution


def _is_public(source: str) -> bool:
    body = source.partition("def ")[2].partition("\n")[2]
    return "differential_evolution(" in body and not any(name in body for name in _PRIVATE)


def main() -> int:
    # Without this project's settings, or SciPy's conftest.py, which would skip the slowest test.
    isolated = ["-c", os.devnull, "--noconftest", "-p", "no:cacheprovider"]
    options = [theirs.__file__, *isolated, "-q", "--tb=short", "--disable-warnings", *sys.argv[1:]]
    return pytest.main(options, plugins=[PublicTestsOnOurs()])


if __name__ == "__main__":
    sys.exit(main())
