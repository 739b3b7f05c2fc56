"""`costly` as its users see it. Most tests share the programs for three variables."""

import itertools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax import Status, costly
from rdide_jax._algorithms.costly import cube
from rdide_jax._host.workers import pool
from rdide_jax._problem.options import Options
from rdide_jax._run.start import read_start
from rdide_jax._run.stopping import read_stop
from rdide_jax._storage import store
from tests.support import BOX, Spy, assert_identical, sphere


def bowl(x):
    """Random search would need about 100,000 evaluations to get below 1e-3."""
    return float(((x - 0.25) ** 2).sum())


def run(fn, box=BOX, budget=40, seed=0, **options):
    """The result, and the points that were evaluated."""
    seen = []

    def watched(x, *others):
        seen.append(x.copy())
        return fn(x, *others)

    options = {"config": costly(), "max_evaluations": budget} | options
    return rdide_jax.run_python(watched, *box, seed, **options), np.array(seen)


def test_many_studies_in_one_float32_program():
    spy = Spy(sphere)
    study = lambda seed: rdide_jax.run(spy, *BOX, seed, config=costly(3), max_evaluations=40)
    result = jax.jit(jax.vmap(study))(jnp.arange(3))
    assert result.fun.dtype == jnp.float32 and (result.fun < 1e-3).all()
    assert (result.nfev == 39).all() and len(spy.seen) == 3 * 39
    assert len(np.unique(spy.seen, axis=0)) > 3 * 33  # they share the centre and some corners


def test_units_do_not_matter(optimised):
    first, points = run(bowl, budget=20)
    other, scaled = run(lambda x: 2.0**-60 * bowl(x / 2**40), ([-(2.0**40)] * 3, 2.0**40), 20)
    assert (scaled == 2**40 * points).all() and other.fun == 2.0**-60 * first.fun
    assert run(lambda x: 1e6 + bowl(x))[0].fun < 1e6 + 1e-3


@pytest.mark.parametrize("flaw", [np.nan, np.inf, 1e30])
def test_failures_and_outliers_steer_it_away(optimised, flaw):
    result, points = run(lambda x: flaw if x[0] > 0.4 or x[1] < -0.3 else bowl(x), budget=70)
    failed = (points[:, 0] > 0.4) | (points[:, 1] < -0.3)
    assert result.fun < 5e-3 and failed[10:].mean() < 0.3  # of the box, 0.55 fails


def test_outliers_by_chance_cost_no_more_than_failures(optimised):
    def error(flaw, seed):
        calls = itertools.count()
        return run(lambda x: flaw if next(calls) % 7 == 3 else bowl(x), seed=seed)[0].fun

    failed, spoiled = (np.median([error(flaw, s) for s in range(3)]) for flaw in (np.nan, 1e10))
    assert spoiled < min(3 * failed, 1e-3)


def test_a_flat_or_failing_objective_still_gets_new_points(optimised):
    for value, status in [(1.0, Status.MAX_EVALUATIONS), (np.nan, Status.NO_FINITE_VALUE)]:
        result, points = run(lambda x, value=value: value, budget=15)
        assert result.status == status and len(np.unique(points, axis=0)) == 15


def test_it_goes_on_improving_with_a_full_memory(optimised):
    valley = lambda x: float(np.abs(x - 0.25).sum() + 5 * abs(x[0] - x[1]))
    first = run(valley, budget=None)[0]
    later = rdide_jax.resume_python(valley, first.state, max_evaluations=330)
    assert first.nfev == 200 and later.fun < first.fun / 3


def test_no_point_comes_twice_while_another_is_left(optimised):
    masks = {
        "integer": [True] * 3,
        "categorical": [True, False, False],
        "log": [False, False, True],
    }
    result, points = run(bowl, ([0, -1, 1], [2, 1, 5]), 100, config=costly(4), cache=True, **masks)
    assert result.status == Status.CONVERGED and result.nfev == 45
    assert set(map(tuple, points)) == set(itertools.product(range(3), range(-1, 2), range(1, 6)))
    points = run(bowl, ([0, -1, 1], [2, 1, 5]), 44, config=costly(4), **masks)[1]
    assert len(np.unique(points, axis=0)) == 44


def test_nor_when_the_dtype_has_no_point_left_near_the_best():
    box = np.float32([[2**20], [2**20 + 40]])  # 321 numbers
    points = run(lambda x: abs(float(x[0]) - 2**20 - 13), box, 70)[1]
    assert len(np.unique(points)) == 70


def test_choices_log_scales_and_constraints(optimised):
    def fn(x):
        return (np.log10(x[0]) + 4) ** 2 + (x[1] != 3) - x[2] / 10

    masks = {"log": [True, False, False], "categorical": [False, True, False]}
    masks |= {"integer": [False, False, True], "constraints": lambda x: 1e9 * (x[2] - 12.5)}
    result = run(fn, ([1e-8, 0, 0], [1, 4, 30]), 60, **masks)[0]
    assert result.x[1:].tolist() == [3, 12] and result.x[0] == pytest.approx(1e-4, rel=0.3)


@pytest.mark.parametrize("overlaps", [False, True])
def test_cheap_constraints_are_searched_and_the_budget_goes_to_fn(overlaps):
    """A random point is feasible once in 1,800."""
    limit = lambda x: (x + 1).sum() - 0.3
    with ThreadPoolExecutor(2) as pool:
        options = {
            "constraints": limit,
            "skip_infeasible": True,
            "workers": pool if overlaps else None,
        }
        result, points = run(lambda x: bowl((x + 1) * 3), budget=20, **options)
    assert len(np.unique(points, axis=0)) == result.nfev == 20 and result.fun < 5e-3
    assert max(map(limit, points)) <= 0


def test_cheap_constraints_that_nothing_meets_end_the_run():
    widths = set()  # of JAX's floats, as the constraints see them
    never = lambda x: widths.add(jnp.zeros(()).dtype.name) or 2 - x[0]
    result, points = run(bowl, budget=2, constraints=never, skip_infeasible=True)
    assert widths == {"float32"}
    assert result.status == Status.INFEASIBLE and result.violation == 1 and not len(points)


def test_whole_numbers_of_a_huge_range_have_places_of_their_own(x64):
    space = rdide_jax.init([0, 0], [1e10, 1e15], 0, integer=True).space
    points = jnp.float64(
        [[2**30 + 1, 0], [2**30 + 2, 0], [1e10, 0], [1e10, 1e15 - 1], [1e10, 1e15]]
    )
    assert len(np.unique(cube.places_of(space, points))) == 5


def test_the_default_budget_allows_for_the_population_and_for_x0():
    for config, x0, budget in [(costly(512), None, 512), (costly(4), np.zeros((301, 3)), 304)]:
        start = read_start(Options(None, *BOX, config=config, x0=x0))
        assert read_stop(start, None, None, None).max_evaluations == budget


def test_quick_crashes_wait_for_the_calls_that_are_still_running(optimised, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_FIRST_CALLS", 4)

    def fn(x):
        if x.any() and not (tmp_path / "first has ended").exists():
            (tmp_path / str(os.getpid())).touch()
            os._exit(1)
        while len(list(tmp_path.iterdir())) < 4:  # the first point is the centre
            time.sleep(0.01)
        time.sleep(0 if x.any() else 1)
        (tmp_path / "first has ended").touch()
        return float(x @ x)

    with pytest.warns(RuntimeWarning, match="4 of 7 calls failed"):
        result = rdide_jax.run_python(fn, *BOX, 0, config=costly(), workers=2, max_evaluations=7)
    assert result.fun == 0
    with pytest.raises(RuntimeError, match="first calls failed"):
        rdide_jax.run_python(lambda x: os._exit(1), *BOX, 0, config=costly(), workers=2)


def test_a_finished_call_is_saved_while_the_next_is_running(optimised, tmp_path):
    numbers = itertools.count()

    def fn(x):
        deadline, is_second = time.monotonic() + 60, next(numbers)
        while is_second and not (
            store.holds_checkpoint(tmp_path) and rdide_jax.load(tmp_path).nfev
        ):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return bowl(x)

    with ThreadPoolExecutor(2) as pool:
        options = {"workers": pool, "checkpoint": tmp_path, "checkpoint_seconds": 1.5}
        run(bowl, budget=2, config=costly(2), workers=pool)  # so that the call ends before a save
        assert run(fn, budget=2, config=costly(2), **options)[0].nfev == 2


def test_under_noise_the_value_is_not_a_lucky_draw(optimised):
    values = []

    def fn(x, key):
        values.append(bowl(x) + 0.1 * np.random.default_rng(key).normal())
        return values[-1], x

    result = run(fn, budget=70, noisy=True, has_aux=True)[0]
    assert bowl(result.x) < 0.08 and (result.aux == result.x).all()
    assert abs(result.fun - bowl(result.x)) < 0.1 < bowl(result.x) - min(values)


def test_x0_comes_first_and_a_saved_run_goes_on_bit_for_bit(tmp_path):
    x0 = np.linspace(-1, 1, 9).reshape(3, 3)
    (whole, points), first = run(bowl, budget=12, x0=x0), run(bowl, budget=2 + 6, x0=x0)[0]
    rdide_jax.save(tmp_path, first.state)
    resumed = rdide_jax.resume_python(bowl, rdide_jax.load(tmp_path), max_evaluations=12)
    assert (points[:3] == x0).all()
    assert_identical(resumed, whole)
    moved = rdide_jax.resume_python(lambda x: 1 + bowl(-x), whole.state, max_evaluations=50)
    assert 1 <= moved.fun < 1.01


def test_ask_and_tell_run_as_run_many_does():
    state = rdide_jax.init(*BOX, 0, config=costly(2))
    for _ in range(6):
        points, state = rdide_jax.ask(state)
        state = rdide_jax.tell(state, points[:, 0])
    problems = [rdide_jax.Problem(lambda x: x[0], *BOX)]
    many = rdide_jax.run_many(problems, [0], config=costly(2), max_evaluations=12)
    assert many.fun[0, 0] == state.best_value == -1


def test_a_slow_call_holds_up_no_other(optimised):
    """The first call ends only when the other worker has made all the rest."""
    released, calls = threading.Event(), itertools.count(1)

    def fn(x):
        number = next(calls)
        if number == 25:
            released.set()
        assert number > 1 or released.wait(timeout=200)
        return bowl(x)

    with ThreadPoolExecutor(2) as pool:
        result, points = run(fn, budget=25, config=costly(2), workers=pool, history=True)
    assert result.nfev == len(np.unique(points, axis=0)) == len(points) == 25
    assert (
        result.history.nfev.tolist() == list(range(1, 26)) and result.fun == bowl(result.x) < 0.05
    )


def test_a_checkpoint_keeps_every_finished_call_of_the_workers(tmp_path):
    folder = tmp_path / "calls"
    folder.mkdir()

    def fn(x, limit):
        if len(list(folder.iterdir())) >= limit:
            time.sleep(1)  # so that the other call has ended
            raise KeyError("no licence")
        (folder / x.tobytes().hex()).touch()
        return float(x @ x)

    options = {"config": costly(), "workers": 2, "max_evaluations": 15, "skip_infeasible": True}
    options |= {"constraints": lambda x, _: x[0] - 2}
    with pytest.raises(KeyError) as caught:
        rdide_jax.run_python(fn, *BOX, 0, args=(9,), checkpoint=tmp_path / "run", **options)
    state = rdide_jax.load(tmp_path / "run")
    assert state.nfev == caught.value.partial_result.nfev == len(list(folder.iterdir())) >= 9
    del options["config"]
    result = rdide_jax.resume_python(fn, state, args=(99,), **options)
    assert result.nfev == len(list(folder.iterdir())) == 15


@pytest.mark.parametrize(
    ("box", "options", "message"),
    [
        (([0] * 51, 1), {}, "up to 50 variables.*51.*extended"),
        (([0], [np.inf]), {}, "finite.*extended"),
        ((None, None), {"x0": [0], "step_size": 1}, "step_size.*extended"),
        (BOX, {"tolerance": 0.1}, "costly.*tolerance"),
    ],
)
def test_refusals(box, options, message):
    with pytest.raises(ValueError, match=message):
        run(pytest.fail, box, **options)
