"""`x0_values`, in every configuration."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import rdide_jax
from rdide_jax import Problem
from rdide_jax._batch.calling import peak_bytes
from tests.support import BOX, BRIEF, PUBLISHED, Spy, farthest

STARTS = np.random.default_rng(0).uniform(-1, 1, (60, 3)).astype(np.float32)
STARTS[1] = 0.26
VALUES = np.abs(STARTS - np.float32(0.25)).max(axis=1)
CONFIGS = {"published": PUBLISHED, "extended": BRIEF, "costly": rdide_jax.costly(20)}


def overlap(points):
    return (np.array(points)[:, None] == STARTS[None]).all(axis=2).any()


@pytest.mark.parametrize(
    ("name", "count"), [("published", 2), ("published", 60), ("extended", 2), ("costly", 60)]
)
def test_known_points_are_used_and_not_paid_for(name, count):
    spy, options = Spy(farthest), {"config": CONFIGS[name], "max_evaluations": 20}
    solve = lambda values: rdide_jax.run(
        spy, *BOX, 0, x0=STARTS[:count], x0_values=values, **options
    )
    result = jax.jit(solve)(VALUES[:count])
    assert result.nfev == len(spy.seen) == 20 and not overlap(spy.seen)
    assert result.fun == farthest(result.x) <= VALUES[1]


def test_the_search_builds_on_them():
    def solve(**known):
        options = {"config": rdide_jax.costly(), "max_evaluations": 4}
        return rdide_jax.run_python(lambda x: ((x - 0.25) ** 2).sum(), *BOX, 0, **known, **options)

    values = ((STARTS[2:] - 0.25) ** 2).sum(axis=1)
    assert solve(x0=STARTS[2:], x0_values=values).fun < values.min() / 10 < solve().fun


@pytest.mark.parametrize("plain", [False, True])
def test_only_the_constraints_are_called_at_them(plain):
    """The best of them is not feasible. The next meets the target, so nothing need be evaluated."""
    spy, second = Spy(farthest), np.sort(VALUES)[1]
    options = {"x0": STARTS, "x0_values": VALUES, "target": second, "config": PUBLISHED}
    options |= {"constraints": lambda x: 0.02 - abs(x - 0.25).max(axis=-1), "vectorized": plain}
    result = (rdide_jax.run_python if plain else rdide_jax.run)(spy, *BOX, 0, **options)
    assert result.success and result.nfev == 0 and not spy.batches
    assert (result.x == STARTS[np.argsort(VALUES)[1]]).all() and result.fun == second


@pytest.mark.parametrize("cache", [False, True])
def test_quasi_newton_steps_do_not_evaluate_the_best_of_them_again(cache):
    seen, options = [], {"config": rdide_jax.extended(), "max_evaluations": 60, "cache": cache}
    fn = lambda x: seen.append(x) or ((x - 0.25) ** 2).sum()
    x0 = STARTS.astype(float)
    result = rdide_jax.run_python(
        fn, *BOX, 0, x0=x0, x0_values=((x0 - 0.25) ** 2).sum(1), **options
    )
    assert not overlap(seen) and result.nfev == len(seen) and result.fun < 1e-10


@pytest.mark.parametrize("name", ["run", "run_python", "run_many"])
def test_a_job_with_rounded_values_knows_its_checkpoint(name, tmp_path):
    shift = [0.25]
    host = lambda x: np.abs(x - np.float32(shift[0])).max(axis=-1)
    fn = lambda x: jax.pure_callback(host, x[0], x, vmap_method="expand_dims")
    known = {"x0": STARTS[:2] + 1e-3 / 3, "x0_values": host(STARTS[:2] + 1e-3 / 3).round(4)}
    options = {"config": PUBLISHED, "max_evaluations": 40, "checkpoint": tmp_path}
    job = {
        "run": lambda: rdide_jax.run(fn, *BOX, 0, **known, **options),
        "run_python": lambda: rdide_jax.run_python(host, *BOX, 0, **known, **options),
        "run_many": lambda: rdide_jax.run_many([Problem(fn, *BOX, **known)], [0], **options),
    }[name]
    assert job().fun == job().fun == known["x0_values"][1]
    if name != "run_many":  # which keeps no point but the best
        shift[0] = 0.5
        with pytest.raises(ValueError, match="different problem"):
            job()


@pytest.mark.parametrize("name", ["extended", "costly", "front"])
def test_memory_is_linear_in_the_rows(name):
    x0 = np.random.default_rng(0).uniform(0.1, 1, (100_000, 10)).astype(np.float32)
    options = {"config": CONFIGS.get(name, BRIEF), "log": True, "x0": x0, "constrained": False}
    options |= {"objectives": 2} if name == "front" else {}
    values = x0[:, :2] if name == "front" else x0[:, 0]
    start = lambda values: rdide_jax.init([0.1] * 10, 1, 0, x0_values=values, **options)
    program = jax.jit(start).lower(values).compile()
    assert peak_bytes(program) < 2**27
    state = program(values)
    if name == "front":
        assert len(state.front.x[: state.front.size]) == moocore.is_nondominated(values).sum()
    else:
        assert (state.best_x == x0[values.argmin()]).all()


def test_init_and_run_many_take_one_point_or_residuals():
    assert rdide_jax.init(*BOX, 0, x0=STARTS[1], x0_values=-3).best_value == -3
    known = {"x0": [[0.5] * 3], "x0_values": [[0.0, 0.0]], "residuals": True}
    problem = rdide_jax.Problem(lambda x: x[:2] - 0.5, *BOX, **known)
    result = rdide_jax.run_many([problem], [0, 1], max_evaluations=50)
    assert (result.x == 0.5).all() and (result.fun == 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": STARTS, "x0_values": [1, 2]}, r"x0_values has shape \(2,\).*60 points"),
        ({"x0_values": [1]}, "no x0"),
        ({"x0": [2, 0, 0], "x0_values": 1}, r"x\[0\] = 2.0, outside"),
        ({"x0": [0, 0, 0], "x0_values": "low"}, "x0_values must hold real numbers"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rdide_jax.run(jnp.sum, *BOX, 0, **options)


def _bowl(x):
    return jnp.sum((x - 3) ** 2)


@pytest.mark.parametrize("rows", [slice(None), slice(-50, None), slice(-1, None)])
@pytest.mark.parametrize("name", ["published", "extended"])
def test_a_converged_run_warms_up_a_wider_box(name, rows):
    trials = rdide_jax.run(_bowl, [-1] * 5, 1, 0, max_evaluations=20_000, record=True).trials
    x0, values = (
        np.resize(part[rows], (max(len(part[rows]), 50), *part.shape[1:]))
        for part in (trials.x, trials.fun)
    )
    options = {"config": getattr(rdide_jax, name)(), "x0": x0, "x0_values": values}
    run = lambda seed: rdide_jax.run(_bowl, [-5] * 5, 5, seed, max_evaluations=20_000, **options)
    assert trials.fun.min() > 19 and jax.vmap(run)(jnp.arange(20)).fun.max() < 1e-8


def test_copies_of_a_start_leave_the_population_its_spread():
    assert rdide_jax.run(_bowl, [-5] * 5, 5, 0, x0=np.zeros((50, 5)), target=1e-8).success


def test_a_step_with_crossed_bounds_hands_on_its_start():
    def solve_again(last, lower):
        now = rdide_jax.run(_bowl, lower, 5, 0, x0=last, max_evaluations=500)
        return now.x, now

    lower = np.float32([[-5, -5], [-5, 6], [-5, -5]])
    steps = jax.lax.scan(solve_again, jnp.zeros(2), lower)[1]
    assert steps.success.tolist() == [True, False, True] and (steps.x[1] == steps.x[0]).all()
    assert steps.status[1] == rdide_jax.Status.INVALID_BOUNDS and steps.fun[2] <= steps.fun[0]


def test_stale_values_of_a_cheap_function_are_mended(config):
    options = {"x0": [[0.9] * 3, [0.5] * 3], "x0_values": [-1, 0.25], "max_evaluations": 400}
    result = rdide_jax.run(farthest, *BOX, 0, config=config, **options)
    assert result.fun == farthest(result.x) < 0.25 and result.nfev == 400


def test_rounded_values_cost_a_resumed_run_none_of_its_cache():
    fn, options = lambda x: float(farthest(x)), {"cache": True, "max_evaluations": 400}
    given = {"x0": [0.987] * 3, "x0_values": 0.74, "config": PUBLISHED}
    state = rdide_jax.run_python(fn, *BOX, 0, **given, **options).state
    assert rdide_jax.resume_python(fn, state, **options).state.cache == state.cache
