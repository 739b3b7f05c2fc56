"""The time and memory of a generation among very many variables, beside evosax's OpenES."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import rdide_jax
from benchmarks.networks import BATCH, STEP_SIZE, evosax_strategy
from rdide_jax._cli import rates
from rdide_jax._cli.contenders import Case, compile_runs
from rdide_jax._cli.report import in_one_line, machine, table

_DIMENSIONS, _GENERATIONS, _REPEATS = (10_000, 100_000, 1_000_000), 12, 3


def _ours(case: Case, seed: Array) -> tuple[Array, Array]:
    options = {
        "x0": jnp.ones(case.dimension),
        "step_size": STEP_SIZE,
        "max_evaluations": case.budget,
    }
    result = rdide_jax.run(case.fn, None, None, seed, config=rdide_jax.extended(BATCH), **options)
    return result.x, result.nfev


def _open_es(case: Case, seed: Array) -> tuple[Array, int]:
    first = jnp.ones(case.dimension)
    strategy, settings = evosax_strategy("Open_ES", 0.02, first)

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, settings)
        return strategy.tell(key, points, jax.vmap(case.fn)(points), state, settings)[0], None

    keys = jax.random.split(jax.random.key(seed), case.generations)
    last = jax.lax.scan(generation, strategy.init(keys[0], first, settings), keys)[0]
    return last.mean, case.budget


def main() -> None:
    rows = []
    for dimension in _DIMENSIONS:
        case = Case("sphere", dimension, 1, BATCH, "float32", _GENERATIONS)
        compiled = partial(compile_runs, case=case)
        entries = {"extended": compiled(_ours), "evosax": compiled(_open_es)}
        for row in rates.measure(case, entries, _REPEATS, patience=5):
            milliseconds = 1000 * BATCH / row["evaluations_per_second"]
            cells = (
                f"{milliseconds:.1f}",
                f"{row['times_evosax']:.1f}",
                f"{row['peak_bytes'] / 1e6:.0f}",
            )
            rows.append([f"{dimension:,}", row["contender"], *cells])
    print(table(["variables", "contender", "ms a generation", "x evosax", "peak, MB"], rows))
    print(f"\n{in_one_line(machine('evosax'))}")


if __name__ == "__main__":
    main()
