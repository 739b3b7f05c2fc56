"""Under `jit`, a search that a known budget cannot reach is not traced."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax._algorithms.extended import epochs, schedule
from rdide_jax._algorithms.extended.kinds import every_finding
from tests.support import assert_identical, rosenbrock

CONFIG = rdide_jax.extended()
PROBLEMS = {
    "plain": {},
    "fit": {"residuals": True},
    "constraints": {"constrained": True},
    "integers": {"integer": True},
    "starts": {"x0": np.zeros((3, 10))},
}


def first_state(problem, config=CONFIG):
    return rdide_jax.init([-1] * 10, 1, key=0, config=config, **PROBLEMS[problem])


@pytest.mark.parametrize(
    ("problem", "budget", "searches"),
    [
        # The coordinate search's first turn comes when quasi-Newton steps have had 16 * 200 + 300.
        ("fit", 3400, {"quasi_newton"}),
        ("fit", 3500, {"quasi_newton", "coordinate"}),
        # The differential one's comes at 15,000 / 9, when the others have had 967 + 220 + 7,300.
        ("plain", 8400, {"quasi_newton", "coordinate", "gaussian"}),
        ("plain", 8500, {"quasi_newton", "coordinate", "gaussian", "differential"}),
    ],
)
def test_worked_budgets(problem, budget, searches):
    assert epochs.searches_within(first_state(problem), budget) == searches


@pytest.mark.parametrize("problem", PROBLEMS)
def test_no_series_of_epochs_reaches_a_search_that_was_left_out(problem):
    state, rng = first_state(problem), np.random.default_rng(0)
    kinds = schedule.scheduled(state.config)
    known = epochs.landscape_of(state)._replace(starts=len(PROBLEMS[problem].get("x0", ())))
    hand_over = jax.jit(
        lambda portfolio, found, *ending: schedule.hand_over(
            portfolio, state.config, known._replace(**found), *ending
        )
    )
    first_turns = {}
    for landscape, longest in itertools.product(every_finding(known), (12, 300)):
        position = schedule.opening(state.learned, state.config, landscape)
        portfolio, spent = replace(state.learned, position=position), 0
        for _ in range(200):
            name = kinds[int(portfolio.position)].search.name
            first_turns[name] = min(first_turns.get(name, spent), spent)
            length, improved = rng.integers(1, longest), rng.random() < 0.2
            ending = np.float32(length), np.bool_(improved), np.bool_(improved)
            found = {
                "roughness": np.float32(landscape.roughness),
                "equalities": landscape.equalities,
            }
            portfolio = hand_over(portfolio, found, *ending)
            spent += int(length)
    assert len(first_turns) == 4
    for name, spent in first_turns.items():
        assert name in epochs.searches_within(state, spent)


def test_the_run_is_the_same_and_its_program_is_shorter(optimised):
    def run(budget):
        options = {"config": CONFIG, "max_evaluations": budget}
        return rdide_jax.run(rosenbrock, [-5] * 10, 5, key=3, **options)

    known, traced = jax.jit(lambda: run(1000)), jax.jit(run)
    assert_identical(known(), traced(jnp.int32(1000)))
    lines = [str(program.jaxpr).count("\n") for program in (known.trace(), traced.trace(1000))]
    assert lines[0] < 0.9 * lines[1]
