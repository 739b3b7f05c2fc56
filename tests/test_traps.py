"""Hopping between false minima, and learning which searches suit the problem."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import rdide_jax
from rdide_jax._algorithms.extended import epochs
from rdide_jax._algorithms.extended.kinds import KINDS, Landscape
from rdide_jax._algorithms.extended.schedule import hand_over
from rdide_jax._algorithms.searches import differential
from rdide_jax._algorithms.searches.interface import Batch
from rdide_jax._numerics.ranking import Score


def test_a_hop_starts_near_the_best_point_but_for_some_variables():
    config, choices = rdide_jax.extended(40, schedule=["hopping"]), np.arange(10) == 9

    def members(seed):
        state = rdide_jax.init([-1] * 10, [1] * 9 + [5], seed, config=config, categorical=choices)
        view = epochs.styled(epochs.view_of(state), state, differential.SEARCH)
        view = replace(view, record=view.box[1] - view.half / 100)
        drawn = Batch(state.population, Score(jnp.zeros(40), None))
        memory, settings = state.learned.memories["differential"], KINDS["hopping"].settings
        begun = differential.SEARCH.init(memory, view, drawn, jnp.array(True), settings)
        return (begun.members - view.record[None]) / view.half[None]

    offsets = np.asarray(jax.jit(jax.vmap(members))(jnp.arange(200)))
    assert offsets.min() >= -2 and offsets.max() <= 0.0101  # inside the box
    reach = np.abs(offsets).max(axis=1)
    redrawn = reach > 1.5
    assert (redrawn | (reach <= 0.6)).all() and reach[:, :9].min() > 0.05
    assert set(redrawn.sum(axis=1)) == set(range(1, 11))
    assert (reach[~redrawn[:, 9], 9] < 1e-6).all()  # a choice is kept or drawn, never nudged


def test_the_shares_against_worked_numbers():
    def after(*turns, rate=0.025, before=1200):
        """The patient search has had so many evaluations `before` these turns of 600."""
        config = rdide_jax.extended(schedule=["patient", "hopping"], learning_rate=rate)
        portfolio = rdide_jax.init([0], [1], key=0, config=config).learned
        portfolio = replace(portfolio, spent=jnp.float32([before, 0]))
        for place, won in turns:
            ended, won = replace(portfolio, position=jnp.int32(place)), jnp.array(won)
            portfolio = hand_over(ended, config, Landscape(), jnp.float32(600), won, won)
        return portfolio

    patient_win, win, loss = (0, True), (1, True), (1, False)
    for turns, log_weights in [
        ([patient_win], [0.7, 0]),
        ([loss, loss, patient_win], [0.7, -0.2]),
        ([loss, loss, win], [0, 0.5]),
        ([win] * 3, [0, np.log(4)]),
        ([loss] * 30, [0, -np.log(16)]),
    ]:
        assert_allclose(after(*turns).log_weights, log_weights, atol=1e-6)
    assert not after(win, rate=0).log_weights.any()
    assert_allclose(after(win, win, loss, before=0).log_weights, [0, -0.1], atol=1e-6)  # warm-up
    # A named search has no delay. The patient turn is at 1200 / 6, a hop's at 1200 / 16 / weight.
    assert after(loss, loss, rate=0.12).position == 1  # 196
    assert after(loss, loss, rate=0.13).position == 0  # 212


def test_hops_leave_a_false_minimum_and_give_way_when_they_find_no_more():
    holes = np.random.default_rng(0).uniform(-4, 4, (5, 12, 2)).astype(np.float32)

    def traps(x):
        """Each pair of variables has twelve holes, whose depths are 0, 1/3, 2/3 and so on."""
        distances = jnp.abs(x.reshape(5, 1, 2) - holes).sum(axis=2)
        return (4 * distances + jnp.arange(12.0)[None] / 3).min(axis=1).sum()

    start, config = holes[:, 3].ravel(), rdide_jax.extended(schedule=["hopping"])
    options = {"config": config, "x0": start, "max_evaluations": 60_000}
    runs = jax.vmap(lambda s: rdide_jax.run(traps, [-5] * 10, 5, s, **options))(jnp.arange(9))
    assert traps(start) == 5 and np.median(runs.fun) < 1
    assert np.median(runs.state.learned.log_weights) < -1
