"""Batches with objectives that a native kernel may not hold, beside an earlier commit of ours.

Each commit has a process of its own. They compile side by side, and are then timed in turns.
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table
from rdide_jax._cli.timing import time_in_turns

DIMENSION, _RUNS = 10, 64
_LOCKSTEP = "cdbe393"  # the last release whose batches always moved together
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


def _serve() -> None:
    """Read a case from each line and compile it, or do the last one again if the line is empty."""
    ways: list[str] = []
    handler = logging.Handler()
    handler.emit = lambda record: ways.append(getattr(record, "way", ways[-1]))
    logging.getLogger("rdide_jax").addHandler(handler)
    logging.getLogger("rdide_jax").setLevel(logging.INFO)
    seeds = np.arange(_RUNS)
    for line in sys.stdin:
        if case := json.loads(line):
            (fn, budget), config = OBJECTIVES[case[0]], getattr(rdide_jax, case[1])()
            run = partial(rdide_jax.run, fn, [-5.0] * DIMENSION, 5.0, config=config)
            ways.append("lockstep")
            program = jax.jit(jax.vmap(partial(run, max_evaluations=budget))).lower(seeds).compile()
            result = program(seeds)
            np.testing.assert_allclose(result.fun, jax.vmap(fn)(result.x), rtol=1e-4, atol=1e-4)
        print(json.dumps([int(program(seeds).nfev.sum()), ways[-1]]), flush=True)


@contextmanager
def _server(package_folder: str) -> Iterator[subprocess.Popen[str]]:
    command, pipe = [sys.executable, __file__, "--serve"], subprocess.PIPE
    environment = os.environ | {"PYTHONPATH": package_folder}
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment) as server:
        yield server


def _ask(servers: list[subprocess.Popen[str]], *case: str) -> list[Any]:
    for server in servers:
        print(json.dumps(case), file=server.stdin, flush=True)
    return [json.loads(server.stdout.readline()) for server in servers]


def main() -> None:
    parser = Parser(prog="benchmarks.objectives", description=__doc__)
    add = parser.add_argument
    add("--against", default=_LOCKSTEP, metavar="COMMIT")
    add("--objectives", nargs="+", choices=list(OBJECTIVES), default=list(OBJECTIVES))
    add(
        "--configs", nargs="+", choices=["published", "extended"], default=["published", "extended"]
    )
    add("--repeats", type=whole_number(1), default=5)
    add("--serve", action="store_true", help="be one of the two processes")
    options, rows = parser.parse_args(), []
    if options.serve:
        _serve()
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", options.against, "rdide_jax"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with _server(os.getcwd()) as ours, _server(folder) as earlier:
            for name in options.objectives:
                rows.append([name])
                for config in options.configs:
                    way = _ask([ours, earlier], name, config)[0][1]
                    works = {"now": partial(_ask, [ours]), "then": partial(_ask, [earlier])}
                    timings = time_in_turns(works, options.repeats).values()
                    now, then = (timing.outcome[0][0] / timing.seconds for timing in timings)
                    rows[-1] += [way, f"{now / then:.2f}"]
                note(str(rows[-1]))
    columns = [name for config in options.configs for name in (config, f"x {options.against}")]
    print(table(["the objective has", *columns], rows))
    print(f"\n{in_one_line(machine('diffrax'))}")


if __name__ == "__main__":
    main()
