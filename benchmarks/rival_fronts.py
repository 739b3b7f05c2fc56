"""Fronts of problems with no known front, beside pymoo's NSGA-II and SMS-EMOA.

The figure is the hypervolume that at most 100 returned points lack, in percent of what all the
solvers' runs on that problem find together.

biobj: COCO's bbob-biobj in 10-D, whose 55 problems are pairs of BBOB functions. Most are rotated,
  so that their variables interact. The volume lies within COCO's own reference point.
binary: problems with variables of 0 or 1. The reference point is a tenth beyond the joint front.
"""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import moocore
import numpy as np

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, table

_BUDGET, _SIZE = 5000, 100
SOLVERS = "extended", "NSGA-II", "SMS-EMOA"


class Task(NamedTuple):
    values: Callable[[np.ndarray], np.ndarray]  # of rows of points
    dimension: int
    is_binary: bool = False
    reference: np.ndarray | None = None


def _biobj(function: int, instance: int) -> Task:
    import cocoex

    suite = cocoex.Suite("bbob-biobj", f"instances: {instance}", "dimensions: 10")
    problem = suite.get_problem(function)
    reference = np.array(problem.largest_fvalues_of_interest)
    return Task(lambda x, _=suite: np.array([problem(row) for row in x]), 10, reference=reference)


def _selection(rng: Any, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """The profit of the chosen items, against their weight."""
    profits, weights = rng.uniform(10, 100, (2, size))
    return lambda x: np.column_stack([-x @ profits, x @ weights])


def _features(rng: Any, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """The error of a regression on the chosen, correlated columns, against their number."""
    columns = rng.normal(size=(200, size)) + rng.normal(size=(200, 5)) @ rng.normal(size=(5, size))
    target = columns @ (rng.normal(size=size) * (rng.random(size) < 0.4)) + rng.normal(size=200)
    normal, pull = columns.T @ columns, columns.T @ target

    def error(on: np.ndarray) -> float:
        return target @ target - pull[on] @ np.linalg.solve(normal[np.ix_(on, on)], pull[on])

    return lambda x: np.column_stack([np.log([error(row > 0.5) for row in x]), x.sum(axis=1)])


def _quadratic(rng: Any, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """Two random quadratic forms, in which each variable interacts with a fifth of the others."""
    forms = rng.normal(size=(2, size, size)) * (rng.random((2, size, size)) < 0.2)
    return lambda x: np.einsum("ni,kij,nj->nk", x, forms, x)


def _coverage(rng: Any, size: int) -> Callable[[np.ndarray], np.ndarray]:
    """The places that no chosen site covers, against the cost of the sites."""
    covers, costs = rng.random((size, 300)) < 0.08, rng.uniform(1, 3, size)
    return lambda x: np.column_stack([(x @ covers == 0).sum(axis=1), x @ costs])


_BINARY = {
    "selection": (_selection, 60),
    "features": (_features, 30),
    "quadratic": (_quadratic, 50),
    "coverage": (_coverage, 60),
}


def _binary(number: int, instance: int) -> Task:
    make, size = list(_BINARY.values())[number]
    return Task(make(np.random.default_rng(instance), size), size, is_binary=True)


def _biobj_groups() -> dict[str, list[int]]:
    """Of the ten functions that are paired, the last four have many minima."""
    pairs = [(first >= 6) + (second >= 6) for first in range(10) for second in range(first, 10)]
    names = "one minimum each", "one with many minima", "both with many"
    return {name: [n for n, own in enumerate(pairs) if own == k] for k, name in enumerate(names)}


SUITES = {
    "biobj": (_biobj, _biobj_groups()),
    "binary": (_binary, {name: [number] for number, name in enumerate(_BINARY)}),
}


def _ours(task: Task, seed: int) -> np.ndarray:
    lower, upper = (0, 1) if task.is_binary else (-5, 5)
    options: Any = {"vectorized": True, "objectives": 2, "max_evaluations": _BUDGET}
    options |= {"integer": True} if task.is_binary else {}
    front = rdide_jax.run_python(
        task.values, [lower] * task.dimension, upper, seed, **options
    ).front
    return np.asarray(front.fun[: front.size])


def _pymoo(name: str, task: Task, seed: int) -> np.ndarray:
    from pymoo.algorithms.moo import nsga2, sms
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.ux import UniformCrossover
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.operators.sampling.rnd import BinaryRandomSampling
    from pymoo.optimize import minimize

    class Wrapped(Problem):
        def _evaluate(self, x: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            out["F"] = task.values(x.astype(float))

    parts = {}
    if task.is_binary:
        parts = {
            "sampling": BinaryRandomSampling(),
            "crossover": UniformCrossover(),
            "mutation": BitflipMutation(),
        }
    algorithm = {"NSGA-II": nsga2.NSGA2, "SMS-EMOA": sms.SMSEMOA}[name](_SIZE, **parts)
    problem = Wrapped(task.dimension, 2, xl=-5, xu=5)
    return minimize(problem, algorithm, ("n_eval", _BUDGET), seed=seed).F


def front_of(suite: str, run: tuple[str, int, int]) -> np.ndarray:
    solver, number, instance = run
    solve = _ours if solver == "extended" else partial(_pymoo, solver)
    return solve(SUITES[suite][0](number, instance), 1000 * instance + number)


def lacking(fronts: list[np.ndarray], reference: np.ndarray | None) -> list[float]:
    joint = moocore.filter_dominated(np.concatenate(fronts))
    if reference is None:
        reference = joint.max(axis=0) + 0.1 * np.ptp(joint, axis=0)
    whole = moocore.hypervolume(joint, ref=reference)
    return [
        100 * (1 - moocore.hypervolume(own, ref=reference) / whole) if whole else 0
        for own in fronts
    ]


def compare(suite: str, instances: range) -> str:
    make, groups = SUITES[suite]
    numbers = range(sum(map(len, groups.values())))
    tasks = [(number, instance) for number in numbers for instance in instances]
    runs = [(solver, *task) for task in tasks for solver in SOLVERS]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        fronts = dict(zip(runs, pool.map(partial(front_of, suite), runs), strict=True))
    lacks = [
        lacking([fronts[solver, *task] for solver in SOLVERS], make(*task).reference)
        for task in tasks
    ]
    lacks = np.reshape(lacks, (len(numbers), len(instances), -1))

    def cell(own: np.ndarray) -> str:
        means = own.mean(axis=0)
        return f"{means.mean():.1f} ± {means.std(ddof=1) / np.sqrt(len(means)):.1f}"

    rows = [
        [solver, *(cell(lacks[group, :, place]) for group in [numbers, *groups.values()])]
        for place, solver in enumerate(SOLVERS)
    ]
    return table(["percent lacking", "all", *groups], rows)


def main() -> None:
    parser = Parser(prog="benchmarks.rival_fronts", description=__doc__)
    parser.add_argument("suite", choices=list(SUITES))
    parser.add_argument("--instances", type=whole_number(2), default=5)
    parser.add_argument("--first-instance", type=whole_number(1), default=11, help="tune below it")
    options = parser.parse_args()
    first = options.first_instance
    print(compare(options.suite, range(first, first + options.instances)))
    print(f"\n{in_one_line(machine('pymoo', 'moocore', 'coco-experiment'))}")


if __name__ == "__main__":
    main()
