"""Each search of `extended` by itself."""

import ast
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import rdide_jax
from rdide_jax._algorithms.extended import epochs
from rdide_jax._algorithms.searches import choices, gaussian, integers, learning_rate, quasi_newton
from rdide_jax._cli.experiment import draw_experiment
from rdide_jax._numerics import quadratic_program
from rdide_jax._numerics.ranking import Score
from rdide_jax._state import replicator
from tests.support import pick, rosenbrock, sphere


def alone(search):
    return rdide_jax.extended(schedule=[search])


def test_a_search_that_is_not_scheduled_is_neither_stored_nor_traced(monkeypatch):
    monkeypatch.setattr(gaussian, "rates", None)
    state = rdide_jax.init([0] * 7, 1, key=0, config=alone("differential"))
    assert list(jax.eval_shape(lambda: rdide_jax.step(sphere, state)).learned.memories) == [
        "differential"
    ]


def test_no_search_looks_at_the_kind_of_problem():
    kinds = {"noisy", "integer", "categorical", "assessment", "slack"}
    operators = {Path(module.__file__) for module in (integers, choices)}
    for path in set(Path(gaussian.__file__).parent.glob("*.py")) - operators:
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        assert not kinds & {node.attr for node in nodes if isinstance(node, ast.Attribute)}, path


def test_quasi_newton_in_float32():
    centre = jnp.linspace(-0.5, 0.5, 6)
    bowl = lambda x: jnp.sum(jnp.logspace(0, 3, 6) * (x - centre) ** 2)
    cases = [
        lambda x: rosenbrock(2 * x),
        lambda x: jnp.sum((x - 3 * centre) ** 2) - 0.5,  # two variables end on their bounds
        lambda x: jnp.where(x[0] < -0.5001, jnp.nan, bowl(x)),
        lambda x: jnp.sum(jnp.floor(30 * abs(x - centre)) ** 2),  # plateaus
        lambda x: 1e30 * bowl(x) / 1e25 * 1e-5,
    ]

    def solve(case, seed):
        fn = lambda x, case: jnp.stack([own(x) for own in cases])[case]
        options = {"config": alone("quasi-newton"), "max_evaluations": 1500}
        return rdide_jax.run(fn, [-1] * 6, 1, seed, args=(case,), **options).fun

    found = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(jnp.arange(5), jnp.arange(5))
    assert (np.median(found, axis=1) < 1e-4).all(), found


def test_the_quadratic_program_against_slsqp(x64):
    rng, solve = np.random.default_rng(0), jax.jit(quadratic_program.solve)
    for _ in range(10):
        root, gradient, normals = (rng.normal(size=shape) for shape in ((4, 4), 4, (7, 4)))
        hessian, gaps = root @ root.T + np.eye(4), -normals @ rng.normal(size=4) - rng.random(7)
        step, multipliers, met = solve(np.linalg.inv(hessian), gradient, normals, gaps)
        expected = optimize.minimize(
            lambda p, g, h: g @ p + p @ h @ p / 2,
            np.zeros(4),
            (gradient, hessian),
            "SLSQP",
            constraints=optimize.LinearConstraint(normals, ub=-gaps),
            tol=1e-14,
        )
        assert met
        assert_allclose(step, expected.x, atol=1e-6)
        assert_allclose(gradient + hessian @ step + multipliers @ normals, 0, atol=1e-8)


def test_coordinates_solve_a_separable_function_with_many_minima():
    def rastrigin(x):
        z = x - jnp.linspace(-4, 4, 10)
        return jnp.sum(z**2 + 10 * (1 - jnp.cos(2 * jnp.pi * z)))

    options = {"config": alone("coordinate"), "max_evaluations": 1200}
    found = jax.vmap(lambda seed: rdide_jax.run(rastrigin, [-5] * 10, 5, seed, **options).fun)
    assert (found(jnp.arange(5)) < 0.9).all()  # the second best minimum is at 0.995


def test_the_gaussian_update_against_plain_matrix_algebra(x64):
    size, rng = 8, np.random.default_rng(0)
    mean, factor, path = 0.1 * rng.random(3), 0.05 * rng.random((3, 3)), rng.normal(size=3)
    state = rdide_jax.init([-1] * 3, 1, key=0, config=rdide_jax.extended(size, schedule=["fast"]))
    view, ranks = epochs.view_of(replace(state, age=jnp.int32(1))), rng.permutation(size)
    view = epochs.styled(view, state, gaussian.SEARCH)
    memory = replace(state.learned.memories["gaussian"], mean=mean, factor=factor, path=path)
    points = jax.jit(gaussian.SEARCH.ask)(memory, view)[0]
    learned = jax.jit(gaussian.update)(memory, view, ranks)

    z = ((np.asarray(points) - mean) @ np.linalg.inv(factor))[np.argsort(ranks)]
    rates = gaussian.rates(size, 3)
    assert_allclose(rates.elite, [0.5299, 0.2857, 0.1429, 0.0415, 0, 0, 0, 0], atol=1e-4)
    assert_allclose(z.sum(axis=0), 0, atol=1e-9)  # mirrored
    pull = rates.elite[ranks[:4]] - rates.elite[ranks[4:]]
    gain = np.sqrt(rates.path * (2 - rates.path) / (pull @ pull))
    path = (1 - rates.path) * path + gain * rates.elite @ z
    change = rates.rank_one * (np.outer(path, path) - np.eye(3)) + z.T * rates.contrast @ z
    dilation = np.trace(change) / 3
    growth = np.exp(rates.width * (np.linalg.norm(path) / 1.5969 - 1) + dilation / 2)
    shape = np.eye(3) + (change - dilation * np.eye(3)) / 2
    assert_allclose(learned.mean, mean + rates.elite @ z @ factor)
    assert_allclose(learned.path, path)
    assert_allclose(learned.factor, growth * shape @ factor, rtol=1e-4)


@pytest.mark.parametrize(("signal", "least", "most"), [(0, 0.05, 0.1), (3, 0.9, 1)])
def test_the_pace_falls_where_updates_contradict_each_other(signal, least, most):
    updates = signal + np.random.default_rng(0).normal(size=(500, 10)).astype(np.float32)
    first = learning_rate.full_rate(10, jnp.float32(0.05))
    last = jax.lax.scan(
        lambda old, update: (learning_rate.adapt(old, update, 1.4), None),
        first,
        updates,
    )[0]
    assert least <= last.rate <= most


def test_a_line_search_costs_steps_but_is_no_turn_of_the_neighbours():
    state = rdide_jax.init([0, 0], 9, 0, config=alone("quasi-newton"), integer=[True, False])
    view = replace(epochs.view_of(state), first_best=jnp.float32(0))
    view = epochs.styled(view, state, quasi_newton.SEARCH)
    descent = replace(pick(state.learned.memories["quasi_newton"], 0), recent_gain=jnp.float32(1))
    descent = replace(descent, trial=jnp.ones(2), length=jnp.float32(1))

    @jax.jit
    def before_and_after(descent):
        after = quasi_newton._after_line(descent, view, jnp.ones(6))
        moved = replace(descent, steps=after.steps, slow_lines=after.slow_lines)
        return after.cost, *(quasi_newton._probed(one, view).first for one in (descent, moved))

    cost, before, after = before_and_after(descent)
    assert cost == 3 and before[0] == after[0] != 1


def test_payoffs_are_shares_of_the_gain():
    before, after = jnp.array([[5, 5, 5, jnp.inf, jnp.nan], [4, 2, 5, 0, 0]])
    shares = replicator.shares_of_gain(Score(before, None), Score(after, None))
    assert_allclose(shares, [0.25, 0.75, 0, 0, 0])


def test_the_replicators_learn_what_the_problem_needs():
    problems, keys = draw_experiment(["F9", "F2"], 10, runs=20, seed=0)
    state = rdide_jax.run_many(
        problems, keys, config=alone("differential"), max_evaluations=5000, keep_state=True
    ).state
    separable, coupled = np.asarray(state.crossover.probabilities).mean(axis=1)
    assert separable[:2].sum() > 0.6 and coupled[3:].sum() > 0.6
    assert np.ptp(np.asarray(state.epoch.scale.probabilities)[1].mean(axis=0)) > 0.2


def test_quasi_newton_steps_compile_for_sixteen_runs_of_eight_variables(x64):
    """At this shape, LLVM once ended the process on a CPU with AVX-512."""
    init = lambda seed: rdide_jax.init(np.zeros(8), 1, seed, config=alone("quasi-newton"))
    points, states = jax.jit(jax.vmap(lambda seed: rdide_jax.ask(init(seed))))(jnp.arange(16))
    told = jax.jit(jax.vmap(rdide_jax.tell))(states, points.sum(axis=2))
    assert (told.nfev == 10).all()
