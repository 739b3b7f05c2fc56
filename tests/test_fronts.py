"""Runs with several objectives."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from matplotlib import pyplot

import rdide_jax
from rdide_jax import Status
from rdide_jax._algorithms.fronts import filling
from tests.solvers import hill_climber
from tests.support import BOX, assert_identical, pick

QUICK = rdide_jax.extended(8, schedule=["coordinate"])  # for where the searches do not matter


def hollow(x):
    """Its front is f1 = 1 - f0**2 for f0 in [0, 1], where the other variables are 0.25."""
    first = abs(x[..., 0])
    return first, 1 - first**2 + 3 * abs(x[..., 1:] - 0.25).max(axis=-1)


def lacking(front, scales=1):
    values = np.asarray(front.fun[: front.size]) / scales
    return 1 - moocore.hypervolume(values, ref=1.1) / (1.21 - 2 / 3)


def assert_sound(result, fn):
    front, size = jax.device_get(result.front), int(result.front.size)
    np.testing.assert_allclose(np.column_stack(fn(front.x)), front.fun, atol=1e-6)
    assert moocore.is_nondominated(front.fun[:size]).all()
    assert (front.x[size:] == front.x[size - 1]).all()
    (row, *_) = np.flatnonzero((front.x == np.asarray(result.x)).all(axis=1))
    assert (front.fun[row] == result.fun).all()


@pytest.fixture(scope="module")
def batch():
    """The second objective's units differ from run to run. The second run fails in places."""

    def solve(scale, hole):
        def fn(x):
            first, second = hollow(x)
            return jnp.stack([first, jnp.where(x[1] < hole, jnp.nan, scale * second)]), x

        options = {"max_evaluations": 8000, "history": True, "has_aux": True}
        return rdide_jax.run(fn, [-1] * 6, 1, 0, objectives=2, **options)

    return jax.jit(jax.vmap(solve))(jnp.array([1, 1, 2.0**-60, 1]), jnp.array([-9, 0.2, -9, 9]))


@pytest.mark.smoke
def test_a_batch_of_fronts(batch):
    for result in (pick(batch, 0), pick(batch, 1)):
        assert_sound(result, hollow)
        assert result.success and result.front.size == 100 and lacking(result.front) < 0.03
        # The point of the true front that is equally far from both of the ends that were found.
        least, width = result.front.fun.min(axis=0), np.ptp(result.front.fun, axis=0)
        true = np.column_stack([first := np.linspace(0, 1, 1001), 1 - first**2])
        balanced = true[((true - least) / width).max(axis=1).argmin()]
        assert result.fun == pytest.approx(balanced, abs=0.03) and (result.aux == result.x).all()
    assert "0 to 100 points" in repr(batch) and "100 points" in repr(pick(batch, 0))
    assert_identical(batch.state.front, batch.front)


def test_the_objectives_units_do_not_matter(batch):
    assert (batch.front.x[2] == batch.front.x[0]).all()
    assert (batch.history.hypervolume[2] == batch.history.hypervolume[0]).all()


def test_without_a_finite_point_the_front_is_empty(batch):
    result = pick(batch, 3)
    assert result.front.size == 0 and result.status == Status.NO_FINITE_VALUE and not result.success


def test_the_history_and_the_plots(batch):
    result = pick(batch, 0)
    volumes = result.history.hypervolume
    assert (np.diff(volumes) >= 0).all() and 0 < volumes[2] < volumes[-1]
    assert (result.history.fun[-1] == result.fun).all()
    (panel,) = rdide_jax.plot_convergence(result).axes
    assert panel.get_ylabel() == "hypervolume" and panel.lines[0].get_ydata()[-1] == volumes[-1]
    (panel,) = rdide_jax.plot_front(result, labels=["cost", "weight"]).axes
    assert (panel.collections[0].get_offsets() == result.front.fun).all()
    assert len(rdide_jax.plot_front(batch).axes[0].collections) == 3 + 1
    with pytest.raises(ValueError, match="front is empty"):
        rdide_jax.plot_front(pick(batch, 3))
    pyplot.close("all")


@pytest.mark.parametrize("plain", [False, True])
def test_a_longer_run_is_no_worse_and_a_resumed_one_is_the_same(plain, tmp_path):
    run, resume = (
        (rdide_jax.run_python, rdide_jax.resume_python)
        if plain
        else (rdide_jax.run, rdide_jax.resume)
    )
    fn, aux = lambda x: (hollow(x), 2 * x), {"has_aux": True}
    options = {"config": QUICK, "objectives": 2, "front_size": 20} | aux
    results = [run(fn, *BOX, 0, max_evaluations=200, checkpoint=tmp_path, **options)]
    state = rdide_jax.load(tmp_path)
    for budget in range(400, 1601, 200):
        results.append(resume(fn, state, max_evaluations=budget, **aux))
        state = results[-1].state
    assert_identical(results[-1], run(fn, *BOX, 0, max_evaluations=1600, **options))
    lacks = [lacking(result.front) for result in results]
    assert (np.diff(lacks) <= 0).all() and lacks[-1] < 0.08  # 20 points on the true front lack 0.04
    assert all((result.aux == 2 * result.x).all() for result in results)

    shifted = lambda x: (hollow(x)[0], hollow(x)[1] + 1)
    moved = resume(lambda x: (shifted(x), 2 * x), state, max_evaluations=1800, objectives=2, **aux)
    assert_sound(moved, shifted)
    assert (moved.aux == 2 * moved.x).all()
    with pytest.raises(ValueError, match="differs in objectives or front_size"):
        run(fn, *BOX, 0, checkpoint=tmp_path, **options | {"front_size": 21})


def test_constraints_in_run_many():
    options = {"objectives": 2, "constraints": lambda x, least: least - x["a"][0]}
    box = {"a": [-1.0] * 3}, 1
    problems = [
        rdide_jax.Problem(lambda x, _: hollow(x["a"]), *box, args=(least,), **options)
        for least in (0.5, 3.0)
    ]
    result = rdide_jax.run_many(problems, [0], config=QUICK, max_evaluations=2000)
    assert result.status.tolist() == [[Status.MAX_EVALUATIONS], [Status.INFEASIBLE]]
    assert result.front.size.tolist() == [[100], [0]] and result.violation.tolist() == [[0], [2]]
    assert 0.5 <= result.front.x["a"][0, 0, :, 0].min() < 0.52


def test_a_front_along_an_equality_is_whole():
    """The risk and the loss of ten shares that sum to 1. Both ends are known in closed form."""
    gains = np.linspace(0.02, 0.2, 10, dtype=np.float32)
    fn = lambda x: (jnp.sum((gains * x) ** 2), -jnp.sum(gains * x))
    ends = np.array([[1 / np.sum(gains**-2), -np.sum(1 / gains) / np.sum(gains**-2)], [0.04, -0.2]])
    options = {"objectives": 2, "equalities": lambda x: x.sum() - 1, "max_evaluations": 20_000}
    options["config"] = rdide_jax.extended(schedule=["quasi-newton", "coordinate"])
    for seed in range(10):
        front = rdide_jax.run(fn, [0] * 10, 1, seed, **options).front
        assert (front.fun.min(axis=0) - ends.min(axis=0) < 0.01 * np.ptp(ends, axis=0)).all()


def test_a_huge_value_for_a_failure_does_not_move_the_balanced_point():
    def fn(x):
        first, second = hollow(x)
        return first, np.where(first < 0.1, 1e10, second)

    options = {"config": QUICK, "objectives": 2, "front_size": 20, "has_aux": True}
    result = rdide_jax.run_python(lambda x: (fn(x), x), *BOX, 0, max_evaluations=1600, **options)
    assert result.front.fun.max() == 1e10 and (abs(result.fun - 0.6) < 0.2).all()


def test_every_kind_of_variable_with_the_cache_and_workers():
    def fn(x):
        return [np.log2(x[0]) + x[2], 4 / x[0] + (x[1] != 2) + (3 - x[2]) ** 2 / 8]

    masks = {
        "integer": [True] * 3,
        "log": [True, False, False],
        "categorical": [False, True, False],
    }
    options = {"config": QUICK, "objectives": 2, "cache": True, "max_evaluations": 1000}
    with ThreadPoolExecutor(2) as pool:
        result = rdide_jax.run_python(
            fn, [1, 0, 0], [16, 3, 4], 0, workers=pool, **masks, **options
        )
    every = np.array([fn(x) for x in itertools.product(range(1, 17), range(4), range(5))])
    expected = sorted(moocore.filter_dominated(every).tolist())
    assert result.front.fun[: result.front.size].tolist() == expected and result.nfev <= 320


def test_ask_and_tell_with_known_values_and_five_objectives():
    fn = lambda x: ((x[:, None] - np.eye(5, 3)[None]) ** 2).sum(axis=2) + np.arange(5) * x[:, :1]
    x0 = np.random.default_rng(0).uniform(0, 0.4, (30, 3)).astype(np.float32)
    state = rdide_jax.init(*BOX, 0, config=QUICK, objectives=5, x0=x0, x0_values=fn(x0))
    assert state.front.size == moocore.is_nondominated(fn(x0)).sum() > 8 and state.nfev == 0
    for _ in range(60):
        points, state = rdide_jax.ask(state)
        state = rdide_jax.tell(state, fn(np.asarray(points)))
    assert state.front.size == 100
    result = rdide_jax.resume_python(fn, state, vectorized=True, max_evaluations=8)
    assert len(rdide_jax.plot_front(result).axes[0].lines) == 100 + 1
    pyplot.close("all")
    with pytest.raises(ValueError, match="objectives=5, but fn gave 3 values"):
        rdide_jax.tell(rdide_jax.ask(state)[1], points)


def test_costly_finds_a_front_in_few_evaluations():
    smooth = lambda x: (((x - 0.5) ** 2).sum(axis=-1), ((x + 0.5) ** 2).sum(axis=-1))
    options = {"config": rdide_jax.costly(), "objectives": 2, "max_evaluations": 40}
    result = rdide_jax.run_python(smooth, *BOX, 0, **options)
    assert_sound(result, smooth)
    # On the true front, the roots add up to that of 3. A fiftieth of the box is as near.
    assert (np.sqrt(result.front.fun[: result.front.size]).sum(axis=1) < 1.77).sum() > 15


@pytest.mark.parametrize("run", [rdide_jax.run, rdide_jax.run_python])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"config": rdide_jax.published()},
            r"published.*objectives.*extended\(\), costly\(\) or a Solver",
        ),
        ({"objectives": 3, "config": QUICK}, "objectives=3, but fn gave 2 values"),
        ({"objectives": 1}, "objectives=1.*leave it out"),
        ({"objectives": None, "front_size": 5}, "front_size needs objectives"),
        ({"front_size": 0}, "front_size=0"),
        *(({name: 0}, f"{name}.*objectives.*max_evaluations") for name in ("target", "tolerance")),
        *(({name: True}, f"{name}.*objectives") for name in ("noisy", "residuals")),
    ],
)
def test_refusals(run, options, message):
    with pytest.raises(ValueError, match=message):
        run(hollow, *BOX, 0, **{"objectives": 2} | options)


def test_a_state_keeps_its_objectives(batch):
    state = pick(batch.state, 0)
    for options, message in [({"objectives": 3}, "=3.*objectives=2"), ({"polish": True}, "polish")]:
        with pytest.raises(ValueError, match=message):
            rdide_jax.resume(hollow, state, **options)


def test_a_solver_finds_a_front_in_a_batch_and_goes_on_from_a_file(optimised, tmp_path):
    def solve(seed, budget):
        options = {"config": hill_climber(), "objectives": 2, "max_evaluations": budget}
        return rdide_jax.run(hollow, [-1] * 6, 1, seed, **options)

    results = jax.vmap(lambda seed: solve(seed, 8000))(jnp.arange(4))
    for result in (pick(results, run) for run in range(4)):
        assert_sound(result, hollow)
        assert result.success and lacking(result.front) < 0.03
    assert results.state.memory["x"].shape == (4, 6)

    rdide_jax.save(tmp_path / "half", solve(3, 3000).state)
    half = rdide_jax.load(tmp_path / "half")
    resumed = rdide_jax.resume(hollow, half, config=hill_climber(), max_evaluations=8000)
    assert_identical(resumed.front, result.front)


def test_a_solver_begins_each_epoch_at_the_best_point_for_one_value():
    calls = []

    def noted(name, *parts):
        jax.debug.callback(
            lambda *parts: calls.append((name, *map(np.array, parts))), *parts, ordered=True
        )

    def init(key, box, points, scores):
        noted("init", points, scores.value)
        return box[0]

    def ask(key, corner):
        noted("ask")
        return jnp.stack([corner] * 8), corner

    solver = rdide_jax.Solver(init, ask, lambda key, corner, *_: noted("tell") or corner, 8)
    fn = lambda x: np.array(hollow(x))
    rdide_jax.run_python(fn, [-1] * 3, 1, 0, config=solver, objectives=2, max_evaluations=1600)
    epoch = ["init", *["ask", "tell"] * 29]
    assert [call[0] for call in calls][: 3 * len(epoch)] == 3 * epoch
    starts = [call[1:] for call in calls if call[0] == "init"]
    assert all(values.argmin() == 0 for _, values in starts[1:3])
    # The second epoch leads to the end with the least first objective, and the third to the other.
    second, third = (fn(points[0]) for points, _ in starts[1:3])
    assert second[0] < 0.1 and third[1] < 0.3


def test_the_whole_front_of_a_choice_of_items_is_found():
    """With items of equal weight, the best choice of any size takes the most profitable ones."""
    profits = np.random.default_rng(0).permutation(np.arange(1.0, 25))
    fn = lambda x: jnp.array([x.sum(), -x @ profits])
    options = {"objectives": 2, "integer": True, "max_evaluations": 5000, "config": QUICK}
    front = rdide_jax.run(fn, [0] * 24, 1, 0, **options).front
    best = -np.cumsum([0, *range(24, 0, -1)])
    np.testing.assert_array_equal(front.fun[: front.size, 1], best)


def test_filling_never_proposes_a_whole_number_point_that_it_started_from():
    """With one member, every move but a nudge leads back to it."""
    state = rdide_jax.init([0] * 9, 1, 0, config=QUICK, objectives=2, integer=True)
    archive = replace(state.archive, members=jnp.zeros_like(state.archive.members))
    archive = replace(archive, alive=archive.alive.at[0].set(True))
    trials = filling.propose(
        state.tradeoffs.filling, archive, state.space, state.config, state.stream
    )
    assert (state.space.decode(trials).sum(axis=1) >= 1).all()
