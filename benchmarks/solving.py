"""Time to solution for 256 runs with a target, on five problems, beside pagmo and evosax."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._cli import pagmo, rates, solving
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note

_PATIENCE = 10  # seconds, after which a contender is not timed again
_TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0].astype(np.float32)
_TIMES = np.linspace(0, 1, 50, dtype=np.float32)
_FIT_BOX = 0, 20


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _bent_cigar(x: Array) -> Array:
    z = _TURN @ (x - 0.7)
    return z[0] ** 2 + 1e6 * jnp.sum(z[1:] ** 2)


def _damped_sinusoid(xp: Any, x: Any) -> Any:
    return x[0] * xp.exp(-x[1] * _TIMES) * xp.sin(x[2] * _TIMES + x[3])


_DATA = _damped_sinusoid(np, np.float32([3, 2, 14, 1]))


class _FitInNumPy:
    """pagmo has no fit of its own, so this one pays for a call into Python."""

    def fitness(self, x: np.ndarray) -> list[float]:
        residuals = _damped_sinusoid(np, x) - _DATA
        return [residuals @ residuals]

    def get_bounds(self) -> tuple[list[float], ...]:
        return tuple([bound] * 4 for bound in _FIT_BOX)


TASKS = {
    "rastrigin": solving.rastrigin(10),
    "rosenbrock": solving.Task(
        "10-D Rosenbrock", _rosenbrock, 10, pagmo.Twin("rosenbrock", (10,)), (-5, 10)
    ),
    # pagmo's is the second function of CEC 2014, which has another rotation and shift.
    "rotated": solving.Task(
        "rotated 10-D bent cigar", _bent_cigar, 10, pagmo.Twin("cec2014", (2, 10), 200), (-100, 100)
    ),
    "30-D": solving.rastrigin(30),
    "fit": solving.Task(
        "a fit of 4 parameters to 50 points",
        lambda x: _damped_sinusoid(jnp, x) - _DATA,
        4,
        pagmo.Twin(_FitInNumPy),
        _FIT_BOX,
        residuals=True,
        evaluations_per_variable=2500,
    ),
}


def main() -> None:
    parser = Parser(prog="benchmarks.solving", description=__doc__)
    compared = ["extended", *solving.PEERS]
    parser.add_argument("--problems", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--compare", nargs="*", choices=compared, default=["extended", "pagmo"])
    parser.add_argument("--repeats", type=whole_number(1), default=5)
    options, rows = parser.parse_args(), []
    names = solving.contenders(options.compare)
    for name in options.problems:
        note(name)
        rows += solving.measure(TASKS[name], names, options.repeats, _PATIENCE)
    print(rates.as_table(rows, "problem", lambda row: row["problem"], solving.COLUMNS))
    print(f"\n{in_one_line(machine('pygmo', 'evosax'))}")


if __name__ == "__main__":
    main()
