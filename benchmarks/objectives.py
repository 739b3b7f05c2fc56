"""Batches with objectives that a native kernel may not hold: python -m benchmarks.objectives

Each is timed beside the same batch in lockstep, which is what `vmap` alone would make of it.
"""

import contextlib
import logging
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table
from rdide_jax._cli.timing import time_in_turns
from rdide_jax._jax import client

DIMENSION, _RUNS = 10, 64
_RANDOM = np.random.default_rng(0)
_LAYERS = [
    _RANDOM.normal(size=(rows, 256)).astype(np.float32) / rows**0.5 for rows in (DIMENSION, 256)
]
_GRID = np.linspace(0, 1, 200, dtype=np.float32)


def _rastrigin(x: Any, xp: Any = jnp) -> Any:
    return xp.sum((x - 0.7) ** 2 + 10 * (1 - xp.cos(2 * np.pi * (x - 0.7))), axis=-1)


def _scatter(x: Array) -> Array:
    bins = jnp.zeros(4, x.dtype).at[jnp.int32(jnp.abs(x)) % 4].add(x**2)
    return _rastrigin(x) + bins.max()


def _solve(x: Array) -> Array:
    return _rastrigin(jnp.linalg.solve(jnp.eye(DIMENSION) + jnp.outer(x, x) / 100, x))


def _callback(x: Array) -> Array:
    in_numpy = lambda x: _rastrigin(np.asarray(x), np)  # noqa: E731
    return jax.pure_callback(in_numpy, x[0], x, vmap_method="expand_dims")


def _diffrax(x: Array) -> Array:
    import diffrax

    term = diffrax.ODETerm(lambda _, y, x: x - y)
    control = diffrax.PIDController(rtol=1e-3, atol=1e-3)
    start = jnp.zeros_like(x)
    found = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), 0, 2, 0.5, start, x, stepsize_controller=control
    )
    return _rastrigin(found.ys[-1])


def _simulation(x: Array) -> Array:
    return _rastrigin(lax.fori_loop(0, 30, lambda _, y: y + 0.1 * (x - y - y**3 / 50), 0 * x))


def _long_formula(x: Array) -> Array:
    terms = (jnp.tanh(x[i % DIMENSION] * x[i // DIMENSION] - i / 50) ** 2 for i in range(60))
    return _rastrigin(x) + sum(terms) / 100


def _curve(x: Array) -> Array:
    return _rastrigin(x) + jnp.mean((x[0] * jnp.exp(x[1] * _GRID / 5) - _GRID) ** 2) / 100


# With the evaluations of each run.
OBJECTIVES: dict[str, tuple[Callable[[Array], Array], int]] = {
    "a sort": (lambda x: _rastrigin(jnp.sort(x)), 20_000),
    "a scatter": (_scatter, 20_000),
    "an FFT": (lambda x: _rastrigin(x) + jnp.abs(jnp.fft.rfft(x)).max(), 20_000),
    "a linear solve": (_solve, 5000),
    "a callback": (_callback, 20_000),
    "a 256 x 256 product": (lambda x: _rastrigin(jnp.tanh(x @ _LAYERS[0]) @ _LAYERS[1]), 2000),
    "a Diffrax model": (_diffrax, 3000),
    "a loop of 30 steps": (_simulation, 20_000),
    "a formula of 60 terms": (_long_formula, 20_000),
    "a curve of 200 points": (_curve, 20_000),
}


def _compiled(name: str, config: str) -> Callable[[], Any]:
    (fn, budget), seeds = OBJECTIVES[name], np.arange(_RUNS)
    options = {"config": getattr(rdide_jax, config)(), "max_evaluations": budget}
    run = partial(rdide_jax.run, fn, [-5.0] * DIMENSION, 5.0, **options)
    program = jax.jit(jax.vmap(lambda seed: ((result := run(seed)).x, result.fun)))
    x, values = program(seeds)
    np.testing.assert_allclose(values, jax.vmap(fn)(x), rtol=1e-4, atol=1e-4)
    return lambda: jax.block_until_ready(program(seeds))


def _measure(name: str, config: str, repeats: int) -> list[str]:
    ways, log, handler = ["lockstep"], logging.getLogger("rdide_jax"), logging.Handler()
    handler.emit = lambda record: ways.append(getattr(record, "way", ways[-1]))
    with contextlib.ExitStack() as stack:
        log.setLevel(logging.INFO)
        log.addHandler(handler)
        stack.callback(log.removeHandler, handler)
        works = {"ours": _compiled(name, config)}
    with mock.patch.object(client, "buffer_callback", lambda: None):
        works["lockstep"] = _compiled(name, config)
    ours, lockstep = time_in_turns(works, repeats, patience=3).values()
    return [
        ways[-1],
        f"{ours.cpu_seconds / ours.seconds:.1f}",
        f"{lockstep.seconds / ours.seconds:.2f}",
    ]


def main() -> None:
    parser = Parser(prog="benchmarks.objectives", description=__doc__)
    add, configs = parser.add_argument, ["published", "extended"]
    add("--objectives", nargs="+", choices=list(OBJECTIVES), default=list(OBJECTIVES))
    add("--configs", nargs="+", choices=configs, default=configs)
    add("--repeats", type=whole_number(1), default=3)
    options, rows = parser.parse_args(), []
    for name in options.objectives:
        cells = (_measure(name, config, options.repeats) for config in options.configs)
        rows.append([name, *(cell for own in cells for cell in own)])
        note(str(rows[-1]))
    columns = [name for config in options.configs for name in (config, "cores busy", "x lockstep")]
    print(table(["the objective has", *columns], rows))
    print(f"\n{in_one_line(machine('diffrax'))}")


if __name__ == "__main__":
    main()
