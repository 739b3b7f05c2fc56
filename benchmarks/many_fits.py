"""Many small fits in one batch, of models with several minima, beside Optimistix.

Each series has its own parameters, drawn from the box, and its own noise. A fit is solved if it is
as good as the best that any recipe found inside the box, or as the parameters that made its data.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table
from rdide_jax._cli.timing import time_in_turns

TIMES = np.linspace(0, 5, 64, dtype=np.float32)
NOISE = 0.05
_AS_GOOD = 1.01  # times the best sum of squares, which is about 60 times the noise's variance
_STARTS, _STEPS = 12, 100  # of Optimistix


class Model(NamedTuple):
    curve: Callable[..., Array]
    lower: list[float]
    upper: list[float]

    def residuals(self, x: Array, data: Array) -> Array:
        return self.curve(*x) - data


def _peak(height: Array, centre: Array, width: Array) -> Array:
    return height / (1 + ((TIMES - centre) / width) ** 2)


def _wave(height: Array, frequency: Array, phase: Array) -> Array:
    return height * jnp.sin(frequency * TIMES + phase)


MODELS = {
    "damped sinusoid": Model(
        lambda a, b, c, d: jnp.exp(-b * TIMES) * _wave(a, c, d), [1, 0, 1, -3.2], [5, 1, 20, 3.2]
    ),
    "two sinusoids": Model(
        lambda *x: _wave(*x[:3]) + _wave(*x[3:]), [1, 1, -3.2] * 2, [3, 12, 3.2] * 2
    ),
    "two peaks": Model(lambda *x: _peak(*x[:3]) + _peak(*x[3:]), [1, 0, 0.1] * 2, [5, 5, 0.5] * 2),
    "chirp": Model(lambda a, b, c, d: _wave(a, b + c * TIMES, d), [1, 1, 0, -3.2], [3, 8, 1, 3.2]),
}


def series(model: Model, count: int, seed: int) -> tuple[Array, np.ndarray]:
    """The data, and the sums of squares at the true parameters."""
    rng = np.random.default_rng(seed)
    true = rng.uniform(model.lower, model.upper, (count, len(model.lower)))
    noise = NOISE * rng.normal(size=(count, len(TIMES)))
    return jax.vmap(model.curve)(*true.T) + noise, (noise**2).sum(axis=1)


def ours(model: Model, budget: int, seed: Array, data: Array, **options: Any) -> Array:
    box, options = (model.lower, model.upper), options | {"max_evaluations": budget}
    return rdide_jax.run(model.residuals, *box, seed, args=(data,), residuals=True, **options).fun


def optimistix(model: Model, budget: int, seed: Array, data: Array) -> Array:
    """It has no bounds, so a fit may end outside the box."""
    import optimistix as optx

    def descend(start: Array) -> Array:
        solver = optx.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
        x = optx.least_squares(model.residuals, solver, start, data, max_steps=_STEPS, throw=False)
        return jnp.sum(model.residuals(x.value, data) ** 2)

    lower, upper = jnp.array([model.lower, model.upper], float)
    starts = jax.random.uniform(jax.random.key(seed), (_STARTS, len(lower)), float, lower, upper)
    return jnp.nanmin(jax.vmap(descend)(starts))


RECIPES: dict[str, Callable[..., Array]] = {
    "extended": partial(ours, config=rdide_jax.extended()),
    "published(20), polish": partial(ours, config=rdide_jax.published(20), polish=True),
    "Optimistix": optimistix,
}


def measure(name: str, options: Any) -> list[list[str]]:
    data, true = series(MODELS[name], options.fits, options.first_seed)
    seeds, works = options.first_seed + jnp.arange(options.fits), {}
    for recipe in options.recipes:
        program = jax.jit(jax.vmap(partial(RECIPES[recipe], MODELS[name], options.budget)))
        compiled = program.lower(seeds, data).compile()
        works[recipe] = lambda compiled=compiled: np.asarray(compiled(seeds, data))
    timings = time_in_turns(works, options.repeats, patience=10)
    bounded = [timings[recipe].outcome for recipe in timings if recipe != "Optimistix"]
    best, peer = np.min([true, *bounded], axis=0), timings.get("Optimistix")
    rows = []
    for recipe, timing in timings.items():
        share = np.mean(timing.outcome <= _AS_GOOD * best)
        error = np.sqrt(share * (1 - share) / options.fits)
        speed = "" if peer is None else f"{peer.seconds / timing.seconds:.1f}"
        solved = f"{100 * share:.1f} ± {100 * error:.1f}%"
        rows.append([name, recipe, solved, f"{timing.seconds:.1f}", speed])
        note(" ".join(rows[-1]))
    return rows


def main() -> None:
    parser = Parser(prog="benchmarks.many_fits", description=__doc__)
    add = parser.add_argument
    add("--models", nargs="+", choices=list(MODELS), default=list(MODELS))
    add("--recipes", nargs="+", choices=list(RECIPES), default=list(RECIPES))
    add("--fits", type=whole_number(1), default=2000)
    add("--budget", type=whole_number(100), default=3000, help="of ours, for each fit (3000)")
    add("--repeats", type=whole_number(1), default=3)
    add("--first-seed", type=whole_number(0), default=10_000, help="tuning uses lower ones")
    options = parser.parse_args()
    rows = [row for name in options.models for row in measure(name, options)]
    print(table(["model", "recipe", "solved", "seconds", "times Optimistix's speed"], rows))
    print(f"\n{in_one_line(machine('optimistix'))}")


if __name__ == "__main__":
    main()
