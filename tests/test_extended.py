"""`extended` as a whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rdide_jax
from benchmarks.quality import ours
from benchmarks.quality.meter import TARGETS, Meter
from rdide_jax._algorithms.extended.kinds import KINDS, Landscape
from rdide_jax._algorithms.extended.schedule import kinds_within
from rdide_jax._cli.experiment import SUCCESS_THRESHOLD, draw_experiment
from tests.support import assert_identical, sphere

EVERY_SEARCH = rdide_jax.extended(schedule=sorted(KINDS))


def test_default_batch():
    sizes = [rdide_jax.extended().size_for(dimension) for dimension in (1, 4, 10, 30, 1000)]
    assert sizes == [6, 6, 12, 16, 24] and rdide_jax.extended(99).size_for(3) == 99
    with pytest.raises(ValueError, match="schedule must be a list of quasi-newton"):
        rdide_jax.extended(schedule=["quick"])


def test_restarts_keep_the_best_and_ignore_scale_and_offset(x64):
    def trace(scale, offset):
        fn = lambda x: scale * (jnp.sum(x**2 - jnp.cos(9 * x)) + offset)
        options = {"config": EVERY_SEARCH, "max_evaluations": 30_000, "history": True}
        history = rdide_jax.run(fn, [-3] * 4, 3, key=0, **options).history
        return history.search, history.fun / scale - offset

    searches, best = jax.vmap(trace)(
        jnp.array([1, 2.0**-200, 2.0**200, 1]), jnp.array([0, 0, 0, 1e4])
    )
    assert_identical(searches[1:3], jnp.stack([searches[0]] * 2))
    assert len(np.unique(searches[0])) == 9  # each one that is named has had a turn
    restarts = (np.diff(searches) != 0).sum(axis=1)
    assert restarts[3] == pytest.approx(restarts[0], rel=0.5)
    assert (np.diff(best) <= 0).all()
    assert_allclose(best[:, -1], -4, atol=1e-9)


def test_the_default_holds_back_only_the_searches_that_do_not_suit_a_smooth_problem():
    state = rdide_jax.init([-3] * 4, 3, key=0, config=rdide_jax.extended())
    kinds = kinds_within(state.learned, state.config, Landscape(dimension=4), 60_000)
    assert {name for name in KINDS if KINDS[name] not in kinds} == {
        "fast",
        "local",
        "gradient",
        "hopping",
    }


def test_a_named_search_takes_over_from_one_that_cannot_finish():
    valley = lambda x: 1e4 * (x.sum() - 1) ** 2 + jnp.sum((x - 0.25) ** 2)
    config = rdide_jax.extended(schedule=["coordinate", "fast"])
    assert rdide_jax.run(valley, [-5] * 4, 5, key=0, config=config, target=1e-5).nfev < 10_000


def test_it_solves_what_the_published_algorithm_cannot(x64, optimised):
    problems, keys = draw_experiment(["F3", "F4", "F8"], 30, runs=8, seed=0)
    result = rdide_jax.run_many(
        problems, keys, config=rdide_jax.extended(), target=SUCCESS_THRESHOLD
    )
    assert (result.success.sum(axis=1) >= 7).all()


def test_ill_conditioned_and_separable_bbob_functions(x64):
    meters = [Meter(function, 200, 5, budget=20_000) for function in (1, 3, 5, 10, 12, 14)]
    ours.solve(rdide_jax.extended(), meters)
    assert [len(meter.hits) for meter in meters] == [len(TARGETS)] * 6
    assert meters[0].hits[-1] <= 30  # a bowl needs only the smallest budget


def test_a_thousand_variables():
    result = rdide_jax.run(sphere, [-5] * 1000, 5, key=0, config=rdide_jax.extended(), target=1e-3)
    assert result.success and result.nfev < 150_000


def test_it_builds_on_x0():
    def needle(x):
        return jnp.minimum(10 * jnp.linalg.norm(x - 0.8), 3 + jnp.linalg.norm(x + 0.5))

    settings = {"config": rdide_jax.extended(), "x0": [0.75] * 10, "max_evaluations": 1000}
    assert rdide_jax.run(needle, [-1] * 10, 1, key=0, **settings).fun < 0.01


def choices_solved(seeds, budget):
    """Six choices of twelve, whose costs are drawn anew for each run, and three real variables."""

    def solve(seed):
        costs = jax.random.uniform(jax.random.key(seed), (6, 12))
        costs -= costs.min(axis=1, keepdims=True)
        fn = lambda x: costs[jnp.arange(6), x[:6].astype(int)].sum() + sphere(x[6:])
        return rdide_jax.run(
            fn,
            [0] * 6 + [-5] * 3,
            [11] * 6 + [5] * 3,
            seed,
            categorical=np.arange(9) < 6,
            config=rdide_jax.extended(),
            max_evaluations=budget,
            target=1e-6,
        ).success

    return jax.vmap(solve)(seeds)


def test_a_run_with_choices_opens_with_gaussian_steps():
    def first(**options):
        config = rdide_jax.extended(schedule=["quasi-newton", "fast"])
        return rdide_jax.init([0, 0], 3, key=0, config=config, **options).epoch.position

    assert [first(integer=[True, False]), first(categorical=[True, False])] == [0, 1]


def test_a_run_that_is_mostly_integers_opens_with_the_coordinate_search():
    def first(whole, **options):
        config = rdide_jax.extended(schedule=["quasi-newton", "coordinate"])
        options |= {"config": config, "integer": np.arange(4) < whole}
        return rdide_jax.init([0] * 4, 3, key=0, **options).epoch.position

    assert [first(2), first(3), first(3, x0=[1.0] * 4)] == [0, 1, 0]


def test_choices_in_any_order():
    assert choices_solved(jnp.arange(20), 4000).sum() >= 18


@pytest.mark.parametrize("search", ["fast", "differential"])
def test_no_integer_freezes(search):
    """The integers count for so little that they are settled long before they matter."""
    fn = lambda x: 1e-6 * jnp.sum((x[:3] - 17) ** 2) + jnp.sum(x[3:] ** 2)
    options = {"integer": np.arange(5) < 3, "max_evaluations": 8000, "target": 1e-7}
    config = rdide_jax.extended(schedule=[search])
    solve = lambda seed: rdide_jax.run(fn, [-30] * 5, 30, seed, config=config, **options).success
    assert jax.vmap(solve)(jnp.arange(8)).all()
