"""An optimiser of the user's own, in every runner."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rdide_jax
from rdide_jax import Solver, Status
from tests.solvers import hill_climber
from tests.support import BOX, assert_identical, farthest, pick

CLIMBER = hill_climber()


def run(config=CLIMBER, key=0, fn=farthest, **options):
    return rdide_jax.run(fn, *BOX, key, config=config, **{"max_evaluations": 800} | options)


def scripted(rows):
    """Asks for the same rows each time, and remembers what it was last given."""
    rows = np.array(rows, np.float32)
    return Solver(
        lambda key, box, points, scores: {"box": box, "seen": (points, scores), "asks": 0},
        lambda key, memory: (rows, memory | {"asks": memory["asks"] + 1}),
        lambda key, memory, points, scores: memory | {"seen": (points, scores)},
        len(rows),
    )


def test_what_a_solver_is_given_and_what_wild_points_become():
    solver = scripted([[np.nan, 0.5], [np.inf, -1e30], [0.25, 0.5]])
    fn = lambda x: jnp.where(x[1] < 0, jnp.nan, x.sum())
    result = rdide_jax.run(fn, [0, -1], [1, 2], 0, config=solver, max_evaluations=14, x0=[1, 2])
    memory = result.state.memory
    assert_array_equal(memory["box"], [[0, -1], [1, 2]])
    points, scores = memory["seen"]
    assert_array_equal(points, [[0, 0.5], [1, -1], [0.25, 0.5]])
    assert_array_equal(scores.value, [0.5, np.inf, 0.75])
    assert_array_equal(scores.violation, [0, 0, 0])
    assert (memory["asks"], result.nfev, result.nit) == (3, 12, 3)
    assert result.success and result.fun == fn(result.x) <= 0.5
    assert result.state.crossover is None


def test_every_call_has_a_key_of_its_own_and_a_memory_may_hold_one():
    def noted(key, memory):
        return {"key": memory["key"], "drawn": jnp.roll(memory["drawn"], 1).at[0].set(bits(key))}

    bits = lambda key: jax.random.bits(key, dtype=jnp.uint32)
    solver = Solver(
        lambda key, *_: noted(key, {"key": key, "drawn": jnp.zeros(7, jnp.uint32)}),
        lambda key, memory: (jnp.zeros((1, 3)), noted(key, memory)),
        lambda key, memory, *_: noted(key, memory),
        1,
    )
    memories = [run(solver, seed, max_evaluations=4).state.memory for seed in (0, 1)]
    assert len({int(word) for memory in memories for word in memory["drawn"]} - {0}) == 14
    assert bits(memories[0]["key"]) == memories[0]["drawn"][-1]


def test_all_runners_give_the_same_run(optimised, ways):
    expected = run(key=1, history=True, max_evaluations=160)
    assert 1e-4 < expected.fun < 0.1 and expected.history.crossover_probabilities is None
    assert_array_equal(expected.history.fun, np.minimum.accumulate(expected.history.fun))

    batch = jax.jit(jax.vmap(lambda seed: run(key=seed, max_evaluations=160).x))(jnp.arange(3))
    assert ways() == ["kernel", "kernel"]
    problems = [rdide_jax.Problem(farthest, *BOX)]
    many = rdide_jax.run_many(problems, range(3), config=CLIMBER, max_evaluations=160)
    told = stepped = rdide_jax.init(*BOX, 1, config=CLIMBER)
    for _ in range(10):
        points, told = rdide_jax.ask(told)
        told = rdide_jax.tell(told, np.abs(points - 0.25).max(axis=1))
        stepped = rdide_jax.step(farthest, stepped)
    assert_allclose(stepped.population, told.population, atol=1e-6)
    resumed = rdide_jax.resume(farthest, told, max_evaluations=160)
    for x in (batch[1], many.x[0, 1], resumed.x):
        assert_allclose(x, expected.x, atol=1e-6)
    assert abs(batch[0] - expected.x).max() > 1e-4


def test_numbers_that_it_closes_over_can_be_mapped_over(ways, compilations):
    def solve(shrink):
        return run(hill_climber(shrink=shrink), target=1e-3)

    results = jax.jit(jax.vmap(solve))(jnp.array([0.7, 1.1]))
    assert list(results.status) == [Status.TARGET_REACHED, Status.MAX_EVALUATIONS]
    assert ways() == ["kernel"]
    alone = solve(np.full(3, 0.7, np.float32))
    assert alone.nfev == results.nfev[0]
    compilations.clear()
    assert solve(np.full(3, 1.1, np.float32)).nfev == 800 and not compilations


def test_lockstep_keeps_a_run_that_has_ended(no_callbacks):
    results = jax.vmap(lambda target: run(target=target))(jnp.array([0.05, 1e-3]))
    assert results.nfev[0] < results.nfev[1]
    first, alone = pick(results, 0), run(target=0.05)
    assert first.nfev == alone.nfev
    assert_allclose(first.state.memory["step"], alone.state.memory["step"], rtol=1e-5)


SPACE = {
    "lower": {"rate": 1e-6, "n": 1},
    "upper": {"rate": 1.0, "n": 20},
    "log": {"rate": True, "n": False},
    "integer": {"rate": False, "n": True},
    "constraints": lambda x: x["n"] - 5,
    "config": hill_climber(20),
    "has_aux": True,
    "target": 2.001,
    "key": 0,
}


@pytest.mark.parametrize("runner", ["run", "run_python"])
def test_pytrees_log_scales_integers_and_constraints(runner):
    xp = jnp if runner == "run" else np
    fn = lambda x: (abs(xp.log10(x["rate"]) + 3) + abs(x["n"] - 7), 2 * x["n"])
    with ThreadPoolExecutor(2) as pool:
        workers = {} if runner == "run" else {"workers": pool}
        result = getattr(rdide_jax, runner)(fn, **SPACE, **workers)
    assert result.success and (result.x["n"], result.aux, result.violation) == (5, 10, 0)
    assert result.x["rate"] == pytest.approx(1e-3, rel=0.003)


def test_values_that_are_wider_than_the_points_keep_their_bits(x64):
    fn = lambda x: 1e9 + farthest(x).astype(jnp.float64)
    lower = np.full(3, -1, np.float32)
    result = rdide_jax.run(fn, lower, 1, 0, config=scripted([[0.5] * 3]), max_evaluations=2)
    assert result.state.memory["seen"][1].value == 1e9 + 0.25


def test_tolerance_and_a_problem_that_has_changed():
    first = run(tolerance=1e-3)
    assert first.status == Status.CONVERGED and first.fun < 0.01
    moved = lambda x: farthest(x + 0.75)
    result = rdide_jax.resume(moved, first.state, tolerance=1e-3)
    assert result.fun == moved(result.x) < 0.01


def test_a_job_goes_on_and_knows_its_solver(tmp_path):
    run(max_evaluations=400, history=True, checkpoint=tmp_path)
    expected = run(history=True, max_seconds=1e6)
    assert_identical(run(hill_climber(), history=True, checkpoint=tmp_path), expected)
    with pytest.raises(ValueError, match="differs in the functions of config"):
        run(hill_climber(shrink=0.5), history=True, checkpoint=tmp_path)


def test_finished_runs_are_kept_with_their_states(tmp_path):
    own_key = jax.random.key(1)  # which then travels in the state
    ask = lambda key, memory: CLIMBER.ask(jax.random.fold_in(own_key, jax.random.bits(key)), memory)

    def many(config=None):
        config = config or replace(CLIMBER, ask=ask)
        options = {"max_evaluations": 80, "keep_state": True, "checkpoint": tmp_path}
        return rdide_jax.run_many(
            [rdide_jax.Problem(farthest, *BOX)], [0, 1], config=config, **options
        )

    assert_identical(many(), many())
    with pytest.raises(ValueError, match=r"differs in .*the functions of config"):
        many(hill_climber(shrink=0.5))


def test_a_saved_state_needs_its_solver_again(tmp_path):
    state = run(max_evaluations=400).state
    rdide_jax.save(tmp_path, state)
    loaded = rdide_jax.load(tmp_path)
    assert_identical(loaded.memory, jax.tree.leaves(state.memory))
    assert_identical(pickle.loads(pickle.dumps(state)), loaded)
    assert_identical(copy.deepcopy(state), state)
    for go_on in (
        lambda state, **config: rdide_jax.resume(farthest, state, max_evaluations=800, **config),
        lambda state, **config: rdide_jax.resume_python(
            farthest, state, max_evaluations=408, **config
        ),
        lambda state, **config: rdide_jax.step(farthest, state, **config),
        rdide_jax.ask,
    ):
        with pytest.raises(ValueError, match="Pass the same config again"):
            go_on(loaded)
        assert_identical(go_on(loaded, config=CLIMBER), go_on(state))
    with pytest.raises(ValueError, match="only for its own shapes"):
        rdide_jax.init([0], [1], 0, config=state.config)
    for other, message in [
        (hill_climber(9), "differs from the state's in population_size"),
        (rdide_jax.published(8), "it is published.* and not a Solver"),
        (scripted(np.zeros((8, 3))), "not the Solver that made this state"),
    ]:
        with pytest.raises(ValueError, match=message):
            rdide_jax.ask(loaded, config=other)


def test_a_solver_can_print_and_is_called_once_for_each_step(capsys):
    def printing(name):
        def call(*args):
            jax.debug.print(name, ordered=True)
            return getattr(CLIMBER, name)(*args)

        return call

    run(Solver(*map(printing, ("init", "ask", "tell")), 8), max_evaluations=24)
    jax.effects_barrier()
    assert capsys.readouterr().out.split() == ["init", "ask", "tell", "ask", "tell"]


ROWS = jnp.zeros((8, 3))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"init": lambda *_: {"name": "x"}}, r"solver's init .* memory\['name'\] is 'x'"),
        ({"ask": lambda key, m: ROWS}, r"solver's ask must return a pair"),
        ({"ask": lambda key, m: (ROWS[0], m)}, r"solver's ask .* shape \(8, 3\).* shape \(3,\)"),
        ({"ask": lambda key, m: ({"x": ROWS}, m)}, r"solver's ask .* flat row.* a dict"),
        ({"ask": lambda key, m: (ROWS, m["x"])}, r"solver's ask .* structure"),
        ({"ask": lambda m: (ROWS, m)}, r"(?s)takes 1 positional.* the solver's ask"),
        ({"tell": lambda *_: None}, r"solver's tell .* structure"),
        ({"tell": lambda k, m, x, s: m | {"x": x}}, r"tell .* memory\['x'\] .* \(3,\).* \(8, 3\)"),
        ({"tell": lambda k, m, x, s: m | {"x": x[0] > 0}}, r"tell .* float32, but .* bool"),
        ({"tell": lambda k, m, x, s: s.value[0] or m}, "cannot trace the solver's tell"),
        ({"tell": 1}, "solver's tell must be a function"),
        ({"population_size": 0}, "population_size=0"),
    ],
)
def test_a_mistake_is_named(wrong, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(replace(CLIMBER, **wrong))


def test_what_cannot_work_is_refused():
    with pytest.raises(TypeError, match="or a Solver"):
        run(type("Mine", (rdide_jax.Config,), {})(**vars(rdide_jax.published())))
    with pytest.raises(ValueError, match=r"single value.* objectives.* or a Solver"):
        run(rdide_jax.differential(), fn=lambda x: x[:2], objectives=2)
    with pytest.raises(ValueError, match=r"tolerance.* population_size is 1"):
        run(hill_climber(1), tolerance=0.1)
