"""The share of evaluations that count in an accelerator's loop, measured by running it on a CPU.

There the runs of a batch move together, each in a lane. A lane whose run has ended, or waits for
the others, still evaluates points, and those are dropped.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import rdide_jax
from benchmarks.solving import TASKS
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table
from rdide_jax._cli.solving import TARGET
from rdide_jax._problem.objective import Objective
from rdide_jax._run import devices

_EVALUATIONS_TO_DRIFT = 40_000
rastrigin = TASKS["rastrigin"].fn


@contextlib.contextmanager
def _counting(fn: Callable[[Array], Array]) -> Iterator[tuple[Callable[..., Any], list[int]]]:
    """As on an accelerator: `fn`, and a list of the numbers of points that it has evaluated."""
    evaluated = []

    def count(values: np.ndarray) -> np.ndarray:
        evaluated.append(values.size)
        return values

    def counted(x: Array) -> Array:
        value = fn(x)
        return jax.pure_callback(count, value, value, vmap_method="expand_dims")

    with (
        mock.patch.object(lax, "platform_dependent", lambda *args, cpu, default: default(*args)),
        mock.patch.object(devices, "is_cpu", lambda mesh: False),
        mock.patch.object(Objective, "is_cheap", True),  # but for the callback, it is
    ):
        yield counted, evaluated


def points_for_each_that_counts(
    config: rdide_jax.Config, runs: int = 64, dimension: int = 10
) -> float:
    """Under `vmap`, with no target, on a rotated Rastrigin function. Runs drift apart there."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dimension, dimension)))[0]
    options = {"config": config, "max_evaluations": _EVALUATIONS_TO_DRIFT}
    with _counting(lambda x: rastrigin(turn.astype(np.float32) @ (x - 0.7) + 0.7)) as (fn, counts):
        run = partial(rdide_jax.run, fn, [-5.0] * dimension, 5.0, **options)
        counted = int(jax.jit(jax.vmap(run))(jnp.arange(runs)).nfev.sum())
    return sum(counts) / counted


def share_that_counts(
    config: rdide_jax.Config, fn: Callable[[Array], Array], runs: int, lanes: int
) -> float:
    """In `run_many`, with a target, in 10-D."""
    options = {"config": config, "target": TARGET, "devices": jax.devices()[:1]}
    with _counting(fn) as (counted, counts):
        problem = rdide_jax.Problem(counted, [-5.0] * 10, 5.0)
        result = rdide_jax.run_many([problem], range(runs), chunk_size=lanes, **options)
    return int(result.nfev.sum()) / sum(counts)


def main() -> None:
    parser = Parser(prog="benchmarks.waiting", description=__doc__)
    parser.add_argument("--runs", type=whole_number(1), default=1024)
    parser.add_argument("--lanes", type=whole_number(1), default=32)
    options, rows = parser.parse_args(), []
    for task in (TASKS[name] for name in ("rastrigin", "rosenbrock", "rotated")):
        note(task.name)
        configs = rdide_jax.published(), rdide_jax.extended()
        shares = [share_that_counts(own, task.fn, options.runs, options.lanes) for own in configs]
        rows.append([task.name, *(f"{share:.0%}" for share in shares)])
    heading = f"{options.runs:,} runs in {options.lanes:,} lanes"
    print(table([heading, "published", "extended"], rows))
    print(f"\n{in_one_line(machine())}")


if __name__ == "__main__":
    main()
