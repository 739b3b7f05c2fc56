"""Our JADE, SHADE and L-SHADE beside independent versions, on the same instances of 10-D BBOB.

PyPop7 has the first two as their papers give them. minionpy's JADE has other settings, so it serves
only for L-SHADE. It lacks that paper's rule for leaving the box, and gets its nearest one.
"""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from typing import Any

import jax
import numpy as np

from benchmarks.quality import ours
from benchmarks.quality.meter import FUNCTIONS, TARGETS, Meter
from benchmarks.quality.rivals import minion
from rdide_jax import rivals
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

_DIMENSION = 10


def _pypop(name: str, meter: Meter) -> None:
    problem = {"lower_boundary": meter.lower, "upper_boundary": meter.upper}
    problem |= {"fitness_function": lambda x: meter([x])[0], "ndim_problem": meter.dimension}
    options = {"max_function_evaluations": meter.budget, "seed_rng": meter.seed}
    options |= {"n_individuals": 100, "is_bound": True, "verbose": False}
    getattr(import_module(f"pypop7.optimizers.de.{name.lower()}"), name)(
        problem, options
    ).optimize()


_LSHADE = {"population_size": 18 * _DIMENSION, "bound_strategy": "reflect-random", "x_tol": 0.0}
PAIRS: dict[str, tuple[Callable[[int], Any], Callable[[Meter], None]]] = {
    "JADE, beside PyPop7": (lambda _: rivals.jade(), partial(_pypop, "JADE")),
    "SHADE, beside PyPop7": (lambda _: rivals.shade(), partial(_pypop, "SHADE")),
    "L-SHADE, beside minionpy": (rivals.lshade, partial(minion, "LSHADE", options=_LSHADE)),
}


def _theirs(name: str, run: tuple[int, ...]) -> int:
    PAIRS[name][1](meter := Meter(*run))
    return len(meter.hits)


def _cell(shares: np.ndarray) -> str:
    """The runs on one function are a sample, so the functions' squared errors add up."""
    error = np.sqrt(shares.var(axis=0, ddof=1).mean() / shares.size)
    return f"{shares.mean():.3f} ± {error:.3f}"


def main() -> None:
    parser = Parser(prog="benchmarks.rivals", description=__doc__)
    parser.add_argument("--instances", type=whole_number(2), default=5)
    parser.add_argument("--budget", type=whole_number(200), default=20_000)
    options, rows = parser.parse_args(), []
    jax.config.update("jax_enable_x64", True)
    instances = range(101, 101 + options.instances)
    runs = [(number, n, _DIMENSION, options.budget) for n in instances for number in FUNCTIONS]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, (make, _) in PAIRS.items():
            ours.solve(make(options.budget), meters := [Meter(*run) for run in runs])
            hits = [len(meter.hits) for meter in meters], [*pool.map(partial(_theirs, name), runs)]
            own, theirs = np.reshape(hits, (2, -1, len(FUNCTIONS))) / len(TARGETS)
            note(f"{name}, ours minus theirs by function: {(own - theirs).mean(axis=0).round(2)}")
            rows.append([name, *map(_cell, (own, theirs, own - theirs))])
    print(table(["share of the targets", "ours", "theirs", "difference"], rows))
    print(f"\n{in_one_line(machine('pypop7', 'minionpy', 'ioh'))}")


if __name__ == "__main__":
    main()
