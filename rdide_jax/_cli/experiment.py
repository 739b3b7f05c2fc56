"""The paper's protocol: which instances and seeds the runs get, and what is reported of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rdide_jax import Problem, problems

SUCCESS_THRESHOLD = 1e-5


def keys_for(seed: int, purpose: int, runs: int) -> Array:
    return jax.random.split(jax.random.fold_in(jax.random.key(seed), purpose), runs)


def draw_experiment(
    names: Sequence[str], dimension: int, runs: int, seed: int, **options: Any
) -> tuple[list[problems.PaperProblem], Array]:
    """Problems with a new instance for each run, and the runs' keys. The options are `make`'s."""
    numbers = {name: number for number, name in enumerate(problems.NAMES, start=1)}
    return [
        problems.make(name, dimension, keys_for(seed, numbers[name], runs), **options)
        for name in names
    ], keys_for(seed, 0, runs)


def as_in_the_paper(problem: Problem) -> Problem:
    """The paper's algorithms are not told of the noise, so here each point fixes its own draw."""

    def fn(x: Any, *args: Any) -> Any:
        digits = jax.lax.bitcast_convert_type(x, "uint32").sum(dtype="uint32")
        return problem.fn(x, jax.random.fold_in(jax.random.key(0), digits), *args)

    return replace(problem, fn=fn, noisy=False) if problem.noisy else problem


def statistics(errors: ArrayLike, evaluations: ArrayLike) -> dict[str, Any]:
    """The paper's four figures. `evaluations` holds each run's count when it first succeeded."""
    errors, evaluations = np.asarray(errors, float), np.asarray(evaluations)
    solved = errors <= SUCCESS_THRESHOLD
    return {
        "mean_error": float(errors.mean()),
        "std_error": float(errors.std(ddof=1)) if len(errors) > 1 else None,
        "success_rate": float(solved.mean()),
        "mean_evaluations": round(float(evaluations[solved].mean())) if solved.any() else None,
    }
