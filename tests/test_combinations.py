"""Random combinations of the options: each is either refused by name, or keeps every promise.

Each way to run has tests of its own, which fail unless so many cases have really run that way.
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
from rdide_jax._algorithms.rdide.differential import BOUND_RULES, CROSSOVERS, PAYOFFS
from rdide_jax._algorithms.rdide.mutations import STRATEGIES
from rdide_jax._jax import client, kernel, written_out
from tests.solvers import hill_climber, towards_the_mean
from tests.support import Spy, assert_identical, pick

_CASES = int(os.environ.get("RDIDE_COMBINATIONS", 3))  # for each way
_MOST_REFUSALS = 20  # in a row
_TIMES = np.linspace(-1, 1, 20, dtype=np.float32)


class Way(NamedTuple):
    compiled_as: set[str]  # what the log says of it
    is_batch: bool = False
    is_watched: bool = False  # every call is seen, which rules a kernel out


WAYS = {
    "python": Way(set(), is_watched=True),
    "callback": Way(set(), is_watched=True),
    "kernel": Way({"kernel"}),
    "default schedule": Way({"kernel"}),
    "vmap": Way({"kernel"}, is_batch=True),
    "in turn": Way({"in turn"}, is_batch=True),
    "lockstep": Way(set(), is_batch=True),
    "run_many": Way({"kernel"}, is_batch=True),
}
SEARCHES = rdide_jax.extended().extension.schedule
NAMES = {
    *inspect.signature(rdide_jax.run).parameters,
    "population_size",
    "out_of_bounds",
    "cache",
    "skip_infeasible",
}


class Case(NamedTuple):
    way: str
    start: dict  # what only the first call takes
    options: dict
    budget: int
    flaw: str | None  # the value where x[0] is in the top tenth of its range
    scale: float = 1  # of the objective
    is_job: bool = False  # it goes on from its `checkpoint`, and not from `save`


def draw(way, seed):
    rng = np.random.default_rng(seed)
    chance = lambda share: bool(rng.random() < share)
    size, plain = int(rng.integers(1, 5)), way == "python"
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
    # Without a kernel, only runs that diverge go in turn.
    start["config"] = configs[rng.integers(way == "in turn", len(configs))]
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
    options |= {"target": 0.2} if chance(0.2) else {}
    options |= {"tolerance": 1e-2} if chance(0.2) else {}
    options |= {"history": int(rng.integers(1, 4))} if chance(0.2) else {}
    for name in ("cache", "skip_infeasible") if plain else ("polish",):
        options |= {name: True} if chance(0.2) else {}
    flaw = rng.choice([None, None, "nan", "inf"])
    case = Case(way, start, options, int(rng.integers(60, 400)), flaw)
    if way == "default schedule":
        start["config"], case = rdide_jax.extended(), case._replace(budget=20 * case.budget)
    elif chance(0.25) and "kernel" not in WAYS[way].compiled_as:
        start["config"] = rdide_jax.costly(batch // 3)
        case = case._replace(budget=30 + case.budget // 20)
    elif chance(0.25) and way != "in turn":
        start["config"] = parts_of_the_users_own(np.random.default_rng([seed, 2]))
    if chance(0.2):
        start["objectives"], start["front_size"] = 2, batch
    case = with_extremes(case, kinds, np.random.default_rng([seed, 1]))
    if "x0" in start and chance(0.5):
        whole = start.get("integer", False) | start.get("categorical", False)
        start["x0"] = np.clip(np.where(whole, np.ceil(start["x0"]), start["x0"]), lower, upper)
        start["x0_values"] = objective(case, np)[1](start["x0"].astype(float if plain else "f4"))
    return case


def parts_of_the_users_own(rng):
    variant = rdide_jax.differential(
        8,
        mutations=[towards_the_mean, *rng.choice(list(STRATEGIES), 2, replace=False)],
        scale_factors=[0.5, 1.5],
        crossover=rng.choice(list(CROSSOVERS)),
        out_of_bounds=rng.choice(list(BOUND_RULES)),
        payoff=rng.choice(PAYOFFS),
    )
    return hill_climber(8) if rng.random() < 0.5 else variant


def with_extremes(case, kinds, rng):
    start, options, scale = case.start, case.options, float(rng.choice([1, 1, 2.0**-30, 2.0**20]))
    options |= {"target": 0.2 * scale} if "target" in options else {}
    if rng.random() < 0.3 and kinds[-1] in ("real", "integer") and start["upper"][-1] < np.inf:
        start["upper"][-1] = 1e10
    if rng.random() < 0.5:
        odd = rng.choice(["int8", "uint16", "bool", "float16", "bfloat16", "int4"])
        options["args"] = jax.random.key(3), jnp.zeros(2, odd)
    case = case._replace(scale=scale, is_job=rng.random() < 0.6 and not WAYS[case.way].is_batch)
    options |= {"record": True} if rng.random() < 0.5 else {}
    options |= {"patience": int(rng.integers(10, 100))} if rng.random() < 0.3 else {}
    return case


def objective(case, xp):
    """It sorts computed values. Their median is rounded, so that every program gives the same."""
    top = 0.1 * case.start["lower"][0] + 0.9 * case.start["upper"][0]

    def exact(x):
        times = _TIMES.astype(x.dtype).reshape((1,) * (x.ndim - 1) + (-1,))
        first, last = xp.clip(x[..., :1], -2, 2), xp.clip(x[..., -1:], -2, 2)
        errors = abs(first * times * times + last * times - xp.sin(3 * times))
        value = abs(x - 0.375).max(axis=-1) + xp.round(64 * xp.sort(errors)[..., 10]) / 256
        if case.way == "in turn" and xp is jnp:  # which needs a library, and adds 0
            value += jnp.linalg.det(jnp.ones((4, 4), x.dtype) * x.ravel()[0].clip(1, 1))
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


@pytest.mark.parametrize("place", range(_CASES))
@pytest.mark.parametrize("way", WAYS)
def test_a_combination(way, place, ways, tmp_path, monkeypatch, optimised):
    if way == "lockstep":
        monkeypatch.setattr(client, "buffer_callback", lambda: None)
    first = 1000 * (place * len(WAYS) + list(WAYS).index(way))
    cases = (draw(way, seed) for seed in range(first, first + _MOST_REFUSALS))
    assert any(has_run(case, tmp_path) for case in cases)
    steps = {"kernel"} if way == "python" else set()  # of the host, where the algorithm fits one
    assert set(ways()) - steps == WAYS[way].compiled_as


def test_it_would_catch_a_sort_that_rounds_its_keys_in_two_ways(ways, tmp_path, monkeypatch):
    def sort(keys, *, dimension, **_):
        keys = jnp.moveaxis(keys, dimension, -1)
        places = (jnp.nextafter(keys, 0 * keys)[..., None, :] < keys[..., None]).sum(axis=-1)
        is_here = places[..., None, :] == jnp.indices(places.shape)[-1][..., None]
        return [jnp.moveaxis(jnp.where(is_here, keys[..., None, :], 0).sum(-1), -1, dimension)]

    start = {"lower": [-2, -2], "upper": [2, 2], "key": 0, "config": rdide_jax.published(8)}
    case = Case("kernel", start, {}, 400, None)
    monkeypatch.setattr(written_out, "sort", sort)
    monkeypatch.setattr(kernel, "_written_out", kernel._written_out.__wrapped__)
    with pytest.raises(AssertionError, match="fun is not fn"):
        has_run(case, tmp_path)
    assert ways() == ["kernel"]


def runners(case, fn):
    """`run(**options)` and `resume(state, **options)`. Those of a batch give one of its runs."""
    start, seeds = case.start, np.array([case.start["key"], 1], np.int32)
    others = {name: value for name, value in start.items() if name != "key"}
    if case.way == "python":
        return partial(rdide_jax.run_python, fn, **start), partial(rdide_jax.resume_python, fn)
    if not WAYS[case.way].is_batch:
        return partial(rdide_jax.run, fn, **start), partial(rdide_jax.resume, fn)

    def run(**options):
        if case.way != "run_many":
            return pick(jax.vmap(lambda k: rdide_jax.run(fn, key=k, **others, **options))(seeds), 0)
        own = inspect.signature(rdide_jax.Problem).parameters
        given = (others | options).items()
        problem = rdide_jax.Problem(fn, **{name: value for name, value in given if name in own})
        shared = {name: value for name, value in given if name not in own}
        return pick(rdide_jax.run_many([problem], seeds, keep_state=True, **shared), (0, 0))

    def resume(state, **options):
        states = jax.tree.map(lambda part: jnp.stack([part, part]), state)
        return pick(jax.vmap(lambda own: rdide_jax.resume(fn, own, **options))(states), 0)

    return run, resume


def has_run(case, tmp_path):
    """False if it was refused, as it then must be: by name, and before any call."""
    is_plain, options = case.way == "python", case.options
    fn, exact = objective(case, np if is_plain else jnp)
    fn, calls = counted(fn, is_plain) if WAYS[case.way].is_watched else (fn, None)
    run, resume = runners(case, fn)
    saving = {"checkpoint": tmp_path / "straight"} if case.is_job else {}
    try:
        result = run(**options, **saving, max_evaluations=case.budget)
    except (TypeError, ValueError) as error:
        assert not (calls and len(calls())), error
        assert sum(name in str(error) for name in NAMES) >= 2, error
        return False
    if calls is not None:
        check_calls(case, result, calls().reshape(-1, len(result.x)))
    check_answer(case, result, exact)
    check_going_on(case, result, run, resume, tmp_path)
    return True


def check_in_the_box(case, points):
    start = case.start
    whole = start.get("integer", False) | start.get("categorical", np.zeros(points.shape[1], bool))
    lower, upper = np.array([start["lower"], start["upper"]], points.dtype)
    assert ((lower <= points) & (points <= upper)).all() and (points[:, whole] % 1 == 0).all()


def check_calls(case, result, points):
    start, options, x = case.start, case.options, np.asarray(result.x)
    counted_points, skips = points, options.get("skip_infeasible")
    if "x0_values" in start and options.get("has_aux"):  # it begins with calls for their aux
        counted_points = points[max(len(points) - int(result.nfev), 0) :]
        extra = points[: len(points) - len(counted_points)]
        assert {*map(tuple, extra)} <= {*map(tuple, start["x0"].astype(x.dtype))}
    assert len(counted_points) <= result.nfev if skips else len(counted_points) == result.nfev
    if options.get("record"):
        assert result.trials.size == len(result.trials.x) == result.nfev
        assert skips or (result.trials.x == counted_points).all()
    check_in_the_box(case, points)
    known = start["x0"].astype(x.dtype) if "x0_values" in start else points
    was_called = (np.concatenate([points, known]) == x).all(axis=1).any()
    assert was_called or (skips and np.isnan(result.fun).all())
    if start["upper"][-1] == 1e10 and not {"x0", "log", "skip_infeasible"} & {*start, *options}:
        assert len(points) < 20 or points[:, -1].max() > 2**31


def check_answer(case, result, exact):
    options, x = case.options, np.asarray(result.x)
    assert result.nfev <= case.budget
    check_in_the_box(case, x[None])
    if options.get("record"):
        assert result.trials.size == result.nfev
        check_in_the_box(case, np.asarray(result.trials.x)[: result.nfev])
    value = np.asarray(exact(x if case.way == "python" else jnp.asarray(x)))
    if not (options.get("skip_infeasible") and np.isnan(result.fun).all()):
        noise = 0.02 * bool(options.get("noisy")) * case.scale ** (1 + ("residuals" in options))
        np.testing.assert_allclose(
            result.fun, value, 1e-6 * bool(noise), noise, True, "fun is not fn(x)"
        )
        assert not options.get("has_aux") or (result.aux == 2 * x).all()
    is_earned = (
        np.isfinite(value).all()
        and (value <= options.get("target", np.inf)).all()
        and ("constraints" not in options or (options["constraints"](x) <= 0).all())
        and ("equalities" not in options or abs(options["equalities"](x)) <= 1.01e-4)
    )
    # Under noise, or at the very edge of a tolerance, it may withhold a success.
    may_withhold = options.get("noisy") or "equalities" in options
    assert result.success == is_earned or (may_withhold and is_earned)
    assert not result.success or result.violation == 0


def check_going_on(case, result, run, resume, tmp_path):
    options = case.options
    if case.is_job:
        job = partial(run, checkpoint=tmp_path / "in parts")
        job(**options, max_evaluations=case.budget if "polish" in options else case.budget // 2)
        again = job(**options, max_evaluations=case.budget)
        assert_identical((again.state, again.status), (result.state, result.status))
        if "args" in options and again.success and again.nfev and "x0_values" not in case.start:
            other = options["args"][0], jnp.ones_like(options["args"][1])
            with pytest.raises(ValueError, match="different problem"):
                job(**options | {"args": other}, max_evaluations=case.budget)
        return
    if options.get("polish"):  # it spends evaluations at the end of each part
        options = options | {"polish": False}
        result = run(**options, max_evaluations=case.budget)
    rdide_jax.save(tmp_path / "state", run(**options, max_evaluations=case.budget // 2).state)
    again = {"config": case.start["config"], "max_evaluations": case.budget}
    resumed = resume(rdide_jax.load(tmp_path / "state"), **options, **again)
    assert_identical((resumed.state, resumed.status), (result.state, result.status))
