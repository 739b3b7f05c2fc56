"""The speed of a user's `Solver` and of RDIDE's variants, beside `published` and evosax's DE."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import rdide_jax
from rdide_jax._cli import rates
from rdide_jax._cli.contenders import CONTENDERS, RATE, SCALE, Case, compile_runs, run_rdide
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine

_CASE = Case("rastrigin", 10, runs=256, population=50, dtype="float32", generations=100)


def _classic_de(size: int) -> rdide_jax.Solver:
    """As a user would write it, with `jax.random`."""

    def ask(key: Array, memory: Any) -> tuple[Array, Any]:
        population, (for_donors, for_crossover) = memory[0], jax.random.split(key)
        base, plus, minus = population[jax.random.randint(for_donors, (3, size), 0, size)]
        crossed = jax.random.bernoulli(for_crossover, RATE, population.shape)
        return jnp.where(crossed, base + SCALE * (plus - minus), population), memory

    def tell(key: Array, memory: Any, points: Array, scores: Any) -> Any:
        won = scores.value <= memory[1]
        return jnp.where(won[:, None], points, memory[0]), jnp.where(won, scores.value, memory[1])

    return rdide_jax.Solver(lambda key, box, x, scores: (x, scores.value), ask, tell, size)


def _own_mutation(key: Array, population: Array, scores: Any, scale: Array) -> Array:
    donors = jax.random.randint(key, (len(population),), 0, len(population))
    return population + scale * (population[jnp.argmin(scores.value)] - population[donors])


def main() -> None:
    parser = Parser(prog="benchmarks.own_parts", description=__doc__)
    parser.add_argument("--repeats", type=whole_number(1), default=5)
    repeats, size = parser.parse_args().repeats, _CASE.population
    configs = {
        "classic DE as a Solver": _classic_de(size),
        "a mutation of one's own": rdide_jax.differential(
            size, mutations=["rand/1", _own_mutation]
        ),
        "three mutations, two F, by gain": rdide_jax.differential(
            size,
            mutations=["rand/1", "best/2", "current-to-pbest/1"],
            scale_factors=[0.5, 0.9],
            payoff="gain",
        ),
    }
    entries = {name: CONTENDERS[name](_CASE) for name in ("published", "evosax")}
    for name, config in configs.items():
        entries[name] = compile_runs(partial(run_rdide, config=config, budget=_CASE.budget), _CASE)
    rows, columns = (
        rates.measure(_CASE, entries, repeats),
        ("M evaluations/s", "x evosax", "compile, s"),
    )
    print(rates.as_table(rows, "runs", lambda row: str(row["runs"]), columns))
    print(f"\n{in_one_line(machine('evosax'))}")


if __name__ == "__main__":
    main()
