"""Each special part of extended(), on the kind of problem that it was made for.

A row has the same runs with the part and without it. Each figure is log10 of the error at the end,
so lower is better, and the gain has the standard error of the pairs' differences.
"""

import contextlib
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import rdide_jax
from benchmarks.quality import ours
from benchmarks.scoreboard.figures import Figure
from rdide_jax._algorithms.extended import kinds, plateau, roughness, step_sizes
from rdide_jax._algorithms.searches import differences, directions
from rdide_jax._batch.threads import core_count
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

_SOLVED = 1e-8  # a smaller error counts as this
_NARROW = "MGH09", "MGH10", "MGH17", "Bennett5", "Lanczos2", "Lanczos3", "Thurber"
_TIMES = np.linspace(0.1, 4, 40)


def _jitter(x: Any) -> Any:
    """Between -1 and 1. It repeats at a point, and looks like noise from one to the next."""
    return jnp.sin(1e9 * jnp.sum(x * np.sqrt(np.arange(2, x.size + 2))))


def _bowl(x: Any, centre: Any, condition: float) -> Any:
    """Its axes are mirrored off those of the variables."""
    way, normal = x - centre, jnp.cos(7 * centre)
    way -= 2 * normal * jnp.sum(way * normal) / jnp.sum(normal**2)
    return jnp.sum(condition ** np.linspace(0, 1, x.size) * way**2)


def _error(
    true: Callable[[Any, Any], Any], dimension: int, jitter: float, seed: Any, **options: Any
) -> Any:
    """Of one run on `true(x, centre)`, whose least value is 0, as seen with relative jitter."""
    centre = jax.random.uniform(jax.random.key(seed), (dimension,), minval=-3, maxval=3)
    box = (None, None) if "step_size" in options else (np.full(dimension, -5.0), 5)
    if "x0" in options:
        options["x0"] = options["x0"](centre)

    def seen(x: Any) -> Any:
        return true(x, centre) * (1 + jitter * _jitter(x))

    return true(rdide_jax.run(seen, *box, seed, config=rdide_jax.extended(), **options).x, centre)


def _rough_fit(seed: Any) -> Any:
    """Three decays, whose rates are hard to tell apart, from a solver with a tolerance of 1e-6."""
    truth = jax.random.uniform(jax.random.key(seed), (6,), minval=0.5, maxval=1.5)
    truth *= np.array([1, 1, 1, 0.5, 2, 6])

    def model(x: Any) -> Any:
        return jnp.sum(x[:3, None] * jnp.exp(-x[3:, None] * _TIMES[None]), axis=0)

    def residuals(x: Any) -> Any:
        return model(x) * (1 + 1e-6 * jnp.sin(1e3 * _jitter(x) * _TIMES)) - model(truth)

    options = {"config": rdide_jax.extended(), "residuals": True, "max_evaluations": 1500}
    x = rdide_jax.run(residuals, [0.0] * 6, 10, seed, **options).x
    return 1e4 * jnp.sum((model(x) - model(truth)) ** 2)


def _network(seed: Any) -> Any:
    from benchmarks import networks

    task = networks.TASKS["digits"]
    return task.score(networks.ours(True, task, seed))


def _sparse_reward(x: Any, centre: Any) -> Any:
    return jnp.minimum(jnp.sum((x - 4 - centre / 3) ** 2), 9)


def _unlike_units(x: Any, centre: Any) -> Any:
    return jnp.sum(jnp.abs(x * np.logspace(-5, 5, x.size) - centre))


def _ridge(x: Any, centre: Any) -> Any:
    way = x - centre
    return jnp.mean(way) ** 2 + 100 * jnp.mean((way - jnp.mean(way)) ** 2)


def _without(name: str) -> Any:
    return ours.with_defaults(schedule=tuple(own for own in kinds.DEFAULT_SCHEDULE if own != name))


def _along_the_axes() -> Any:
    stencil = partial(differences.stencil, follows_valleys=False)
    return mock.patch.object(differences, "stencil", lambda *args, **_: stencil(*args))


class Part(NamedTuple):
    problem: str
    error: Callable[[Any], Any]  # of the run with this seed
    left_out: Callable[[], Any]  # a context manager


_MILD, _STEEP = partial(_bowl, condition=10), partial(_bowl, condition=1e4)
_FROM_0 = {"x0": jnp.zeros_like}
PARTS = {
    "the fast search": Part(
        "a 6-D bowl with 10% jitter, 600 evaluations",
        partial(_error, _MILD, 6, 0.1, max_evaluations=600),
        partial(_without, "fast"),
    ),
    "the local search": Part(
        "the same from a good `x0`, 120 evaluations",
        partial(_error, _MILD, 6, 0.1, max_evaluations=120, x0=lambda centre: centre + 0.1),
        partial(_without, "local"),
    ),
    "the gradient search": Part(
        "a 1,200-D bowl with a step size, 12,000 evaluations",
        partial(_error, _MILD, 1200, 0.0, max_evaluations=12_000, step_size=1.0, **_FROM_0),
        partial(_without, "gradient"),
    ),
    "the same search": Part("a network of 1,210 weights", _network, partial(_without, "gradient")),
    "the measure of roughness": Part(
        "a steep 10-D bowl with 0.001% jitter, 1,000 evaluations",
        partial(_error, _STEEP, 10, 1e-5, max_evaluations=1000),
        lambda: mock.patch.object(roughness, "updated", lambda level, *_: jnp.zeros_like(level)),
    ),
    "wider draws on a plateau": Part(
        "a 3-D sparse reward, far from `x0`, 5,000 evaluations",
        partial(_error, _sparse_reward, 3, 0.0, max_evaluations=5000, step_size=0.1, **_FROM_0),
        lambda: mock.patch.object(plateau, "_is_unsearched", lambda _: jnp.array(False)),
    ),
    "the correction of step sizes": Part(
        "8 variables of unlike units with one step size, 8,000 evaluations",
        partial(_error, _unlike_units, 8, 0.0, max_evaluations=8000, step_size=1.0, **_FROM_0),
        lambda: mock.patch.object(step_sizes, "first_correction", lambda *_: None),
    ),
    "probes along a fit's valleys": Part(
        "a fit of three decays with jitter, 1,500 evaluations",
        _rough_fit,
        _along_the_axes,
    ),
    "learned directions": Part(
        "a 120-D ridge with 1% jitter, 60,000 evaluations",
        partial(_error, _ridge, 120, 0.01, max_evaluations=60_000),
        lambda: mock.patch.object(directions, "stretched", lambda _, draws: draws),
    ),
}


def errors(seeds: range, name: str, has_part: bool) -> np.ndarray:
    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()  # the library's own code is in no program's key
    with contextlib.nullcontext() if has_part else PARTS[name].left_out():
        found = jax.jit(jax.vmap(PARTS[name].error))(np.array(seeds))
    return np.log10(np.maximum(found, _SOLVED))


def solved_fits(folder: Path, seeds: range, has_part: bool) -> np.ndarray:
    """For NIST's fits with the narrowest valleys, with jitter, and 500 evaluations a variable."""
    from benchmarks import fits

    jax.clear_caches()
    solve, hard = fits.SOLVERS["residuals"], [fits.read_fit(folder, name, 1e-6) for name in _NARROW]
    with contextlib.nullcontext() if has_part else _along_the_axes(), np.errstate(all="ignore"):
        spent = [[solve(fit, seed, 500 * len(fit.lower)) for seed in seeds] for fit in hard]
    return np.isfinite(spent).astype(float)


def main() -> None:
    parser = Parser(prog="benchmarks.parts", description=__doc__)
    add = parser.add_argument
    add("--runs", type=whole_number(2), default=16)
    add("--first-seed", type=whole_number(1), default=701, help="tune below 500")
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--nist", type=Path, help="the folder of `benchmarks.fits`, for a second table")
    add("--processes", type=whole_number(1), default=core_count())
    options, rows = parser.parse_args(), []
    seeds = range(options.first_seed, options.first_seed + options.runs)
    measure = partial(errors, seeds)
    with ProcessPoolExecutor(options.processes, max_tasks_per_child=100) as pool:  # never a fork
        for name in options.parts:
            own, without = pool.map(measure, [name, name], [True, False])
            means = (f"{found.mean():.2f}" for found in (own, without))
            rows.append([name, PARTS[name].problem, *means, Figure.of(without - own)])
            note(" | ".join(map(str, rows[-1])))
        print(table(["part", "problem", "with", "without", "digits gained"], rows))
        if options.nist:
            own, without = pool.map(partial(solved_fits, options.nist, seeds[:12]), [True, False])
            row = ["probes along a fit's valleys", *map(Figure.of, (own, without, own - without))]
            print("\n" + table(["share of fits solved", "with", "without", "gain"], [row]))
    print(f"\n{in_one_line(machine())}")


if __name__ == "__main__":
    main()
