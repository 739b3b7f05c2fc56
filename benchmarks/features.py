"""What the polish gains and what options and Python cost: python -m benchmarks.features"""

import tempfile
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import differential_evolution

import rdide_jax
from benchmarks.designs import DESIGNS, relative_errors
from rdide_jax._batch.calling import peak_bytes
from rdide_jax._cli.report import in_one_line, machine, table
from rdide_jax._cli.timing import time_in_turns

_MAKERS = rdide_jax.published, rdide_jax.extended
_REPEATS = 7


def _polish() -> str:
    problem, rows = rdide_jax.problems.make("F3", 30, key=0), []
    for budget in (30_000, 300_000):
        for polish in (False, True):
            result = rdide_jax.run_many([problem], range(50), max_evaluations=budget, polish=polish)
            figures = f"{np.median(result.fun):.2g}", f"{np.mean(result.fun <= 1e-5):.0%}"
            rows.append([f"{budget:,}", polish, *figures, f"{np.median(result.njev):.0f}"])
    header = ["30-D Rosenbrock, budget", "polish", "median error", "at 1e-5", "median `njev`"]
    return table(header, rows)


def _python_overhead() -> str:
    def fn(x: np.ndarray) -> float:
        return x[0]

    def ours(config: rdide_jax.Config) -> int:
        result = rdide_jax.run_python(fn, [0] * 10, 1, 0, config=config, max_evaluations=10_000)
        return int(result.nfev)

    def scipy(updating: str) -> int:
        settings = {"popsize": 5, "maxiter": 199, "tol": 0, "atol": -1, "polish": False}
        return differential_evolution(fn, [(0, 1)] * 10, updating=updating, rng=0, **settings).nfev

    works = {f"`run_python`, {make.__name__}": partial(ours, make(50)) for make in _MAKERS}
    works |= {
        f"SciPy, {updating}": partial(scipy, updating) for updating in ("immediate", "deferred")
    }
    time_in_turns(works, 1)
    rows = [
        [name, f"{1e6 * timing.seconds / timing.outcome:.1f}"]
        for name, timing in time_in_turns(works, _REPEATS).items()
    ]
    return table(["plain Python, 10-D, NP = 50", "microseconds for each evaluation"], rows)


def _options() -> str:
    options = {
        "none": {},
        "`target`": {"target": -1.0},
        "`tolerance`": {"tolerance": 0.0},
        "`history`": {"history": True},
        "`constraints`": {"constraints": lambda x: x[0] + x[1]},
        "`integer`": {"integer": np.arange(10) < 5},
    }

    def compile_run(settings: dict) -> partial:
        def run_one(seed: jax.Array) -> tuple:
            run = partial(rdide_jax.run, lambda x: jnp.sum(x * x), [-5] * 10, 5)
            result = run(seed, max_evaluations=15_000, **settings)
            return result.fun, result.history

        program = jax.jit(jax.vmap(run_one)).lower(np.arange(256)).compile()
        return partial(lambda seeds: jax.block_until_ready(program(seeds)), np.arange(256))

    timings = time_in_turns({name: compile_run(given) for name, given in options.items()}, _REPEATS)
    rows = [[name, f"{t.seconds / timings['none'].seconds:.2f}"] for name, t in timings.items()]
    return table(["option, on the 10-D sphere", "time, times"], rows[1:])


def _batch_memory() -> str:
    def fn(x: jax.Array) -> jax.Array:
        waves = jnp.sin(x[:, None] * jnp.arange(10_000.0)[None])
        return jnp.linalg.norm(waves @ waves.T)

    def megabytes(population: int, batch_size: int | None) -> str:
        options = {"config": rdide_jax.published(population), "batch_size": batch_size}
        program = jax.jit(lambda seed: rdide_jax.run(fn, [-5] * 10, 5, seed, **options).fun)
        return f"{peak_bytes(program.lower(0).compile()) / 1e6:.1f}"

    rows = [[size, megabytes(100, size), megabytes(1000, size)] for size in (None, 50, 5)]
    return table(["`batch_size`", "peak MB, NP = 100", "NP = 1,000"], rows)


def _long_jobs() -> str:
    def fn(x: jax.Array) -> jax.Array:
        return jnp.sum(x * x - 10 * jnp.cos(2 * jnp.pi * x))

    def run(budget: int, **options: object) -> float:
        return float(rdide_jax.run(fn, [-5] * 10, 5, 0, max_evaluations=budget, **options).fun)

    def saved(budget: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            return run(budget, checkpoint=folder)

    works = {"none": run, "`max_seconds`": partial(run, max_seconds=1e6), "`checkpoint`": saved}
    for work in works.values():
        work(1000)  # compiles
    timings = time_in_turns({name: partial(work, 5 * 10**7) for name, work in works.items()}, 3)
    plain = timings["none"].seconds
    rows = [[name, f"{timing.seconds / plain:.2f}"] for name, timing in timings.items()]
    return table([f"one run of {plain:.0f} s, with", "time, times"], rows[1:])


def _designs() -> str:
    shares = [(relative_errors(make(), 200) < 1e-3).mean(axis=1) for make in _MAKERS]
    rows = [[name, *(f"{s[index]:.0%}" for s in shares)] for index, name in enumerate(DESIGNS)]
    return table(["of 200 runs, within 0.1% of the optimum", "published", "extended"], rows)


def main() -> None:
    for part in (_python_overhead, _options, _long_jobs, _batch_memory, _designs):
        print(part(), end="\n\n", flush=True)
    with jax.enable_x64():
        print(_polish(), in_one_line(machine("scipy", "optax")), sep="\n\n")


if __name__ == "__main__":
    main()
