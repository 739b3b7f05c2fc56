"""What the optimiser costs for each evaluation of a cheap Python function, beside SciPy's."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, table
from rdide_jax._cli.timing import time_in_turns

_ITERATIONS, _POPSIZE = 60, 15


def _wave(x: np.ndarray) -> float:
    return float(x @ x + np.sin(9 * x[0]))


def _as_scipy(solve: Callable[..., Any], dimension: int, updating: str) -> int:
    """No tolerance ends it early."""
    options = {"maxiter": _ITERATIONS, "popsize": _POPSIZE, "tol": 0, "atol": -1, "polish": False}
    return solve(_wave, [(-5, 5)] * dimension, updating=updating, rng=0, **options).nfev


def _run_python(dimension: int, updating: str) -> int:
    size = _POPSIZE * dimension
    config = rdide_jax.extended(size if updating == "deferred" else None)
    options = {"config": config, "max_evaluations": size * (_ITERATIONS + 1)}
    return int(rdide_jax.run_python(_wave, [-5] * dimension, 5, 0, **options).nfev)


def main() -> None:
    parser = Parser(prog="benchmarks.plain_python", description=__doc__)
    parser.add_argument("--repeats", type=whole_number(1), default=7)
    repeats, rows = parser.parse_args().repeats, []
    for case in [(3, "immediate"), (10, "immediate"), (30, "immediate"), (10, "deferred")]:
        works = {
            "SciPy": partial(_as_scipy, scipy.optimize.differential_evolution, *case),
            "the drop-in": partial(_as_scipy, rdide_jax.scipy.differential_evolution, *case),
            "`run_python`": partial(_run_python, *case),
        }
        time_in_turns(works, 1)
        each = [1e6 * own.seconds / own.outcome for own in time_in_turns(works, repeats).values()]
        rows.append([*case, *(f"{own:.1f}" for own in each), f"{each[1] / each[0]:.2f}"])
    print(table(["D", "`updating`", *(f"{name}, µs" for name in works), "drop-in / SciPy"], rows))
    print(f"\n{in_one_line(machine('scipy'))}")


if __name__ == "__main__":
    main()
