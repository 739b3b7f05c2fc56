"""Objectives whose first values mislead: a plateau of sparse reward, and outliers by chance."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import rdide_jax
from benchmarks import networks
from benchmarks.scoreboard.figures import Figure
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, table

_STEP_SIZE, _GENERATIONS = 0.5, 100


def mountain_car(layers: networks.Layers, key: Array) -> Array:
    """The steps, at most 200, until a weak car has swung itself up a hill (Moore 1990)."""

    def advance(state: tuple[Array, Array, Array], _: None) -> tuple[Any, Array]:
        place, speed, arrived = state
        push = jnp.tanh(networks.network(layers, jnp.array([place, speed]))[0])
        speed = jnp.clip(speed + 0.001 * push - 0.0025 * jnp.cos(3 * place), -0.07, 0.07)
        place = jnp.maximum(place + speed, -1.2)
        return (place, jnp.where(place > -1.2, speed, 0), arrived | (place >= 0.5)), ~arrived

    first = jax.random.uniform(key, minval=-0.6, maxval=-0.4), jnp.zeros(()), jnp.array(False)
    return jax.lax.scan(advance, first, length=200)[1].sum().astype(float)


def plateau(seeds: Array) -> str:
    def one_start(layers: networks.Layers, key: Any = None) -> Array:
        return mountain_car(layers, jax.random.key(0))

    def cell(solve: Callable[..., Any], widths: tuple[int, ...], loss: Any) -> str:
        task = networks.Task(widths, loss, _GENERATIONS, _STEP_SIZE)
        mean, error, *_ = Figure.of(jax.lax.map(lambda seed: task.score(solve(task, seed)), seeds))
        return f"{mean:.0f} ± {error:.0f}"

    peer = partial(networks.evosax, "Open_ES", 0.05)
    rows = [
        [f"{name}, {starts}", cell(partial(networks.ours, noisy), *task), cell(peer, *task)]
        for name, widths in (("65 weights", (2, 16, 1)), ("337 weights", (2, 16, 16, 1)))
        for starts, noisy in (("one start", False), ("random starts", True))
        for task in [(widths, mountain_car if noisy else one_start)]
    ]
    return table(["steps to the goal", "extended", "OpenES"], rows)


def spoiled_bowl(x: Array, flaw: Array) -> Array:
    """It has the value `flaw` at 15% of the points, which are scattered as if by chance."""
    chance = jnp.sin(1e4 * jnp.sum(x * jnp.arange(1, x.size + 1))) * 1e4 % 1
    return jnp.where(chance < 0.15, flaw, jnp.sum((x - 1.5) ** 2))


def outliers(seeds: Array) -> str:
    def solve(seed: Array, flaw: Array) -> Array:
        options: Any = {"config": rdide_jax.costly(), "max_evaluations": 60, "args": (flaw,)}
        return rdide_jax.run(spoiled_bowl, [-5] * 3, 5, seed, **options).fun

    flaws, batch = (np.nan, 1e10, 1e4, 100.0), jax.jit(jax.vmap(solve, (0, None)))
    cells = [f"{np.median(batch(seeds, np.float32(flaw))):.2g}" for flaw in flaws]
    return table(["the outliers' value", "NaN", "1e10", "1e4", "100"], [["median error", *cells]])


def main() -> None:
    parser = Parser(prog="benchmarks.misleading", description=__doc__)
    parser.add_argument("--runs", type=whole_number(2), default=20)
    parser.add_argument("--first-seed", type=whole_number(0), default=100, help="tune below it")
    options = parser.parse_args()
    seeds = options.first_seed + jnp.arange(options.runs)
    print(plateau(seeds), outliers(seeds), in_one_line(machine("evosax")), sep="\n\n")


if __name__ == "__main__":
    main()
