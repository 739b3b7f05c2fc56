"""The CPU seconds that a new process needs for its first result, with imports apart.

Nearly all of that is tracing and compiling. The yardstick is what evosax takes to compile and run
both its DE and its CMA-ES, which together do roughly what `extended()` does.
"""

import importlib
import statistics
import subprocess
import sys
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rdide_jax
from rdide_jax._cli import contenders
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

_CASE = contenders.Case("rastrigin", 10, 1, 50, "float32", 200)


def _evosax() -> None:
    from evosax.algorithms import CMA_ES

    def cma_es(key: jax.Array) -> jax.Array:
        strategy = CMA_ES(_CASE.population, jnp.zeros(_CASE.dimension))
        params = strategy.default_params

        def generation(state: object, key: jax.Array) -> tuple[object, None]:
            points, state = strategy.ask(key, state, params)
            return strategy.tell(key, points, jax.vmap(_CASE.fn)(points), state, params)[0], None

        first = strategy.init(key, jnp.ones(_CASE.dimension), params)
        keys = jax.random.split(key, _CASE.generations)
        return jax.lax.scan(generation, first, keys)[0].best_fitness

    jax.jit(lambda seed: contenders.run_evosax(_CASE, seed, elitism=True)[0])(0).block_until_ready()
    jax.jit(cma_es)(jax.random.key(0)).block_until_ready()


def _run(config: rdide_jax.Config, runs: int = 0, **options: Any) -> None:
    """So many runs under `jit` and `vmap`, or one by itself. They are too short to count."""
    box = -_CASE.upper, _CASE.upper
    run = partial(rdide_jax.run, _CASE.fn, *box, config=config, **options)
    jax.block_until_ready(jax.jit(jax.vmap(run))(np.arange(runs)) if runs else run(0))


# The target is met at once, and the budget is long enough for every search to be compiled.
_EXTENDED = partial(_run, rdide_jax.extended(), target=1000.0)
_PUBLISHED = partial(_run, rdide_jax.published(), target=1000.0)
_COSTLY = partial(_run, rdide_jax.costly(), target=1000.0, constraints=lambda x: x[:2] - 5)


def _run_python() -> None:
    options = {"config": rdide_jax.extended(), "target": 1e-8}
    result = rdide_jax.run_python(lambda x: np.sum((x - 1) ** 2), [-5] * 10, 5, 0, **options)
    assert result.success


def _drop_in() -> None:
    from scipy.optimize import rosen

    assert rdide_jax.scipy.differential_evolution(rosen, [(-5, 5)] * 3, rng=0).success


CASES = {
    "evosax's DE and CMA-ES": _evosax,
    "`run` with `published()`": _PUBLISHED,
    "`jit(vmap(run))` with `published()`, 256 runs": partial(_PUBLISHED, 256),
    "`run` with `extended()`": _EXTENDED,
    "`jit(vmap(run))` with `extended()`, 256 runs": partial(_EXTENDED, 256),
    "`run` with `costly()` and constraints": _COSTLY,
    "`jit(vmap(run))` with `costly()` and constraints, 32 runs": partial(_COSTLY, 32),
    "`run_python` with `extended()`, on a bowl with a target": _run_python,
    "the SciPy drop-in, on 3-D Rosenbrock": _drop_in,
}


def _measure_here(index: int) -> float:
    for module in ("evosax.algorithms", "rdide_jax.scipy"):
        importlib.import_module(module)
    began = time.process_time()
    list(CASES.values())[index]()
    return time.process_time() - began


def main() -> None:
    parser = Parser(prog="benchmarks.first_result", description=__doc__)
    parser.add_argument("--repeats", type=whole_number(1), default=3)
    parser.add_argument("--only", type=whole_number(0), help="measure this row, in this process")
    options = parser.parse_args()
    if options.only is not None:
        print(_measure_here(options.only))
        return
    seconds: dict[str, list[float]] = {name: [] for name in CASES}
    for _ in range(options.repeats):  # in turns, so that a slow spell falls on all alike
        for index, name in enumerate(CASES):
            note(name)
            command = [sys.executable, "-m", "benchmarks.first_result", "--only", str(index)]
            seconds[name].append(float(subprocess.check_output(command)))
    medians = {name: statistics.median(taken) for name, taken in seconds.items()}
    yardstick = next(iter(medians.values()))
    rows = ([name, f"{taken:.1f}", f"{taken / yardstick:.2f}"] for name, taken in medians.items())
    print(table(["a first result", "CPU seconds", "x evosax"], rows))
    print(f"\n{in_one_line(machine('evosax', 'scipy'))}")


if __name__ == "__main__":
    main()
