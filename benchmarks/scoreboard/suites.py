"""The scoreboard's suites. Each takes the first of its seeds, which are its instances too."""

import argparse
import hashlib
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rdide_jax
from benchmarks.quality import ours
from benchmarks.quality.meter import FUNCTIONS, TARGETS, Meter
from benchmarks.scoreboard.figures import Figure
from rdide_jax._cli.report import device_name, note

Figures = dict[str, Figure]
_DRIFT = 0.1  # of a ratio of speeds, from one hour to the next. One run's samples do not show it


def bbob(dimension: int, runs: int, first: int) -> Figures:
    seeds = range(first, first + runs)
    problems = rdide_jax.problems.bbob(dimension, seeds)
    found = rdide_jax.compare({"": rdide_jax.extended()}, problems, seeds, progress=False)
    return {
        f"BBOB, {dimension}-D: targets at {budget:,} D": Figure.of(
            (found.evaluations[0] <= budget * dimension).mean(axis=2)
        )
        for budget in (100, 1000, 10_000)
    }


def rough(first: int) -> Figures:
    from benchmarks import gaps, trajectories

    rows = []
    for name in trajectories.BEST_KNOWN:
        problem = trajectories.trajectory(name, first)
        meters = [gaps.Meter(problem, seed, 25_000) for seed in range(first, first + 12)]
        ours.solve(rdide_jax.extended(), meters)
        rows.append([np.log10(max(meter.gap, gaps.SOLVED)) for meter in meters])
    return {"GTOP: log10 of the gap at 25,000": Figure.of(rows, is_loss=True)}


def constrained(first: int) -> Figures:
    from benchmarks.constraints import evaluations_to_solve

    spent = [
        [evaluations_to_solve("extended", number, seed, 5000) for seed in range(first, first + 15)]
        for number in (1, 5, 7, 10, 13, 19)
    ]
    return {"CEC 2006: solved, over budgets to 5,000": _over_budgets(spent, 100, 5000)}


def mixed_integer(first: int) -> Figures:
    rows = [[Meter(n, first + run, 10, 10_000, "mixint") for run in range(5)] for n in FUNCTIONS]
    ours.solve(rdide_jax.extended(), [meter for row in rows for meter in row])
    shares = [[len(meter.hits) / len(TARGETS) for meter in row] for row in rows]
    return {"bbob-mixint, 10-D: targets at 1,000 D": Figure.of(shares)}


def noisy(first: int) -> Figures:
    from benchmarks import noise

    cases = ("sphere", "+ N"), ("ellipsoid", "x (1 + 0.8 N)"), ("sphere", "+ Cauchy")
    values = [noise.ours(*case, range(first, first + 30), 30_000) for case in cases]
    return {"noise: log10 of the true value at 30,000": Figure.of(np.log10(values), is_loss=True)}


_TIMES = np.linspace(0, 5, 60)
# Each has four parameters and several minima, and lies between these two corners.
_MODELS: list[tuple[Callable[..., Any], list[float], list[float]]] = [
    (
        lambda a, b, c, d: a * jnp.exp(-b * _TIMES) * jnp.sin(c * _TIMES + d),
        [1, 0, 1, 0],
        [5, 1, 20, 6],
    ),
    (lambda a, b, c, d: a * jnp.sin(b * _TIMES) + c * jnp.sin(d * _TIMES), [1] * 4, [3, 12, 3, 12]),
    (lambda a, b, c, d: a + b / (1 + ((_TIMES - c) / d) ** 2), [0, 1, 0, 0.05], [2, 5, 5, 0.5]),
]


def fits(first: int) -> Figures:
    """A fit is solved when it is as good as the parameters that made its data."""
    rng, runs, problems = np.random.default_rng(first), 200, []
    for model, lower, upper in _MODELS:
        noise = 0.05 * rng.normal(size=(runs, len(_TIMES)))
        data = jax.vmap(model)(*rng.uniform(lower, upper, (runs, 4)).T) + noise

        def residuals(x: Any, data: Any, unit: Any, model: Any = model) -> Any:
            return (model(*x) - data) / unit

        args = data, np.linalg.norm(noise, axis=1)
        problems.append(rdide_jax.Problem(residuals, lower, upper, args, True, residuals=True))
    options: Any = {"config": rdide_jax.extended(), "max_evaluations": 4000, "target": 1.0}
    result = rdide_jax.run_many(problems, range(first, first + runs), **options)
    spent = np.where(result.success, result.nfev, np.inf)
    return {"fits: solved, over budgets to 4,000": _over_budgets(spent, 40, 4000)}


def tuning(first: int) -> Figures:
    from benchmarks.tuning import __main__ as bench
    from benchmarks.tuning import tasks

    regrets = [
        [
            bench.measure(bench.SOLVERS["costly"], task, first + run, 50)[0][24:].mean()
            for run in range(5)
        ]
        for task in tasks.tables()
    ]
    return {"HPOBench: regret of costly(), trials 25 to 50": Figure.of(regrets, is_loss=True)}


def network(first: int) -> Figures:
    from benchmarks import networks

    task = networks.TASKS["digits"]
    with jax.enable_x64(False):
        seeds = first + jnp.arange(6)
        losses = jax.lax.map(lambda seed: task.score(networks.ours(True, task, seed)), seeds)
    return {"a network of 1,210 weights: loss": Figure.of(losses, is_loss=True)}


def fronts(first: int) -> Figures:
    from benchmarks import fronts

    names = "zdt1", "zdt3", "wfg2", "wfg4", "wfg9"
    lacks = [
        [one.lacking(*fronts.ours(one, first + run, budgets=[3000])) for run in range(6)]
        for one in (fronts.Mirrored(name, fronts.PROBLEMS[name]) for name in names)
    ]
    return {"fronts: percent of the volume lacking at 3,000": Figure.of(lacks, is_loss=True)}


def drop_in(first: int) -> Figures:
    from benchmarks.adapters import Objective

    def solved(function: int, instance: int) -> tuple[float, float]:
        func = Objective(function, instance, 10, argparse.Namespace(noise=0, zero=False))
        rdide_jax.scipy.differential_evolution(func, func.bounds, rng=func.meter.seed)
        return len(func.meter.hits) / len(TARGETS), np.log10(func.meter.evaluations)

    found = np.array([[solved(n, first + run) for run in range(3)] for n in FUNCTIONS])
    return {
        "the SciPy drop-in, 10-D BBOB: targets": Figure.of(found[..., 0]),
        "the SciPy drop-in: log10 of the calls": Figure.of(found[..., 1], is_loss=True),
    }


def speed(first: int) -> Figures:
    """The work is the same for every seed."""
    from rdide_jax._cli import solving

    names = ["published", "extended", "pagmo DE"]
    with jax.enable_x64(False):
        rounds = [solving.measure(solving.rastrigin(10), names, 3, 5) for _ in range(2)]
    figures = {}
    for name, rows in zip(names[:2], zip(*rounds, strict=True), strict=False):
        mean, error, *_ = Figure.of([row["times_pagmo"] for row in rows])
        figure = Figure(mean, float(np.hypot(error, _DRIFT * mean)), processor=_processor())
        figures[f"speed of {name}(), times pagmo's"] = figure
    return figures


def _over_budgets(spent: Any, least: int, most: int) -> Figure:
    """The share of runs solved, averaged over budgets on a logarithmic scale."""
    return Figure.of((np.array(spent)[..., None] <= np.geomspace(least, most, 20)).mean(axis=2))


def _processor() -> str:
    """Virtual machines give many processors one name, so their features count too."""
    listing = Path("/proc/cpuinfo")
    features = re.findall(r"\b(?:avx|fma|sve)\w*", listing.read_text() if listing.exists() else "")
    return f"{device_name()} {hashlib.sha256(str(sorted(features)).encode()).hexdigest()[:6]}"


# The longest come first, since two run at a time.
SUITES: dict[str, Callable[[int], Figures]] = {
    "drop-in": drop_in,
    "bbob-20": partial(bbob, 20, 12),
    "rough": rough,
    "bbob-10": partial(bbob, 10, 30),
    "constrained": constrained,
    "fronts": fronts,
    "tuning": tuning,
    "mixed-integer": mixed_integer,
    "noisy": noisy,
    "network": network,
    "fits": fits,
    "speed": speed,
}


def measure(first: int, ablation: str, suite: str | Callable[[int], Figures]) -> Figures:
    jax.config.update("jax_enable_x64", True)
    began = time.perf_counter()
    with ours.ablated(ablation):
        figures = (SUITES[suite] if isinstance(suite, str) else suite)(first)
    note(f"{next(iter(figures)).partition(':')[0]}: {time.perf_counter() - began:.0f} s")
    return figures
