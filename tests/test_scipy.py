"""Runs share a few programs: three variables, plain or with an integer and constraints."""

import inspect
from concurrent.futures import ThreadPoolExecutor

import jax
import lmfit
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, rosen
from scipy.sparse import csr_array

import rdide_jax
from rdide_jax.scipy import differential_evolution

BOX = [(-2, 2)] * 3
# A population no larger than a batch, so that deferred runs need no program of their own.
SMALL = {"popsize": 2, "maxiter": 8, "polish": False, "updating": "deferred", "rng": 0}


class Recorded:
    def __init__(self, func):
        self.func, self.points = func, []

    def __call__(self, x, *args):
        self.points.append(x.copy())
        return self.func(x, *args)


def test_the_signature_is_scipys():
    ours, theirs = (
        [(p.name, p.kind, p.default) for p in inspect.signature(solve).parameters.values()]
        for solve in (differential_evolution, scipy.optimize.differential_evolution)
    )
    assert ours[: len(theirs)] == theirs


def test_the_result_is_like_scipys_and_in_float64():
    centre, settings = np.array([0.1, 1 / 3, 1 + 1e-9]), []

    def func(x, centre):
        settings.append(jax.config.jax_enable_x64)
        return np.sum((x - centre) ** 2)

    options = {"args": (centre,), "rng": 0, "polish": False, "atol": 1e-20, "popsize": 5}
    ours = rdide_jax.scipy.differential_evolution(func, Bounds([-2] * 3, 2), **options)
    assert ours.nfev == len(settings) and not any(settings)
    theirs = scipy.optimize.differential_evolution(func, BOX, **options)
    assert isinstance(ours, OptimizeResult) and ours.keys() == theirs.keys()
    for name, value in theirs.items():
        assert (type(ours[name]), np.shape(ours[name])) == (type(value), np.shape(value)), name
    assert ours.success is True and ours.message == theirs.message
    np.testing.assert_allclose(ours.x, centre, rtol=0, atol=1e-10)
    assert ours.population_energies.tolist() == [func(x, centre) for x in ours.population]


def test_another_function_and_box_compile_nothing(compilations):
    differential_evolution(rosen, BOX, maxiter=9, rng=0)  # each search compiles when it comes up
    compilations.clear()
    differential_evolution(np.sum, [(0, 1), (3, 3), (5, 4)], maxiter=2, popsize=4, x0=[0, 3, 4])
    assert compilations == []


@pytest.mark.parametrize("init", ["latinhypercube", "sobol", "halton", "random"])
def test_the_budget_is_scipys(init):
    options = {"maxiter": 4, "popsize": 6, "init": init, "polish": False, "rng": 0}
    bounds = [(-2, 2), (1, 1), (-2, 2)]
    theirs = scipy.optimize.differential_evolution(rosen, bounds, **options)
    ours = differential_evolution(func := Recorded(rosen), bounds, **options)
    assert theirs.nfev - 6 < ours.nfev == len(func.points) <= theirs.nfev
    assert (ours.nit, ours.success, ours.message) == (4, False, theirs.message)
    count = len(theirs.population)
    if init in ("latinhypercube", "sobol"):
        strata = (np.array(func.points)[:count, 0] + 2) / 4 * count // 1
        assert sorted(strata) == list(range(count))


def test_init_is_clipped_and_x0_replaces_its_first_row():
    init, func = np.linspace(-3, 3, 21).reshape(7, 3), Recorded(rosen)
    result = differential_evolution(func, BOX, init=init, x0=[1, 1, 1], maxiter=1, polish=False)
    np.testing.assert_array_equal(func.points[:7], [[1, 1, 1], *np.clip(init[1:], -2, 2)])
    assert result.fun == 0 and result.population.shape == (7, 3)


def test_a_tighter_tolerance_searches_longer():
    def iterations(**tolerances):
        func = lambda x: 1 + x @ x
        result = differential_evolution(func, BOX, popsize=2, rng=0, maxiter=150, **tolerances)
        return result.nit, result.success

    loose, usual, tight = iterations(tol=0, atol=10), iterations(), iterations(tol=1e-9)
    assert loose < usual < tight and loose[1] and usual[1] and tight[1]
    assert iterations(tol=0, atol=-1) == (150, False)


def test_it_waits_longer_among_many_minima_but_maxiter_may_end_that_wait():
    traps = lambda x: 1 + np.sum(np.sin(9 * np.cumsum(x)) ** 2) + 0.1 * (x @ x)
    easy, hard = (differential_evolution(func, BOX, rng=1) for func in (lambda x: 1 + x @ x, traps))
    assert easy.nit < 20 and hard.nit > 100 and hard.fun == pytest.approx(1)
    cut = differential_evolution(traps, BOX, rng=1, maxiter=90)
    assert cut.nit == 90 and cut.success


def test_no_finite_value_is_no_success():
    result = differential_evolution(lambda x: np.nan, BOX, **SMALL | {"maxiter": 30})
    assert (result.success, result.nit, result.fun) == (False, 30, np.inf)


@pytest.mark.parametrize("name", ["rng", "seed"])
@pytest.mark.parametrize(
    "source",
    [int, np.random.default_rng, np.random.RandomState, np.random.SeedSequence, np.random.seed],
)
def test_every_source_of_randomness_repeats_a_run(name, source):
    first, again, other = (
        differential_evolution(rosen, BOX, **SMALL | {"rng": None, name: source(seed)}).fun
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_both_forms_of_callback_and_disp(capsys):
    seen, shares = [], []

    def modern(intermediate_result):
        seen.append(intermediate_result)
        if intermediate_result.nit == 3:
            raise StopIteration

    result = differential_evolution(rosen, BOX, callback=modern, disp=True, **SMALL)
    assert (result.nit, result.success) == (3, False) and "callback" in result.message
    assert capsys.readouterr().out.splitlines() == [
        f"differential_evolution step {step.nit}: f(x)= {rosen(step.x)}" for step in seen
    ]
    old = differential_evolution(rosen, BOX, callback=lambda x, _: rosen(x) <= result.fun, **SMALL)
    assert old.fun == result.fun and not old.success
    note = lambda x, convergence: shares.append(convergence)
    assert differential_evolution(lambda x: 1 + x @ x, BOX, callback=note, popsize=2).success
    assert max(shares[:-1]) < 1 <= shares[-1]


def test_workers_and_vectorized_give_the_serial_run():
    serial, columns = differential_evolution(rosen, BOX, **SMALL), Recorded(rosen)
    with ThreadPoolExecutor(2) as pool:
        futures = lambda call, items: [pool.submit(call, item) for item in items]
        for workers in (2, pool.map, futures):
            result = differential_evolution(rosen, BOX, workers=workers, **SMALL)
            np.testing.assert_array_equal(result.population, serial.population)
    with pytest.warns(UserWarning, match="'vectorized' keyword implies"):
        options = SMALL | {"updating": "immediate", "vectorized": True}
        result = differential_evolution(columns, BOX, **options)
    np.testing.assert_array_equal(result.population, serial.population)
    assert [x.shape for x in columns.points] == [(3, 6)] * result.nfev
    differential_evolution(columns, BOX, **SMALL | {"vectorized": True, "popsize": 9, "maxiter": 0})
    assert columns.points[-1].shape == (3, 27)


def test_the_polish_is_counted_and_kept_only_if_it_is_allowed():
    func = Recorded(rosen)
    result = differential_evolution(func, BOX, maxiter=0, rng=0)
    assert result.fun < 1e-8 and result.jac.shape == (3,) and result.nfev == len(func.points) > 45

    def leap(func, x0, bounds, constraints):
        return OptimizeResult(x=np.ones(3), fun=func(np.ones(3)))

    options = {"maxiter": 0, "rng": 0, "polish": leap}
    assert differential_evolution(rosen, BOX, **options).fun == 0
    assert differential_evolution(rosen, [(-2, 0.5)] * 3, **options).fun > 0
    assert differential_evolution(rosen, BOX, constraints=Bounds(-2, 0.9), **options).fun > 0
    assert differential_evolution(rosen, BOX, integrality=[1, 0, 0], **options).x[0] % 1 == 0


@pytest.mark.parametrize("vectorized", [False, True])
def test_constraints_with_an_integer(vectorized):
    """On x + y = 1 with x <= 0.25, the point nearest to 0 is (0.25, 0.75)."""
    func = Recorded(lambda x: x[0] ** 2 + x[1] ** 2 + (x[2] - 1.8) ** 2)
    constraints = [
        NonlinearConstraint(lambda x: [x[0] + x[1], x[0] ** 3], [1, -np.inf], [1, 0.25**3]),
        LinearConstraint(csr_array([[0, 1, 0]]), lb=-1),
        Bounds([-np.inf, -np.inf, 0.5], [np.inf, np.inf, 1.5]),
    ]
    options = SMALL | {"maxiter": 1000, "tol": 1e-6, "vectorized": vectorized}
    result = differential_evolution(
        func, BOX, constraints=constraints, integrality=[0, 0, 1], **options
    )
    assert result.success and result.maxcv == abs(result.x[0] + result.x[1] - 1) <= 1e-6
    np.testing.assert_allclose(result.x, [0.25, 0.75, 1], atol=1e-3)
    assert [len(part) for part in result.constr] == [2, 1, 3]
    x, y, z = np.column_stack(func.points)
    assert x.max() <= 0.25 + 1e-15 and y.min() >= -1 and set(z) == {1}


def test_constraints_that_cannot_be_met():
    func, beyond = Recorded(rosen), LinearConstraint([1, 0, 0], 3, 4)
    result = differential_evolution(func, BOX, constraints=beyond, **SMALL | {"maxiter": 0})
    assert not result.success and not func.points and result.fun == np.inf
    assert result.maxcv == 3 - result.population[:, 0].max()
    assert f"MAXCV = {result.maxcv}" in result.message


def test_a_plateau_is_searched_and_is_no_success():
    def penalised(x):
        distance = np.sum((x - 1) ** 2)
        return distance if distance < 0.05 else 1e10

    result = differential_evolution(penalised, BOX, rng=0, popsize=2, maxiter=3000)
    assert result.success and result.fun < 1e-8
    flat = differential_evolution(lambda x: 1e10, BOX, **SMALL | {"maxiter": 100})
    assert not flat.success and flat.nit == 100


@pytest.mark.parametrize("seed", range(12))
def test_the_answer_is_the_best_point_that_was_evaluated(seed):
    stairs = lambda x: np.sum(abs(x - 0.3)) + 0.1 * np.floor(5 * x[0]) ** 2
    result = differential_evolution(func := Recorded(stairs), BOX, maxiter=3, rng=seed)
    assert result.fun == stairs(result.x) == min(map(stairs, func.points))


def test_a_polish_gets_the_function_itself_and_is_not_taken_at_its_word():
    def boast(func, x0, **_):
        assert func is rosen
        return OptimizeResult(x=np.full(3, 2.0), fun=-1.0, nfev=7)

    plain = differential_evolution(rosen, BOX, **SMALL | {"recombination": 1.5})
    polished = differential_evolution(rosen, BOX, **SMALL | {"polish": boast})
    assert polished.fun == plain.fun and polished.nfev == plain.nfev + 7 + 1


@pytest.mark.parametrize("at", [3, 20])
def test_an_exception_carries_the_result_so_far(at):
    func = Recorded(lambda x: rosen(x) + 0 / (at - len(func.points)))
    with pytest.raises(ZeroDivisionError) as caught:
        differential_evolution(func, BOX, **SMALL)
    partial = caught.value.partial_result
    assert not partial.success
    assert partial.fun == min(map(rosen, func.points[: at // 6 * 6]), default=np.inf)


def test_a_masked_value_ranks_worst():
    func = lambda x: np.ma.masked if x[0] < 0 else 1 + x @ x
    result = differential_evolution(func, BOX, **SMALL)
    assert result.x[0] >= 0 and result.fun == func(result.x)


def test_an_easy_fit_takes_no_more_calls_than_with_scipy(monkeypatch):
    time = np.linspace(0, 5, 60)
    model = lmfit.Model(lambda t, size, rate: size * np.exp(-rate * t))
    start = model.make_params(size=(ranged := {"value": 1, "min": 0, "max": 9}), rate=ranged)
    data = 3 * np.exp(-0.7 * time) + np.random.default_rng(0).normal(0, 0.1, 60)

    def fits():
        method = "differential_evolution"
        return [
            model.fit(data, start, t=time, method=method, fit_kws={"seed": s}) for s in range(5)
        ]

    theirs = fits()
    monkeypatch.setattr(lmfit.minimizer, "differential_evolution", differential_evolution)
    ours = fits()
    assert [fit.chisqr for fit in ours] == pytest.approx([theirs[0].chisqr] * 5, rel=1e-6)
    assert np.median([fit.nfev for fit in ours]) <= np.median([fit.nfev for fit in theirs])


def test_lmfit_fits_a_model_with_it(monkeypatch):
    solve = lambda *args, **options: calls.append(1) or differential_evolution(*args, **options)
    calls, time = [], np.linspace(0, 5, 60)
    monkeypatch.setattr(lmfit.minimizer, "differential_evolution", solve)
    model = lmfit.Model(lambda t, size, rate, pitch: size * np.exp(-rate * t) * np.sin(pitch * t))
    start = model.make_params(
        **{name: {"value": 1, "min": 0, "max": 9} for name in model.param_names}
    )
    data = 3 * np.exp(-0.4 * time) * np.sin(7 * time) + np.random.default_rng(0).normal(0, 0.01, 60)
    fit = model.fit(data, start, t=time, method="differential_evolution", fit_kws={"seed": 0})
    assert calls and fit.success
    assert fit.best_values == pytest.approx({"size": 3, "rate": 0.4, "pitch": 7}, rel=0.01)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"bounds": [(0, np.inf)]}, ValueError, "finite"),
        ({"bounds": [(0, 1), (0, 1, 2)]}, ValueError, "pair"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, ValueError, "no integer"),
        ({"integrality": [True, False]}, ValueError, "integrality has shape"),
        ({"strategy": "best3bin"}, ValueError, "strategy"),
        ({"mutation": (0.5, 2)}, ValueError, "mutation"),
        ({"updating": "never"}, ValueError, "updating"),
        ({"maxiter": -1}, ValueError, "maxiter"),
        ({"maxiter": 2.5}, TypeError, "maxiter must be an integer"),
        ({"tol": np.nan}, ValueError, "tol"),
        ({"init": "grid"}, ValueError, "init must be"),
        ({"init": np.zeros((4, 3))}, ValueError, "at least 5 rows"),
        ({"x0": [0, 0, 3]}, ValueError, "outside"),
        ({"seed": 1}, TypeError, "only one"),
        ({"workers": 0}, ValueError, "workers"),
        ({"constraints": {"type": "ineq"}}, ValueError, "LinearConstraint"),
        ({"constraints": NonlinearConstraint(abs, [0, 0], 1)}, RuntimeError, "sides of shapes"),
        ({"func": abs}, RuntimeError, "scalar"),
        ({"func": lambda x: None}, TypeError, "real numbers"),
        ({"func": np.sum, "vectorized": True}, RuntimeError, "as columns"),
        ({"polish": lambda *_, **__: 0}, ValueError, "OptimizeResult"),
    ],
)
def test_bad_input_is_named(options, error, words):
    with pytest.raises(error, match=words):
        differential_evolution(**{"func": rosen, "bounds": BOX} | SMALL | options)


def test_func_may_return_the_same_array_each_time():
    buffer = np.empty(1)
    func = lambda x: np.add(rosen(x), 0, out=buffer)
    result = differential_evolution(func, BOX, maxiter=0, polish=False, rng=0)
    np.testing.assert_allclose(result.population_energies, rosen(result.population.T))
