"""Time JAX's default device: python -m benchmarks.device

It gives the time to solution, and the rates from one run to a million, or on a CPU to a thousand.
It needs only JAX. The peers are a plain DE/rand/1/bin in a scan, and evosax's if that is installed.
"""

import importlib.util
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import rdide_jax
from rdide_jax._batch.calling import peak_bytes
from rdide_jax._batch.threads import core_count
from rdide_jax._cli import contenders, solving
from rdide_jax._cli.contenders import BOUND, RATE, SCALE
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import device_name, in_one_line, machine, table
from rdide_jax._cli.solving import POPULATION, TARGET
from rdide_jax._cli.timing import time_in_turns
from rdide_jax._system.memory import device_memory, host_memory

_TASK = solving.rastrigin(10)
_CASE = contenders.Case("rastrigin", _TASK.dimension, 0, POPULATION, "float32", 100)
_GENERATIONS_TO_SOLVE = 600  # a scan cannot stop, so it gets what 99% of its runs need
_LONGEST_CALL = 10  # seconds
RunOne = Callable[[Array], tuple[Array, Any]]  # from a seed, the best value and the evaluations


def plain_de(fn: Callable[[Array], Array], generations: int, seed: Array) -> tuple[Array, int]:
    """As a user of `jax.numpy` would write it. Its donors need not differ, which saves it time."""
    shape = POPULATION, _TASK.dimension

    def generation(carry: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        (points, values), keys = carry, jax.random.split(key, 3)
        base, plus, minus = points[jax.random.randint(keys[0], (3, POPULATION), 0, POPULATION)]
        forced = jax.random.randint(keys[1], (POPULATION, 1), 0, shape[1]) == jnp.arange(shape[1])
        crossed = forced | (jax.random.uniform(keys[2], shape) < RATE)
        trials = jnp.where(crossed, jnp.clip(base + SCALE * (plus - minus), -BOUND, BOUND), points)
        new = jax.vmap(fn)(trials)
        return (jnp.where((new <= values)[:, None], trials, points), jnp.minimum(new, values)), None

    keys = jax.random.split(jax.random.key(seed), generations)
    points = jax.random.uniform(keys[0], shape, minval=-BOUND, maxval=BOUND)
    values = lax.scan(generation, (points, jax.vmap(fn)(points)), keys[1:])[0][1]
    return values.min(), generations * POPULATION


def _contenders() -> tuple[dict[str, RunOne], dict[str, RunOne]]:
    """For the time to solution, and for the rates."""
    to_target = {name: partial(solving.IN_JAX[name], _TASK) for name in ("published", "extended")}
    to_target["plain DE"] = partial(plain_de, _TASK.fn, _GENERATIONS_TO_SOLVE)
    fixed: dict[str, RunOne] = {
        make.__name__: partial(
            contenders.run_rdide, _CASE, config=make(POPULATION), budget=_CASE.budget
        )
        for make in (rdide_jax.published, rdide_jax.extended)
    }
    fixed["plain DE"] = partial(plain_de, _CASE.fn, _CASE.generations)
    if importlib.util.find_spec("evosax"):
        importlib.import_module("evosax.algorithms")  # before the threads all want it
        to_target["evosax"] = partial(solving.IN_JAX["evosax DE"], _TASK)
        fixed["evosax"] = partial(contenders.run_evosax, _CASE)
    return to_target, fixed


def _compiled(run_one: RunOne, runs: int) -> Callable[[], Any] | None:
    """None if it would not fit in memory."""
    seeds = jnp.arange(runs)
    program = jax.jit(jax.vmap(run_one)).lower(seeds).compile()
    fits = (peak_bytes(program) or 0) < 0.8 * device_memory(
        jax.local_devices()[0], host_memory(), False
    )
    return (lambda: jax.device_get(program(seeds))) if fits else None


def _time_to_solution(works: dict[str, Any], runs: int) -> str:
    timings = time_in_turns({name: work for name, work in works.items() if work}, 3, 2)
    solved = {name: np.sum(timing.outcome[0] <= TARGET) for name, timing in timings.items()}
    rates = {name: solved[name] / timing.seconds for name, timing in timings.items()}
    rows = (
        [name, f"{solved[name] / runs:.0%}", f"{timing.seconds:.3f}", f"{rates[name]:,.0f}"]
        for name, timing in timings.items()
    )
    heading = f"{runs:,} runs of {_TASK.name} to {TARGET:g}"
    return table([heading, "solved", "seconds", "runs solved/s"], rows)


def _rates(works: dict[int, dict[str, Any]], deadline: float) -> str:
    """A contender is left out from where a call would take too long."""
    rows, last = [], dict.fromkeys(next(iter(works.values())), np.inf)
    for runs, own in works.items():
        rows.append([f"{runs:,}"])
        for name, work in own.items():
            expected = runs * _CASE.budget / last[name]  # at worst, since rates grow with the runs
            if work is None or expected > min(8 * _LONGEST_CALL, deadline - time.monotonic()):
                rows[-1].append("no room" if work is None else "no time")
                continue
            timing = time_in_turns({name: work}, 3, 1)[name]
            last[name] = timing.outcome[1].sum(dtype=np.int64) / timing.seconds
            rows[-1].append(f"{last[name] / 1e6:,.2f}")
    return table(["runs", *(f"{name}, M evaluations/s" for name in last)], rows)


def main() -> None:
    is_cpu = jax.default_backend() == "cpu"
    parser = Parser(prog="benchmarks.device", description=__doc__)
    sizes = [32**power for power in range(3 if is_cpu else 5)]
    parser.add_argument("--runs", nargs="+", type=whole_number(1), default=sizes)
    parser.add_argument("--solve", type=whole_number(1), default=64 if is_cpu else 16_384)
    parser.add_argument("--seconds", type=int, default=300, help="after which rates are left out")
    options = parser.parse_args()
    deadline, (to_target, fixed) = time.monotonic() + options.seconds, _contenders()
    with ThreadPoolExecutor(core_count()) as pool:  # all compiling ends before any timing begins
        first = {
            name: pool.submit(_compiled, one, options.solve) for name, one in to_target.items()
        }
        later = {
            runs: {name: pool.submit(_compiled, one, runs) for name, one in fixed.items()}
            for runs in sorted(options.runs)
        }
    print(_time_to_solution({name: first[name].result() for name in first}, options.solve), "\n")
    works = {runs: {name: own[name].result() for name in own} for runs, own in later.items()}
    print(_rates(works, deadline))
    print(
        f"\nEach rate is over {_CASE.generations} generations of {POPULATION} points, in float32."
    )
    print(f"{device_name()}; {in_one_line(machine('evosax'))}")


if __name__ == "__main__":
    main()
