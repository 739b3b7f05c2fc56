"""A whole study from a cold start, beside the same study with minionpy on ioh.

Each contender is a new process, and has all the cores. It runs four kinds of differential evolution
on the 24 functions of 10-D BBOB, to an error of 1e-8 or to the end of the budget. The peer
evaluates in float64, and logs nothing.
"""

import multiprocessing
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import Any

import numpy as np

_DIMENSION, _RUNS, _BUDGET, _PRECISION = 10, 25, 20_000, 1e-8
_TARGETS = np.logspace(2, -8, 51)
_OURS = "import benchmarks.study as study; study.ours({})"
CONTENDERS = {
    "compare, float32": _OURS.format(False),
    "compare, float64": _OURS.format(True),
    "minionpy on ioh": "import benchmarks.study as study; study.peer()",
}


def ours(is_wide: bool) -> None:
    import jax

    import rdide_jax
    from rdide_jax import rivals

    jax.config.update("jax_enable_x64", is_wide)
    configs = [rivals.classic(), rivals.jade(), rivals.shade(), rivals.lshade(_BUDGET)]
    problems = rdide_jax.problems.bbob(_DIMENSION, range(_RUNS), dtype="f8" if is_wide else "f4")
    comparison = rdide_jax.compare(
        dict(enumerate(configs)), problems, range(_RUNS), max_evaluations=_BUDGET, progress=False
    )
    print(comparison.nfev.sum(), np.isfinite(comparison.evaluations).mean())


_CONSTANT = {"population_size": 100, "minimum_population_size": 100, "archive_size_ratio": 1.0}
_MINION: list[tuple[str, dict[str, Any]]] = [
    ("DE", {"population_size": 50, "mutation_strategy": "rand1bin", "crossover_rate": 0.9}),
    ("JADE", _CONSTANT),
    ("LSHADE", _CONSTANT | {"memory_size": 100}),
    ("LSHADE", {"population_size": 18 * _DIMENSION}),
]


def _minion(run: tuple[Any, int, int]) -> tuple[int, float]:
    import ioh
    import minionpy

    (algorithm, options), function, instance = run
    problem = ioh.get_problem(function, instance, _DIMENSION)

    def error() -> float:
        return problem.state.current_best.y - problem.optimum.y

    minionpy.Minimizer(
        problem,
        [(-5, 5)] * _DIMENSION,
        algo=algorithm,
        maxevals=_BUDGET,
        seed=instance,
        callback=lambda _: error() <= _PRECISION,
        options=options | {"x_tol": 0.0},
    ).optimize()
    return problem.state.evaluations, float(np.mean(error() <= _TARGETS))


def peer() -> None:
    runs = list(product(_MINION, range(1, 25), range(1, _RUNS + 1)))
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        evaluations, shares = zip(*pool.map(_minion, runs, chunksize=10), strict=True)
    print(sum(evaluations), np.mean(shares))


def main() -> None:
    from rdide_jax._cli.parser import Parser
    from rdide_jax._cli.report import in_one_line, machine, table

    Parser(prog="benchmarks.study", description=__doc__).parse_args()
    found = {}
    for name, code in CONTENDERS.items():
        began = time.perf_counter()
        output = subprocess.check_output([sys.executable, "-c", code], text=True)
        found[name] = time.perf_counter() - began, *map(float, output.split())
    peer_seconds = found["minionpy on ioh"][0]
    rows = [
        [
            name,
            f"{seconds:.0f}",
            f"{peer_seconds / seconds:.2f}",
            f"{count / 1e6:.1f}",
            f"{share:.3f}",
        ]
        for name, (seconds, count, share) in found.items()
    ]
    print(table(["", "seconds", "x minionpy", "M evaluations", "targets reached"], rows))
    print(f"\n{in_one_line(machine('bbobax', 'minionpy', 'ioh'))}")


if __name__ == "__main__":
    main()
