"""Random combinations of the options: each is either refused by name, or keeps every promise.

Set RDIDE_COMBINATIONS to a larger number for a long run.
"""

import inspect
import os
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax._solvers.rdide.differential import BOUND_RULES, CROSSOVERS, PAYOFFS
from rdide_jax._solvers.rdide.mutations import STRATEGIES
from tests.solvers import hill_climber, towards_the_mean
from tests.support import Spy, assert_identical

_FIRST = int(os.environ.get("RDIDE_FIRST_COMBINATION", 0))
if "RDIDE_COMBINATIONS" in os.environ:
    SEEDS = range(_FIRST, int(os.environ["RDIDE_COMBINATIONS"]))
else:
    SEEDS = range(_FIRST, 14)
SEARCHES = rdide_jax.extended().extension.schedule
NAMES = {
    *inspect.signature(rdide_jax.run).parameters,
    "population_size",
    "out_of_bounds",
    "cache",
    "skip_infeasible",
}


class Case(NamedTuple):
    plain: bool
    start: dict  # what only the first call takes
    options: dict
    budget: int
    flaw: str | None  # the value where x[0] is in the top tenth of its range
    scale: float = 1  # of the objective
    is_job: bool = False  # it goes on from its `checkpoint`, and not from `save`


def draw(seed):
    rng = np.random.default_rng(seed)
    chance = lambda share: bool(rng.random() < share)
    size, plain = int(rng.integers(1, 5)), chance(0.5)
    kinds = rng.choice(
        ["real", "integer", "categorical", "log", "fixed"], size, p=[0.5, 0.15, 0.1, 0.15, 0.1]
    )
    lower = np.where(kinds == "log", 0.01, rng.integers(-3, 1, size))
    upper = np.where(kinds == "fixed", lower, rng.integers(1, 6, size))
    start = {"lower": lower.tolist(), "upper": upper.tolist(), "key": seed}
    for name in ("integer", "categorical", "log"):
        mask = (kinds == name) | (rng.random(size) < 0.03)
        start |= {name: mask} if mask.any() else {}
    batch = int(rng.integers(4, 12))
    schedule = list(rng.choice(SEARCHES, rng.integers(1, 3)))
    configs = [
        rdide_jax.published(batch),
        rdide_jax.extended(batch, schedule=schedule),
        rdide_jax.extended(schedule=schedule),
    ]
    start["config"] = configs[rng.integers(len(configs))]
    if chance(0.3):
        start["x0"] = rng.uniform(lower, upper, (rng.integers(1, 9), size))
    if "x0" in start and chance(0.5):
        start["step_size"] = float(rng.choice([0.01, 1]))
        start["upper"] = np.where(rng.random(size) < 0.5, np.inf, upper).tolist()
    options = {
        name: True for name in ("noisy", "has_aux", "residuals", "vectorized") if chance(0.25)
    }
    options |= {"noisy": "shared"} if chance(0.1) else {}
    options |= {"constraints": lambda x, *_: x[..., :2] - 0.8} if chance(0.35) else {}
    options |= {"equalities": lambda x, *_: x[..., -1] - 1} if chance(0.15) else {}
    options |= {"batch_size": int(rng.integers(1, 6))} if chance(0.2) else {}
    options |= {"target": 0.05} if chance(0.2) else {}
    options |= {"tolerance": 1e-2} if chance(0.2) else {}
    options |= {"history": int(rng.integers(1, 4))} if chance(0.2) else {}
    for name in ("cache", "skip_infeasible") if plain else ("polish",):
        options |= {name: True} if chance(0.2) else {}
    flaw = rng.choice([None, None, "nan", "inf"])
    case = Case(plain, start, options, int(rng.integers(60, 400)), flaw)
    if chance(0.25):
        start["config"] = rdide_jax.costly(batch // 3)
        case = case._replace(budget=20 + case.budget // 20)
    if chance(0.2):
        start["objectives"], start["front_size"] = 2, batch
    case = with_extremes(case, kinds, np.random.default_rng([seed, 1]))
    if "x0" in start and chance(0.5):
        whole = start.get("integer", False) | start.get("categorical", False)
        start["x0"] = np.clip(np.where(whole, np.ceil(start["x0"]), start["x0"]), lower, upper)
        start["x0_values"] = objective(case, np)[1](start["x0"].astype(float if plain else "f4"))
    return case


def with_extremes(case, kinds, rng):
    start, options, scale = case.start, case.options, float(rng.choice([1, 1, 2.0**-30, 2.0**20]))
    options |= {"target": 0.05 * scale} if "target" in options else {}
    if rng.random() < 0.3 and kinds[-1] in ("real", "integer") and start["upper"][-1] < np.inf:
        start["upper"][-1] = 1e10
    if rng.random() < 0.5:
        odd = rng.choice(["int8", "uint16", "bool", "float16", "bfloat16"])
        options["args"] = jax.random.key(3), jnp.zeros(2, odd)
    case = case._replace(scale=scale, is_job=rng.random() < 0.6)
    options |= {"record": True} if rng.random() < 0.5 else {}
    options |= {"patience": int(rng.integers(10, 100))} if rng.random() < 0.3 else {}
    return case


def objective(case, xp):
    """It has no sum, so its rounding is the same however many points it gets."""
    top = 0.1 * case.start["lower"][0] + 0.9 * case.start["upper"][0]

    def exact(x):
        value = abs(x - 0.375).max(axis=-1)
        value = value if case.flaw is None else xp.where(x[..., 0] > top, float(case.flaw), value)
        value = xp.stack([value, x[..., -1]], axis=-1) if "objectives" in case.start else value
        return case.scale * value

    def fn(x, *others):
        value, key = exact(x), others[: bool(case.options.get("noisy"))]
        if "args" in case.options:  # these are zeros, until the data is changed
            assert others[-1].dtype == case.options["args"][1].dtype
            bits = xp.asarray(jax.random.key_data(others[-2]))[0]
            change = xp.asarray(others[-1])[0].astype(value.dtype) + bits.astype(value.dtype)
            value = value * (1 + change) + case.scale * change
        if key:
            words = key[0] if xp is np else jax.random.key_data(key[0])
            value += (words[..., 0] % 64).astype(value.dtype) * (case.scale / 2**16)
        value = value[..., None] if case.options.get("residuals") else value
        return (value, 2 * x) if case.options.get("has_aux") else value

    return fn, lambda x: exact(x) ** 2 if case.options.get("residuals") else exact(x)


def counted(fn, plain):
    """`fn`, and a function that gives the points at which it has been called."""
    calls, spy = [], Spy(lambda x: x[..., 0] * 0)

    def call(x, *key):
        if plain:
            calls.append(np.array(x, ndmin=2))
            return fn(x, *key)
        zero, returned = jax.lax.stop_gradient(jax.vmap(spy)(jnp.atleast_2d(x))), fn(x, *key)
        value, *aux = returned if isinstance(returned, tuple) else (returned,)
        value += zero.reshape(x.shape[:-1] + (1,) * (value.ndim + 1 - x.ndim))
        return (value, *aux) if aux else value

    return call, lambda: np.concatenate((calls if plain else spy.batches) or [np.zeros((0, 1))])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_combination(seed, tmp_path):
    check(draw(seed), tmp_path)


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_a_combination_with_parts_of_the_users_own(seed, tmp_path):
    case, rng = draw(seed), np.random.default_rng([seed, 2])
    variant = rdide_jax.differential(
        8,
        mutations=[towards_the_mean, *rng.choice(list(STRATEGIES), 2, replace=False)],
        scale_factors=[0.5, 1.5],
        crossover=rng.choice(list(CROSSOVERS)),
        out_of_bounds=rng.choice(list(BOUND_RULES)),
        payoff=rng.choice(PAYOFFS),
    )
    case.start["config"] = hill_climber(8) if rng.random() < 0.5 else variant
    check(case, tmp_path)


def check(case, tmp_path):
    run, resume = (
        (rdide_jax.run_python, rdide_jax.resume_python)
        if case.plain
        else (rdide_jax.run, rdide_jax.resume)
    )
    fn, exact = objective(case, np if case.plain else jnp)
    watched, calls = counted(fn, case.plain)
    start, options = case.start, case.options
    try:
        folder = tmp_path / "straight" if case.is_job else None
        result = run(watched, **start, **options, max_evaluations=case.budget, checkpoint=folder)
    except (TypeError, ValueError) as error:
        assert not len(calls()), error
        assert sum(name in str(error) for name in NAMES) >= 2, error
        return

    x = np.asarray(result.x)
    points = calls().reshape(-1, len(x))
    assert result.nfev <= case.budget
    counted_points, skips = points, options.get("skip_infeasible")
    if "x0_values" in start and options.get("has_aux"):  # it begins with calls for their aux
        counted_points = points[max(len(points) - int(result.nfev), 0) :]
        extra = points[: len(points) - len(counted_points)]
        assert {*map(tuple, extra)} <= {*map(tuple, start["x0"].astype(x.dtype))}
    assert len(counted_points) <= result.nfev if skips else len(counted_points) == result.nfev
    if options.get("record"):
        assert result.trials.size == len(result.trials.x) == result.nfev
        assert skips or (result.trials.x == counted_points).all()
    whole = start.get("integer", False) | start.get("categorical", np.zeros(len(x), bool))
    for point in (*points, x):
        lower, upper = np.array([start["lower"], start["upper"]], x.dtype)
        assert ((lower <= point) & (point <= upper)).all() and (point[whole] % 1 == 0).all()
    known = start["x0"].astype(x.dtype) if "x0_values" in start else points
    was_called = (np.concatenate([points, known]) == x).all(axis=1).any()
    assert was_called or (options.get("skip_infeasible") and np.isnan(result.fun).all())
    is_huge = start["upper"][-1] == 1e10
    if is_huge and not {"x0", "log", "skip_infeasible"} & {*start, *options}:
        assert len(points) < 20 or points[:, -1].max() > 2**31
    if was_called:
        noise, unit = (
            0.02 * bool(options.get("noisy")),
            case.scale ** (1 + ("residuals" in options)),
        )
        if noise and result.state.algorithm.is_model_based:
            noise = np.inf if is_huge else 0.2  # the value is a model's
        rounding = 1e-6 * bool(noise and is_huge)
        np.testing.assert_allclose(result.fun, exact(x), rtol=rounding, atol=noise * unit)
        assert not options.get("has_aux") or (result.aux == 2 * x).all()
    if result.success:
        assert np.isfinite(result.fun).all() and result.violation == 0
        assert "constraints" not in options or (options["constraints"](x) <= 0).all()
        assert "equalities" not in options or abs(options["equalities"](x)) <= 1.01e-4

    if case.is_job:
        job = partial(run, watched, **start, checkpoint=tmp_path / "in parts")
        job(**options, max_evaluations=case.budget if "polish" in options else case.budget // 2)
        again = job(**options, max_evaluations=case.budget)
        assert_identical((again.state, again.status), (result.state, result.status))
        if "args" in options and again.success and again.nfev and "x0_values" not in start:
            other = options["args"][0], jnp.ones_like(options["args"][1])
            with pytest.raises(ValueError, match="different problem"):
                job(**options | {"args": other}, max_evaluations=case.budget)
    elif not options.get("polish"):  # it spends evaluations at the end of each part
        first = run(watched, **start, **options, max_evaluations=case.budget // 2)
        rdide_jax.save(tmp_path, first.state)
        again = {"config": start["config"], "max_evaluations": case.budget}
        resumed = resume(watched, rdide_jax.load(tmp_path), **options, **again)
        assert_identical((resumed.state, resumed.status), (result.state, result.status))
